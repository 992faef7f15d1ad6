"""The parts of a report that make it a lab record: when things happened, with what settings, and the events."""

import bisect
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from spikeband.protocol.messages import REWARD, Trial
from spikeband.store.session import history
from spikeband.store.session.reader import Session
from spikeband_analysis.reports import page
from spikeband_clients.display import plotting
from spikeband_clients.tasks.scoring import by_block, by_settings, conditions, summarise

LISTED = 200
_LISTED_KINDS: tuple[str, ...] = (
    "use",
    "mask",
    "freeze",
    "set",
    "loaded",
    "note",
    "alarm",
    "warning",
    "training_failed",
    "task_lost",
)
_LISTED_KINDS += ("barred", "admitted", "bad_swap", "cleared")
_ROUTINE = ("target", "success", "failure", REWARD, "input")


def parts_of(trials: Sequence[Trial]) -> dict[str, list[Trial]]:
    """The trials by block. A block whose settings changed has a numbered part for each of them."""
    parts: dict[str, list[Trial]] = {}
    for name, block in by_block(trials).items():
        groups = by_settings(each for each in block if each.outcome != "interrupted") or [block]
        parts |= {name: block} if len(groups) == 1 else {f"{name} ({at})": each for at, each in enumerate(groups, 1)}
    return parts


def blocks(session: Session, summary: dict[str, Any]) -> Iterator[str]:
    events, summary["parts"] = session.events(), []
    recalibrated = history.lineages(session)
    seqs = [event.seq for event in events]
    rewards = [event.seq for event in events if event.kind == "event" and event.detail["name"] == REWARD]
    for name, trials in parts_of(session.trials()).items():
        first = trials[0].start_seq
        near = events[max(0, bisect.bisect_right(seqs, first + 1) - 1)] if events else None
        began = near.unix_s + (first - near.seq) * session.settings.bin_s if near else session.started.timestamp()
        sources = dict.fromkeys("recalibrated" if each.source in recalibrated else each.source for each in trials)
        about = {"started": _clock(session, began), "decoders": list(sources), "settings": conditions(trials[0])}
        summary["parts"].append(summarise(name, trials) | about)
    summary["rewards"] = len(rewards)
    rows = (
        [
            each["name"],
            each["started"],
            ", ".join(each["decoders"]),
            "; ".join(f"{key} {value}" for key, value in each["settings"].items()),
        ]
        for each in summary["parts"]
    )
    yield page.table(["block", "started", "driven by", "settings"], rows)
    if mixed := [each["name"] for each in summary["blocks"] if each["mixed_settings"]]:
        yield page.paragraph(f"The settings changed within {', '.join(mixed)}. Each numbered part had one set of them.")


def events(session: Session, summary: dict[str, Any]) -> Iterator[str]:
    markers = session.events("event")
    summary["events"] = counts = dict(Counter(each.detail["name"] for each in markers))
    given = [each.detail["data"] for each in markers if each.detail["name"] == REWARD]
    lengths = [each.get("duration_s") for each in given if isinstance(each, dict)]
    recalibrated = history.lineages(session)
    listed = [
        each
        for each in session.events(*_LISTED_KINDS, "event")
        if each.detail.get("name") not in _ROUTINE and each.detail.get("source") not in recalibrated
    ]
    if markers or listed:
        yield page.heading(f"Events ({len(listed)})")
    if given:
        free = sum(isinstance(each, dict) and bool(each.get("free")) for each in given)
        total_s = sum(each for each in lengths if isinstance(each, int | float))
        yield page.paragraph(f"Rewards: {len(given):,}, of which {free:,} were free; {total_s:.1f} s in all.")
    yield page.table(["marker", "count"], list(counts.items())[:LISTED])
    rows = (
        [each.kind, _clock(session, each.unix_s), each.seq, "; ".join(map(_text, each.detail.values()))]
        for each in listed[:LISTED]
    )
    yield page.table(["event", "time", "seq", ""], rows)


def across_days(summaries: Sequence[dict[str, Any]]) -> Iterator[str]:
    """Each session's last block with a score, in the order of their starts."""
    days = sorted(summaries, key=lambda each: each["started"])
    lasts: list[dict[str, Any]] = [
        next((each for each in reversed(day["parts"]) if each["bit_rate"] is not None), {}) for day in days
    ]
    unsound = [len({int(each) for kind in day.get("channels", {}).values() for each in kind}) for day in days]
    figure = plotting.figure(10, 3.2)
    curves = {
        "bit/s": [each.get("bit_rate") for each in lasts],
        "success": [each.get("success_rate") for each in lasts],
    }
    for axes, (name, values) in zip(
        figure.subplots(1, 3), (curves | {"unsound channels": unsound}).items(), strict=True
    ):
        axes.plot([float("nan") if each is None else each for each in values], "o-", color=plotting.colour(0))
        axes.set_xticks(range(len(days)), [day["started"][:10] for day in days], rotation=45, ha="right")
        axes.set_ylim(bottom=0)
        plotting.label(axes, "", name)
    yield page.heading("Across days", 2)
    yield page.image(figure, "bit rate, success and channel health across days")
    if len({repr(each["settings"]) for each in lasts if each}) > 1:
        yield page.paragraph("These blocks did not all run with the same settings.")
    rows = (
        [day["session"].resolve().name, last.get("name"), last.get("bit_rate"), last.get("success_rate"), count]
        for day, last, count in zip(days, lasts, unsound, strict=True)
    )
    yield page.table(["session", "last block", "bit/s", "success", "unsound channels"], rows)


def _clock(session: Session, unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s, session.started.tzinfo):%H:%M:%S}"


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

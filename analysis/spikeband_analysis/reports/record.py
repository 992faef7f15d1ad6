"""The parts of a report that make it a lab record: who, what and when. Whatever it summarises, it says so."""

import bisect
import json
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from spikeband.protocol.messages import REWARD, REWARD_NOT_GIVEN, Trial
from spikeband.store.session import history
from spikeband.store.session.events import Event
from spikeband.store.session.reader import Session
from spikeband_analysis.reports import page
from spikeband_clients.display import words
from spikeband_clients.display.history import Narrator
from spikeband_clients.tasks.scoring import parts_of, settings_of, summarise, was_changed

# A task or a rig sends these with every trial.
_OF_TRIALS = ("target", "success", "failure", REWARD, "input")


class Record:
    """Each method gives parts of the page, and may add figures to the `summary` for --json."""

    def __init__(self, session: Session, summary: dict[str, Any]) -> None:
        self.session, self.summary, self.events = session, summary, session.events()
        lineages = history.lineages(session)
        self.trials = [
            each.model_copy(update={"origin": each.origin or lineages.get(each.source)})
            for each in session.each_trial()
        ]
        self.narrator = Narrator(session.started.tzinfo)
        self._told: list[tuple[Event, str]] = []
        for event in self.events:
            is_recalibration = event.kind == "use" and event.detail["source"] in lineages
            if event.is_history and not is_recalibration and (text := self.narrator.tell(event)):
                self._told.append((event, text))
        self._recalibrations = len(lineages)
        self._seqs = [event.seq for event in self.events]

    def of_kind(self, *kinds: str) -> list[Event]:
        return [event for event in self.events if event.kind in kinds]

    def heading(self) -> Iterator[str]:
        session, summary, settings = self.session, self.summary, self.session.settings
        ended = datetime.fromtimestamp(self._time_of(session.counts("bins")[1] + 1), session.started.tzinfo)
        metadata = {key: value for key, value in session.metadata.model_dump().items() if value}
        summary |= {"started": session.started.isoformat(), "ended": ended.isoformat(), "metadata": metadata}
        is_stopped = bool(self.events) and self.events[-1].kind == "stop"
        inputs = [
            f"{name}: {each.channels:,} channels at {each.rate_hz:,g} Hz" for name, each in session.streams().items()
        ]
        rows = {key.capitalize(): value for key, value in metadata.items()} | {
            "Started": f"{session.started:%Y-%m-%d %H:%M:%S} (UTC{session.started:%z})",
            "Ended": f"{ended:%Y-%m-%d %H:%M:%S}"
            + ("" if is_stopped else ", where the log ends: the server had not been stopped"),
            "Input": "; ".join(inputs) or "none",
            "Features": f"{', '.join(settings.features)}, in {summary['bins']:,} bins of {settings.bin_s:g} s",
            "Software": f"spikeband {session.versions['spikeband']} ({session.versions['kernel']})",
        }
        yield page.heading(session.folder.resolve().name, 2)
        yield page.facts(rows)
        if any(event.detail.get("sender", "").startswith("simulated") for event in self.of_kind("stream")):
            yield page.paragraph("The subject was simulated.")
        resumes = self.of_kind("resume")
        summary["cuts"] = [{"seq": each.seq, "after": each.detail["after"]} for each in resumes]
        yield from (page.paragraph(self._cut(each)) for each in resumes)

    def notes(self) -> Iterator[str]:
        rows = [[self.narrator.clock(each.unix_s), each.detail["text"]] for each in self.of_kind("note")]
        yield page.section("Notes", page.listing(["time", "note"], rows))

    def protocols(self) -> Iterator[str]:
        self.summary["protocols"] = []
        for plan in (event.detail for event in self.of_kind("plan")):
            self.summary["protocols"].append({key: plan[key] for key in ("name", "seed", "steps", "text")})
            yield page.heading(f"Protocol {plan['name']}")
            yield page.listing(["step", ""], enumerate(plan["steps"], 1))
            yield page.folded(f"The file. Its conditions' order came from the seed {plan['seed']}", plan["text"])

    def blocks(self) -> Iterator[str]:
        self.summary["parts"], rows = [], []
        for name, trials in parts_of(self.trials).items():
            finished = [trial for trial in trials if trial.outcome != "interrupted"] or trials
            part, settings = summarise(name, trials), settings_of(finished[0])
            started, ended = (
                self.narrator.clock(self._time_of(seq)) for seq in (trials[0].start_seq, trials[-1].end_seq)
            )
            self.summary["parts"].append(
                part | {"started": started, "ended": ended, "decoders": part["sources"], "settings": settings}
            )
            shown = (
                "; ".join(words.setting(key, value) for key, value in settings.items()) if _has_targets(trials) else ""
            )
            rows.append([name, started, ended, "; ".join(map(self.narrator.name, part["sources"])), shown])
        yield page.section("Blocks", page.listing(["block", "started", "ended", "driven by", "settings"], rows))
        if split := [each["name"] for each in self.summary["blocks"] if was_changed(each)]:
            text = f"The decoder or the settings changed within {', '.join(split)}. Each numbered part had one of each."
            yield page.paragraph(text)

    def alerts(self) -> Iterator[str]:
        rows: list[list[str]] = []
        open_rows: dict[tuple, list[str]] = {}
        for event in self.of_kind("alarm", "warning", "cleared"):
            time, key = self.narrator.clock(event.unix_s), (event.detail.get("by"), event.detail.get("condition"))
            earlier = open_rows.pop(key, None)
            if earlier and self.session.first_format >= 3:
                earlier[1] = time
            if event.kind != "cleared":
                open_rows[key] = [time, "no end was logged", event.kind, words.without_keys(event.detail["message"])]
                rows.append(open_rows[key])
        self.summary["alerts"] = [dict(zip(("began", "ended", "level", "text"), row, strict=True)) for row in rows]
        yield page.heading("Alarms and warnings")
        yield page.listing(["began", "ended", "level", "what it said"], rows) or page.paragraph("There were none.")

    def history(self) -> Iterator[str]:
        rows = [[self.narrator.clock(event.unix_s), event.seq, text] for event, text in self._told]
        yield page.section("History", page.listing(["time", "bin", "what happened"], rows))
        yield page.paragraph(
            "A bin's number counts the bins from the session's start. The log and the CSV call it seq."
        )
        if self._recalibrations:
            yield page.paragraph(f"Not listed one by one: {self._recalibrations:,} automatic recalibrations.")

    def markers(self) -> Iterator[str]:
        markers = self.of_kind("event")
        self.summary["events"] = counts = dict(Counter(each.detail["name"] for each in markers))
        rewards = [each for each in markers if each.detail["name"] == REWARD]
        lost = [each.detail["data"] for each in markers if each.detail["name"] == REWARD_NOT_GIVEN]
        for about in (each for each in lost if isinstance(each, dict)):
            place = about.get("reward_seq"), about.get("reward")
            if reward := next((each for each in rewards if (each.seq, each.detail["data"]) == place), None):
                rewards.remove(reward)
        self.summary["rewards"], self.summary["rewards_not_given"] = len(rewards), len(lost)
        if not markers:
            return
        yield page.heading("Rewards and markers")
        if rewards:
            lengths = [
                each.detail["data"].get("duration_s") for each in rewards if isinstance(each.detail["data"], dict)
            ]
            total_s = sum(each for each in lengths if isinstance(each, int | float))
            free = [self.narrator.clock(each.unix_s) for each in rewards if each.is_free_reward]
            text = f"Rewards: {len(rewards):,}, of which {len(free):,} were free; {total_s:.1f} s in all."
            yield page.paragraph(f"{text} The free ones came at {', '.join(free)}." if free else text)
        if lost:
            yield page.paragraph(
                f"Not counted there: {len(lost):,} rewards that no device gave. They are listed below."
            )
        yield page.table(["marker", "count"], counts.items())
        if counted := [name for name in counts if name in _OF_TRIALS]:
            yield page.paragraph(f"These are only counted here, and the NWB export has each one: {', '.join(counted)}.")
        rows = (
            [self.narrator.clock(each.unix_s), each.seq, each.detail["name"], _text(each.detail["data"])]
            for each in markers
            if each.detail["name"] not in _OF_TRIALS and not each.is_history
        )
        yield page.listing(["time", "bin", "marker", "its data"], rows)

    def _cut(self, resume: Event) -> str:
        blocks = self.session.blocks().items()
        block = next((name for name, (first, last) in blocks if first < resume.seq <= last + 1), None)
        where = f"before bin {resume.seq:,}" + (f", in block {block}" if block else "")
        time = self.narrator.clock(resume.unix_s)
        return f"The session was cut by a {resume.detail['after']} {where}, and resumed at {time}."

    def _time_of(self, seq: int) -> float:
        """Bins have no wall-clock time, so it is counted on from the last event before, but not past the next."""
        after = bisect.bisect_right(self._seqs, seq + 1)
        if not after:
            return self.session.started.timestamp()
        near = self.events[after - 1]
        time = near.unix_s + max(seq - near.seq, 0) * self.session.settings.bin_s
        return min(time, self.events[after].unix_s) if after < len(self.events) else time


def _has_targets(trials: list[Trial]) -> bool:
    """Of the operator's choosing, which biofeedback's are not."""
    return all(each.distance is None for each in trials)


def _text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return json.dumps(value, ensure_ascii=False)

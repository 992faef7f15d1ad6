"""A session's report: its task, its channels, its gaps and its latency."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spikeband import registry
from spikeband.protocol.quality import Flag
from spikeband.store.session.reader import Session
from spikeband_analysis.reports import biofeedback, comparisons, decoders, page, paper_tests, session_plots
from spikeband_analysis.reports.record import Record
from spikeband_clients.display import plotting
from spikeband_clients.tasks import display
from spikeband_clients.tasks.scoring import by_block, with_totals

LISTED = 200
TRACE_BINS = 2400
MEASURES = (
    "The times and the path are means over the successes. Reach is the time until the target is first touched, and "
    "acquire until the hold that succeeded began; orbit is their difference. Path efficiency is the straight distance"
    " over the one travelled. The bit rate is the target's difficulty by Fitts's law over the time to acquire it, and"
    " 0 for a failure. Summed, it adds up each dimension's own. Trials that were assisted or began inside the target "
    "are only counted."
)


def section(
    session: Session, measures: Sequence[str] = (), places_mm: np.ndarray | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The figures for --json, and the page's parts. `measures` are those to compare, in place of the protocol's."""
    summary: dict[str, Any] = {"session": session.folder, "bins": len(session), "comparisons": []}
    record = Record(session, summary)
    summary["blocks"] = display.summaries(record.trials)
    parts = [*record.heading(), *record.notes(), *record.protocols(), *record.blocks()]
    if any(trial.distance is not None for trial in record.trials):
        parts += biofeedback.parts(session, summary, places_mm)
    elif record.trials:
        parts += _movement_task(record, measures)
    parts += [*decoders.parts(record), *record.alerts(), *record.history(), *record.markers()]
    if summary["bins"]:
        parts += _signal(session, summary, with_trace=not record.trials)
    return summary, parts


def _movement_task(record: Record, measures: Sequence[str]) -> Iterator[str]:
    session, trials, summary = record.session, record.trials, record.summary
    yield page.heading("Task")
    if any(block["open_loop"] for block in summary["blocks"]):
        yield page.paragraph("This includes a replay, which is open loop: nobody steered.")
    yield page.table(*display.table(with_totals(trials)))
    yield page.paragraph(MEASURES)
    yield page.image(session_plots.overview(session, "", trials=trials), "traces, targets and bit rates by block")
    if any(trial.bit_rate is not None for trial in trials):
        yield page.image(session_plots.course(trials), "each trial's bit rate in the order of the day")

    for name, block in by_block(trials).items():
        if any(trial.condition is not None for trial in block):
            figure = session_plots.by_conditions(block, name, measures[0] if measures else "bit_rate")
            yield page.image(figure, f"each trial of {name} by its condition, and their course over time")
    summary["comparisons"] = comparisons.compared(trials, record.events, measures)
    yield from comparisons.parts(summary["comparisons"])
    protocols = {event.detail["protocol"] for event in record.of_kind("protocol")} - {None}
    has_own_file = any(event.detail["name"] not in registry.names("tasks") for event in record.of_kind("plan"))
    summary["t_tests"] = [] if has_own_file else paper_tests.one_tailed(trials)
    if protocols == {"fingers"}:
        yield from paper_tests.parts(summary["t_tests"])


def _percentiles(values: Any) -> dict[str, Any]:
    found = np.percentile(values, (50, 99, 100)).tolist() if len(values) else [None] * 3
    return dict(zip(("p50", "p99", "max"), found, strict=True))


def _signal(session: Session, summary: dict[str, Any], with_trace: bool) -> Iterator[str]:
    step = session.settings.values_per_channel
    flags: Counter[str] = Counter()
    sums = np.zeros((3, 1))
    trace: list[tuple[float, list[float]]] = []
    waits: dict[str, list[float]] = {name: [] for name in session.outside_decoders()}
    blanked: list[float] = []
    unanswered: Counter[str | None] = Counter()
    for update in session.updates():
        if update.answer and update.source:
            waits[update.source].append(update.answer.wait_us)
        unanswered[update.source] += update.quality.has(Flag.NO_ANSWER)
        level = update.features.astype(float) if step == 1 else update.features.reshape(-1, step).std(axis=1)
        sums = sums + [level, level**2, 0 * level if update.faults is None else update.faults[::step] != 0]  # noqa: RUF005
        if update.blanked:
            blanked.append(update.blanked)
        flags.update(update.quality.flags or [str(update.quality)])
        if with_trace and update.position and len(trace) < TRACE_BINS:
            trace.append((update.t, update.position[:2]))
    mean, squares, faulty = sums / summary["bins"]
    sd = np.sqrt(np.maximum(squares - mean**2, 0))
    health = {
        "flat": np.flatnonzero(sd <= 1e-4 * np.abs(mean)),
        "noisy": np.flatnonzero((mean > 5 * np.median(mean)) & (np.median(mean) > np.median(sd))),
        "faulty": np.flatnonzero(faulty > 0.05),
    }
    gaps, latency = session.events("gap"), session.latencies_us()
    summary |= {"channels": health, "gaps": len(gaps), "missing_samples": sum(each.detail["samples"] for each in gaps)}
    summary["latency_us"] = _percentiles(latency)
    if trace := [each for each in trace if len(each[1]) == len(trace[0][1])]:
        axes = plotting.figure(10, 2.4).subplots()
        axes.plot(*zip(*trace, strict=True), linewidth=1)
        axes.legend([f"dimension {each}" for each in (1, 2)][: len(trace[0][1])], frameon=False)
        plotting.label(axes, "seconds", "position", "the session's first positions")
        yield page.image(axes.figure, "the first published positions")  # type: ignore[arg-type]

    figure = plotting.figure(10, 2.8)
    levels, times = figure.subplots(1, 2, width_ratios=(2, 1))
    levels.fill_between(
        range(len(mean)), mean - sd, mean + sd, step="mid", color=plotting.colour(5), alpha=0.5, linewidth=0
    )
    levels.plot(mean, ".", color=plotting.colour(0), markersize=4)
    plotting.label(levels, "channel", "feature", "mean and standard deviation")
    times.hist(np.log10(np.maximum(latency, 1)), 40, color=plotting.colour(0), log=True)
    plotting.label(times, "log₁₀ µs", "bins", "time inside the server")
    yield page.heading("Channels and latency")
    yield page.image(figure, "feature level by channel, and a histogram of latency")
    names = {"flat": "flat", "noisy": "over 5 times the typical level", "faulty": "faulty in over 5% of bins"}
    yield page.table(["channels", ""], ([names[key], found.tolist() or "none"] for key, found in health.items()))
    yield page.table(["time inside the server", *summary["latency_us"]], [["µs", *summary["latency_us"].values()]], 0)
    summary["outside_decoders"] = {
        name: {"answers": len(own), "unanswered": unanswered[name]} | _percentiles(own) for name, own in waits.items()
    }
    yield page.table(
        ["external decoder", "answers", "late or missing", "latency: p50, µs", "p99", "max"],
        ([name, *each.values()] for name, each in summary["outside_decoders"].items()),
        0,
    )
    summary["blanked"] = sum(blanked) / summary["bins"]
    if blanked:
        text = f"Blanking left out {summary['blanked']:.1%} of all samples, in {len(blanked):,} bins"
        yield page.paragraph(f"{text}, and at most {max(blanked):.0%} of one.")
    yield page.heading(f"Gaps: {len(gaps):,}, with {summary['missing_samples']:,} samples missing")
    yield page.table(["stream", "first sample", "samples"], (list(each.detail.values()) for each in gaps[:LISTED]))
    if len(gaps) > LISTED:
        yield page.paragraph(f"These are only the first {LISTED} gaps.")
    yield page.table(["quality", "bins"], flags.most_common())

"""Figures of a session's trials."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spikeband.protocol.messages import Trial
from spikeband.store.session.reader import Session
from spikeband_analysis.evaluation import statistics
from spikeband_analysis.reports.comparisons import MEASURE_NAMES, values
from spikeband_clients.display import plotting
from spikeband_clients.tasks.scoring import by_condition, parts_of, value_of

REACH = 4  # trials to each side, in a running mean
MOST_NAMED = 20


def draw_traces(axes: Axes, session: Session, trials: Sequence[Trial], span_s: float) -> None:
    """The last seconds of a block: each finger's position over its targets."""
    last, bin_s = trials[-1].end_seq, session.settings.bin_s
    first = max(trials[0].start_seq, last - round(span_s / bin_s))
    fingers = len(trials[-1].target)
    updates = [each for each in session.updates(first, last) if each.position and len(each.position) == fingers]
    times = [(update.seq - first) * bin_s for update in updates]
    for finger, positions in enumerate(zip(*(update.position or () for update in updates), strict=True)):
        axes.plot(times, positions, color=plotting.colour(finger), linewidth=1.2)
        for trial in trials:
            if trial.end_seq > first and len(trial.target) == fingers:
                span = (np.array([max(trial.start_seq, first), trial.end_seq]) - first) * bin_s
                low, high = trial.target[finger] - trial.radius, trial.target[finger] + trial.radius
                axes.fill_between(span, low, high, color=plotting.colour(finger), alpha=0.18, linewidth=0)
    axes.set(xlim=(0, max(bin_s, (last - first) * bin_s)), ylim=(0, 1), yticks=(0, 0.5, 1))


def draw_measure(axes: Axes, blocks: dict[str, list[Trial]], measure: str) -> None:
    """Every trial as a dot, and each block's mean as a line."""
    jitter = np.random.default_rng(0)
    for index, trials in enumerate(blocks.values()):
        if found := values(trials, measure):
            axes.scatter(index + jitter.uniform(-0.25, 0.25, len(found)), found, 7, "#888888", alpha=0.5, linewidths=0)
            axes.hlines(np.mean(found), index - 0.35, index + 0.35, "black")
    axes.set_xticks(range(len(blocks)), list(blocks), parse_math=False, rotation=0 if len(blocks) < 4 else 45)


def overview(
    session: Session,
    title: str,
    measure: str = "bit_rate",
    unit: str = "bit/s",
    span_s: float = 20,
    trials: Sequence[Trial] = (),
) -> Figure:
    blocks = parts_of(trials or session.trials())
    figure = plotting.figure(10, 1.5 + 1.4 * len(blocks), title)
    grid = figure.add_gridspec(len(blocks), 2, width_ratios=(3, 1))
    for row, (name, own) in enumerate(blocks.items()):
        axes = figure.add_subplot(grid[row, 0])
        draw_traces(axes, session, own, span_s)
        plotting.label(axes, "the block's last seconds" * (row == len(blocks) - 1), "position", name)
    axes = figure.add_subplot(grid[:, 1])
    draw_measure(axes, blocks, measure)
    plotting.label(axes, "", unit, "each trial, and the mean")
    dimensions = max((len(own[-1].target) for own in blocks.values()), default=0)
    names = _dimension_names(session, dimensions)
    lines = [Line2D([], [], color=plotting.colour(index), label=name) for index, name in enumerate(names)]
    figure.legend(
        handles=[*lines, Patch(color="0.85", label="band: its target")],
        loc="outside lower center",
        ncols=6,
        frameon=False,
    )
    return figure


def of_any_task(session: Session, title: str) -> Figure:
    """The `overview`, by the measure that the session's task has."""
    if session.settings.is_field_potential:
        return overview(session, title, "distance", "distance", 60)
    return overview(session, title)


def draw_course(axes: Axes, trials: Sequence[Trial], groups: dict[str, list[Trial]], measure: str) -> None:
    """Each trial at its place among `trials`, and each group's running mean."""
    places = {id(trial): place for place, trial in enumerate(each for each in trials if each.outcome != "interrupted")}
    for index, own in enumerate(groups.values()):
        scored = [trial for trial in own if value_of(trial, measure) is not None]
        at, found = [places[id(trial)] + 1 for trial in scored], np.array(values(scored, measure))
        means = [found[max(0, each - REACH) : each + REACH + 1].mean() for each in range(len(found))]
        axes.scatter(at, found, 7, plotting.colour(index), alpha=0.4, linewidths=0)
        axes.plot(at, means, color=plotting.colour(index))
    plotting.label(axes, "trial", MEASURE_NAMES[measure], f"each trial, and the mean of {2 * REACH + 1}")


def course(trials: Sequence[Trial]) -> Figure:
    """A session's bit rates in the order of its trials."""
    groups = {name: own for name, own in parts_of(trials).items() if values(own, "bit_rate")}
    figure = plotting.figure(10, 3.2)
    draw_course(figure.subplots(), trials, groups, "bit_rate")
    plotting.legend(figure, list(groups)[:MOST_NAMED])
    return figure


def by_conditions(trials: Sequence[Trial], block: str, measure: str) -> Figure:
    """One block's trials by condition, with each mean's 95% interval, and their course over the block."""
    groups = {str(name): own for name, own in by_condition(trials).items()}
    if not values(trials, measure):
        measure = "success"
    figure = plotting.figure(10, 3.6, f"Block {block}")
    left, right = figure.subplots(1, 2, width_ratios=(1, 2), sharey=True)
    jitter = np.random.default_rng(0)
    for index, own in enumerate(groups.values()):
        if found := values(own, measure):
            places = index + jitter.uniform(-0.25, 0.25, len(found))
            left.scatter(places, found, 9, plotting.colour(index), alpha=0.5, linewidths=0)
            mean, low, high = statistics.mean_interval(found)
            left.errorbar(index, mean, [[mean - low], [high - mean]], fmt="ko", capsize=4)
    left.set_xticks(range(len(groups)), list(groups), parse_math=False, rotation=0 if len(groups) < 4 else 45)
    plotting.label(left, "", MEASURE_NAMES[measure], "mean and 95% interval")
    draw_course(right, trials, groups, measure)
    plotting.legend(figure, list(groups)[:MOST_NAMED])
    return figure


def _dimension_names(session: Session, count: int) -> list[str]:
    if session.settings.is_field_potential:
        return [f"cursor {number + 1}" for number in range(count)]
    blocks = [event.detail for event in session.events("protocol") if event.detail["block"]]
    if blocks and not any(each.get("shows_hand", True) for each in blocks):
        return ["left to right", "down to up", *(f"dimension {number + 1}" for number in range(2, count))][:count]
    return [f"finger group {number + 1}" for number in range(count)]

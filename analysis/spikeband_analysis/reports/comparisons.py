"""Which groups of a session's trials are compared, and the tests of their differences."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from spikeband.protocol.messages import Group, Plan, Trial
from spikeband.store.session.events import Event
from spikeband_analysis.evaluation import statistics
from spikeband_analysis.reports import page
from spikeband_clients.tasks.scoring import by_block, by_condition, parts_of, value_of

MOST_PAIRS = 200  # of those that nobody has asked for
MEASURE_NAMES = {
    "bit_rate": "bit rate (bit/s)",
    "bit_rate_sum": "summed bit rate (bit/s)",
    "acquisition_s": "acquisition time (s)",
    "time_to_target_s": "time to target (s)",
    "orbiting_s": "orbiting time (s)",
    "path_efficiency": "path efficiency",
    "success": "share of successes",
}


class Pair(NamedTuple):
    block: str | None  # whose conditions `a` and `b` are. With None, they are blocks
    a: str
    b: str
    a_trials: list[Trial]
    b_trials: list[Trial]
    measures: Sequence[str] = ()  # those that a protocol asks for


def compared(trials: list[Trial], events: Sequence[Event], measures: Sequence[str] = ()) -> list[dict[str, Any]]:
    """One test for each pair and measure. `measures` replace those of the protocol."""
    tests = []
    for pair in _pairs(trials, events):
        tests += [_test(pair, measure) for measure in measures or pair.measures or [_usual_measure(pair)]]
    for block in {test["block"] for test in tests}:
        family = [test for test in tests if test["block"] == block]
        for test, corrected in zip(family, statistics.holm([test["p"] for test in family]), strict=True):
            test["p_holm"] = corrected
    return tests


def parts(tests: list[dict[str, Any]]) -> Iterator[str]:
    """Of the page."""
    for block in dict.fromkeys(test["block"] for test in tests):
        family = [test for test in tests if test["block"] == block]
        yield page.heading("Between blocks" if block is None else f"Between the conditions of {block}", 4)
        columns = ["a and b", "measure", "trials", "means", "a − b", "95% interval", "t-test", "p", "p, corrected"]
        yield page.table(columns, map(_row, family))
        count = sum(math.isfinite(test["p"]) for test in family)
        if count > 1:
            yield page.paragraph(
                f"The last column is corrected for these {count} tests by Holm's method. The intervals are not."
            )
        if block is None:
            yield page.paragraph(
                "Blocks follow one another, so practice, fatigue and drift count in these differences."
            )
    if any(math.isnan(test["p"]) for test in tests):
        yield page.paragraph("A dash means that a t-test is impossible: too few trials were scored, or none varied.")
    if tests:
        yield page.paragraph(
            "The tests are two-sided, and take each scored trial as one observation. A paired test takes the rounds in "
            "which both trials had the same target and were scored. Welch's test does not assume equal variances."
        )


def _row(test: dict[str, Any]) -> list[Any]:
    interval = "–" if math.isnan(test["interval"][0]) else "{:.2f} to {:.2f}".format(*test["interval"])
    return [
        *(f"{test['a']}, {test['b']}", MEASURE_NAMES[test["measure"]]),
        *([test["n_a"], test["n_b"]], [test["mean_a"], test["mean_b"]], test["difference"], interval),
        *("paired" if test["paired"] else "Welch", page.p_value(test["p"]), page.p_value(test["p_holm"])),
    ]


def _usual_measure(pair: Pair) -> str:
    """Selections have no Fitts measures."""
    return "bit_rate" if any(trial.bit_rate is not None for trial in pair.a_trials + pair.b_trials) else "success"


def _test(pair: Pair, measure: str) -> dict[str, Any]:
    matched = _matched(pair.a_trials, pair.b_trials)
    if matched:
        both = [(value_of(a, measure), value_of(b, measure)) for a, b in matched]
        known = [(a, b) for a, b in both if a is not None and b is not None]
        found = statistics.difference([a for a, _ in known], [b for _, b in known], is_paired=True)
    else:
        found = statistics.difference(values(pair.a_trials, measure), values(pair.b_trials, measure), is_paired=False)
    return {
        "block": pair.block,
        "a": pair.a,
        "b": pair.b,
        "measure": measure,
        "paired": bool(matched),
    } | found._asdict()


def values(trials: Sequence[Trial], measure: str) -> list[float]:
    """Of the trials that count toward this measure."""
    found = (value_of(trial, measure) for trial in trials)
    return [value for value in found if value is not None]


def _matched(a_trials: list[Trial], b_trials: list[Trial]) -> list[tuple[Trial, Trial]]:
    """The trials of each round that both have. There are none unless every such round had one target."""
    a_rounds, b_rounds = (
        {trial.paired_round: trial for trial in trials if trial.outcome != "interrupted"}
        for trials in (a_trials, b_trials)
    )
    if None in a_rounds or None in b_rounds:
        return []
    matched = [(trial, b_rounds[number]) for number, trial in a_rounds.items() if number in b_rounds]
    return matched if all(a.target == b.target for a, b in matched) else []


def _pairs(trials: list[Trial], events: Sequence[Event]) -> list[Pair]:
    """Those that the protocols ask for, and for the other blocks all pairs of conditions, or else of blocks."""
    blocks, asked = by_block(trials), list[Pair]()
    unplanned = dict(blocks)
    for plan, names in _runs(events):
        for comparison in plan.comparisons:
            asked += _asked_for(comparison.a, comparison.b, names, blocks, plan.measures)
        unplanned = {name: own for name, own in unplanned.items() if name not in names.values()}
    if not asked and all(trial.condition is None for trial in trials):
        measures = next((plan.measures for plan, _ in _runs(events)), [])
        return _all_pairs(None, parts_of(trials), measures)
    plain = []
    for name, own in unplanned.items():
        conditions = {condition: each for condition, each in by_condition(own).items() if condition is not None}
        asked += _all_pairs(name, conditions)
        plain += [] if conditions else own
    return asked + _all_pairs(None, parts_of(plain))


def _all_pairs(block: str | None, groups: dict[str, list[Trial]], measures: Sequence[str] = ()) -> list[Pair]:
    """Of the groups that have a scored trial, and of the same kind: reaches, or selections."""
    scored = {name: own for name, own in groups.items() if values(own, "success")}
    found = (
        Pair(block, a, b, scored[a], scored[b], measures)
        for a, b in itertools.combinations(scored, 2)
        if bool(values(scored[a], "bit_rate")) == bool(values(scored[b], "bit_rate"))
    )
    return list(itertools.islice(found, MOST_PAIRS))


def _asked_for(
    a: Group, b: Group, names: dict[int, str], blocks: dict[str, list[Trial]], measures: Sequence[str]
) -> list[Pair]:
    """Nothing, if the protocol did not get that far."""
    if names.get(a.step) not in blocks or names.get(b.step) not in blocks:
        return []
    first, second = names[a.step], names[b.step]
    a_trials, b_trials = (
        [trial for trial in blocks[names[group.step]] if group.condition in (None, trial.condition)] for group in (a, b)
    )
    if a.step != b.step:
        return [Pair(None, first, second, a_trials, b_trials, measures)]
    return [Pair(first, str(a.condition), str(b.condition), a_trials, b_trials, measures)]


def _runs(events: Sequence[Event]) -> list[tuple[Plan, dict[int, str]]]:
    """Each protocol that was begun, with its blocks' names in the session by their steps' numbers."""
    runs: list[tuple[Plan, dict[int, str]]] = []
    for event in events:
        detail = event.detail
        if event.kind == "plan":
            runs.append((Plan(**detail), {}))
        elif event.kind == "protocol" and detail["block"] and runs and detail["protocol"] == runs[-1][0].name:
            runs[-1][1].setdefault(len(detail["done"]), detail["block"])  # the first thing done is the start
    return runs

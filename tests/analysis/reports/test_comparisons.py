"""Comparisons and learning curves, against SciPy and worked examples."""

import csv
import math

import numpy as np
import pytest
from scipy import stats

from rig import error_of, run_json
from spikeband.protocol.messages import Plan, Progress, Trial
from spikeband.settings import Settings
from spikeband.store.session.events import Event
from spikeband.store.session.log import SessionLog
from spikeband_analysis.reports.comparisons import compared

# The extra hours of sleep under two drugs, for ten patients (Student 1908).
FIRST = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
SECOND = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]


def trials(block, rates, condition=None, is_paired=False, **fields):
    usual = {"outcome": "success", "source": "hand", "epoch": 0, "start": [0.5], "radius": 0.075, "hold_s": 0.5}
    usual |= {"start_seq": 0, "end_seq": 1, "start_t": 0, "end_t": 1, "block": block, "condition": condition}
    return [
        Trial(**usual | {"target": [number / 100]} | fields, trial=number, bit_rate=rate).model_copy(
            update={"paired_round": number if is_paired else None}
        )
        for number, rate in enumerate(rates)
    ]


def test_students_own_example_paired_and_unpaired():
    [paired], [apart] = (
        compared(trials("a", FIRST, "1", is_paired) + trials("a", SECOND, "2", is_paired), [])
        for is_paired in (True, False)
    )
    assert (paired["t"], paired["df"], paired["p"]) == pytest.approx((-4.0621, 9, 0.002833), rel=1e-3)
    assert (apart["t"], apart["df"], apart["p"]) == pytest.approx((-1.8608, 17.776, 0.07939), rel=1e-3)
    assert paired["interval"] == pytest.approx((-2.4599, -0.7001), abs=1e-4)
    assert apart["interval"] == pytest.approx((-3.3655, 0.2055), abs=1e-4)
    assert (paired["difference"], paired["n_a"], paired["n_b"]) == (pytest.approx(-1.58), 10, 10)


def test_the_order_of_two_blocks_does_not_pick_a_tail():
    good, bad = np.random.default_rng(0).normal([[1.05], [0.44]], 0.5, (2, 20)).tolist()
    [one], [other] = (compared(trials("a", a) + trials("b", b), []) for a, b in ((good, bad), (bad, good)))
    assert one["p"] == other["p"] == pytest.approx(stats.ttest_ind(good, bad, equal_var=False).pvalue)
    assert one["p"] < 0.01


def test_a_round_counts_only_if_both_of_its_trials_do_and_other_targets_are_not_paired():
    a, b = trials("a", FIRST, "1", True), trials("a", SECOND, "2", True)
    b[3] = b[3].model_copy(update={"started_inside": True})
    cut = a[5].model_copy(update={"outcome": "interrupted", "bit_rate": None})
    [test] = compared([*a, cut, *b], [])
    assert (test["n_a"], test["p"]) == (9, stats.ttest_rel(np.delete(FIRST, 3), np.delete(SECOND, 3)).pvalue)
    assert not compared(a + trials("a", SECOND, "2", True, target=[0.9]), [])[0]["paired"]


@pytest.mark.parametrize("rates", [[1.0], [1.0, 1.0, 1.0]])
def test_too_few_or_equal_trials_give_no_p(rates):
    [test] = compared(trials("a", rates) + trials("b", rates), [])
    assert math.isnan(test["p"]) and math.isnan(test["p_holm"])


def test_only_what_was_asked_for_is_tested_and_corrected():
    rng = np.random.default_rng(1)
    found = trials("warm", rng.normal(1, 1, 9)) + trials("cool", rng.normal(1, 1, 9))
    found += [trial for mean, name in enumerate("xyz") for trial in trials("c-2", rng.normal(mean, 1, 9), name)]
    tests = compared(found, [])
    assert [(each["a"], each["b"]) for each in tests] == [("x", "y"), ("x", "z"), ("y", "z"), ("warm", "cool")]
    assert tests[1]["p_holm"] == pytest.approx(3 * tests[1]["p"]) and tests[3]["p_holm"] == tests[3]["p"]

    asked = [{"a": {"step": 3, "condition": "z"}, "b": {"step": 3, "condition": "x"}}]
    events = [Event("plan", 0, 0, Plan(name="p", text="", seed=0, steps=[], comparisons=asked).model_dump())]
    for step, block in enumerate(("warm", "cool", "c-2"), 1):
        done = dict.fromkeys(map(str, range(step)))
        events.append(Event("protocol", 0, 0, Progress(protocol="p", block=block, done=done).model_dump()))
    [test] = compared(found, events)
    assert (test["a"], test["b"], test["p"], test["p_holm"]) == ("z", "x", tests[1]["p"], tests[1]["p"])


def test_a_labs_own_field_called_condition_still_opens_and_groups_its_trials():
    [test] = compared(trials("a", FIRST, 1) + trials("a", SECOND, [2, 3]), [])
    assert (test["a"], test["b"]) == ("1", "[2, 3]")


@pytest.mark.long
def test_learning_curves_follow_the_chosen_trials_and_not_each_days_last_block(tmp_path):
    days = [tmp_path / name for name in ("=monday", "tuesday")]
    for number, day in enumerate(days):
        log = SessionLog(day, Settings())
        found = trials("test", np.add(FIRST, number), "<b>$x") + trials("test", SECOND, "other", source="mine")
        for trial in found + trials(f"last-{number}", [9, 9]):
            log.trial(trial)
        log.close()
    report = run_json("report", *reversed(days), "--out", tmp_path / "week.html", "--condition", "<b>$x")
    rows = list(csv.DictReader((tmp_path / "week-curves.csv").read_text().splitlines()))
    assert [(row["session"], row["measure"], row["trials"]) for row in rows[::2]] == [
        ("'=monday", "bit_rate", "10"),
        ("tuesday", "bit_rate", "10"),
    ]
    low, high = stats.t.interval(0.95, 9, np.mean(FIRST) + 1, stats.sem(FIRST))
    assert [float(rows[2][key]) for key in ("mean", "low", "high")] == pytest.approx([1.75, low, high])
    assert float(rows[1]["low"]) == pytest.approx(10 / (10 + 1.96**2), abs=1e-4)  # Wilson's, for ten of ten
    assert len(report["curves"]) == 4 and "<b>" not in (tmp_path / "week.html").read_text()
    by_method = run_json("report", *days, "--method", "mine", "--measure", "bit_rate")["curves"]
    assert [(each["curve"], each["mean"]) for each in by_method] == [("mine", pytest.approx(2.33))] * 2
    assert "they have: test, last-0, last-1" in error_of("report", *days, "--block", "tset")

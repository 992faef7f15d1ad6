import csv
import math
import re

import numpy as np
import pytest

from spikeband.protocol.quality import Quality
from spikeband.settings import Settings
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients.recordings.recording import Cue
from spikeband_clients.tasks import targets
from spikeband_clients.tasks.display import print_blocks, summaries
from spikeband_clients.tasks.link import Stopped
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.protocols import task_named
from spikeband_clients.tasks.scoring import Shown, difficulty, parts_of, summarise, with_totals, write_csv


class Script:
    """A link that shows given positions, or (bin, epoch, position), one after another."""

    bin_s, has_waiting_swap = 0.05, False

    def __init__(self, steps, source="kalman-1"):
        steps = [step if isinstance(step, tuple) else (seq, 0, step) for seq, step in enumerate(steps)]
        self.shown = [Shown(seq, epoch, bin, (bin + 1) / 20, at, source) for seq, (bin, epoch, at) in enumerate(steps)]
        self.reports = []
        self.report, self.trial, self.new_block_name = self.reports.append, lambda trial: None, str
        self.progress = lambda progress: None
        self.event, self.live_settings = lambda name, data: None, lambda: ({}, {})

    def next_position(self):
        if not self.shown:
            raise Stopped
        return self.shown.pop(0)


def scored(steps, target, source="kalman-1", stop_t=100):
    task = MovementTask(Script(steps, source), Settings())
    task.follow("block", [Cue(0, stop_t, target)], 0.075)
    return task.trials[0]


def test_the_worked_example():
    assert difficulty(0.3, 0.075) == pytest.approx(1.322, abs=5e-4)
    # In at 0.2 s, out again, and back for good at 0.4 s.
    trial = scored([[x] for x in (0.5, 0.5, 0.6, 0.7, 0.8, 0.9, 0.9, 0.9)] + [[0.8]] * 11, [0.8])
    assert (trial.outcome, trial.end_t - trial.start_t) == ("success", pytest.approx(0.9))
    measures = trial.acquisition_s, trial.time_to_target_s, trial.orbiting_s, trial.path_efficiency, trial.bit_rate
    assert measures == pytest.approx((0.4, 0.2, 0.2, 0.6, math.log2(2.5) / 0.4))


def test_two_fingers_have_a_euclidean_and_a_summed_rate():
    trial = scored([[0.5, 0.5]] * 10 + [[0.8, 0.1]] * 11, [0.8, 0.1])
    assert trial.bit_rate == pytest.approx(math.log2(1 + 0.425 / 0.15) / 0.5)
    assert trial.bit_rate_sum == pytest.approx((math.log2(2.5) + math.log2(1 + 0.325 / 0.15)) / 0.5)


@pytest.mark.parametrize(("source", "hold_s"), [("hand", 0.75), ("refit-1", 0.5)])
def test_the_hold_depends_on_who_drives(source, hold_s):
    trial = scored([[0.5]] + [[0.8]] * 30, [0.8], source)
    assert trial.end_t - trial.start_t - trial.acquisition_s == pytest.approx(hold_s)


def test_failures_score_zero_and_a_start_inside_counts_apart():
    success = scored([[0.5]] * 10 + [[0.8]] * 11, [0.8])
    failure, inside = scored([[0.5]] * 30, [0.8], stop_t=1), scored([[0.8]] * 30, [0.8])
    summary = summarise("block", [success, failure, inside])
    assert (summary["trials"], summary["started_inside"], summary["success_rate"]) == (3, 1, 0.5)
    assert (summary["bit_rate"], summary["acquisition_s"]) == pytest.approx((success.bit_rate / 2, 0.5))


def test_lost_bins_do_not_count_toward_a_hold():
    trial = scored([(0, 0, [0.5]), (1, 0, [0.8])] + [(bin, 0, [0.8]) for bin in range(12, 30)], [0.8])
    assert trial.acquisition_s == pytest.approx(0.6)


def test_a_trial_times_out_and_a_restart_shows_the_same_target_again():
    steps = [(bin, 0, [0.0]) for bin in range(5)] + [(bin, 1, [0.0]) for bin in range(300)]
    task = MovementTask(Script(steps), Settings())
    task.run_block("block", 1)
    assert [trial.outcome for trial in task.trials] == ["interrupted", "timeout"]
    assert task.trials[0].target == task.trials[1].target
    assert task.trials[1].end_t - task.trials[1].start_t == pytest.approx(10)


def test_targets_follow_the_published_rules():
    rng = np.random.default_rng(0)
    outer = {tuple(targets.centre_out(rng, 2, [0.5, 0.5], True)) for _ in range(1000)}
    assert len(outer) == 8 * 3 - 2
    assert (0.1, 0.9) not in outer
    assert targets.centre_out(rng, 2, [0.7, 0.5], True) == targets.centre_out(rng, 2, [0.5, 0.5], False) == [0.5, 0.5]
    scattered = np.array([targets.scattered(rng, 2, 0.075) for _ in range(1000)])
    assert 0.075 <= scattered.min() < 0.1 < 0.9 < scattered.max() <= 0.925
    assert 0.45 < np.abs(np.diff(scattered)).max() <= 0.5


def test_a_name_stays_text_in_a_spreadsheet(tmp_path):
    trial = scored([[0.5]] + [[0.8]] * 30, [0.8]).model_copy(update={"block": "=1+1"})
    write_csv([trial], tmp_path / "trials.csv")
    [row] = csv.DictReader((tmp_path / "trials.csv").read_text().splitlines())
    assert (row["block"], row["target_0"], float(row["bit_rate"])) == ("'=1+1", "0.8", trial.bit_rate)


def test_a_block_without_a_success_still_shows_its_zeros(capsys):
    print_blocks("Results", [summarise("refit", [scored([[0.5]] * 30, [0.8], stop_t=1)])])
    assert re.search(r"block +trials +success +bit/s", capsys.readouterr().out)


def test_the_grid_selects_any_cell_by_dwell_and_scores_the_achieved_bit_rate():
    class Steered(Script):
        """In 0.25 s it is at the target; in the third trial, at the cell beside that."""

        def next_position(self):
            seq, at = len(self.reports), [0.45, 0.45]
            if own := [each for each in self.reports if each.trial == self.reports[-1].trial]:
                goal = own[-1].target if own[-1].trial != 2 else [(own[-1].target[0] + 0.5) % 1, own[-1].target[1]]
                self.at = at = goal if len(own) >= 5 else getattr(self, "at", at)
            return Shown(seq, 0, seq, (seq + 1) / 20, at, "kalman-1")

    task = task_named("grid", Steered([]), Settings(cursor={"grid": 4, "dwell_s": 0.5}), 0)
    task.run_block("grid", 4)
    assert [trial.outcome for trial in task.trials] == ["success", "success", "wrong", "success"]
    assert summarise("grid", task.trials)["achieved_bit_rate"] == pytest.approx(math.log2(15) * (3 - 1) / (4 * 0.75))
    assert summarise("grid", task.trials[2:3])["achieved_bit_rate"] == 0


@pytest.mark.slow
def test_the_simulated_subject_does_both_cursor_tasks():
    trials = {"hand_trials": 50, "kalman_trials": 40, "refit_trials": 20}
    settings = Settings(task=trials, subject={"kind": "features"})
    with local_link(settings, 0) as link:
        (task := task_named("cursor", link, settings, 0)).run_protocol()
    *_, refit, grid = summaries(task.trials)
    assert (refit["success_rate"], refit["bit_rate"] > 1, grid["achieved_bit_rate"] > 1.5) == (1, True, True)
    assert {round(math.dist(trial.target, [0.5, 0.5]), 4) for trial in task.trials[:50]} == {0, 0.4}


def test_a_change_of_decoder_interrupts_the_trial_and_a_recalibration_does_not():
    link = Script([[0.0]] * 400)
    link.shown[5:] = [each._replace(source="refit-2") for each in link.shown[5:]]
    link.shown[50:] = [each._replace(source="recalibrated-3", origin="refit-2") for each in link.shown[50:]]
    task = MovementTask(link, Settings(task={"timeout_s": 4}))
    task.run_block("block", 2)
    assert [(each.outcome, each.source) for each in task.trials] == [
        ("interrupted", "kalman-1"),
        ("timeout", "refit-2"),
        ("timeout", "recalibrated-3"),
    ]
    assert list(parts_of(task.trials)) == ["block"]
    other = task.trials[1].model_copy(update={"source": "kalman-1"})
    assert [(row["name"], row["trials"]) for row in with_totals([*task.trials, other])] == [
        ("block (1)", 2),
        ("block (2)", 1),
        ("block (total)", 3),
    ]


def test_the_mean_times_cover_the_same_trials():
    success = scored([[0.5]] * 4 + [[0.8]] * 11, [0.8])
    touched_late = scored([[0.5]] * 18 + [[0.8]] * 5, [0.8], stop_t=1)
    summary = summarise("block", [success, touched_late])
    assert touched_late.time_to_target_s == pytest.approx(0.9)
    assert (summary["time_to_target_s"], summary["acquisition_s"]) == pytest.approx((0.2, 0.2))


def test_a_frozen_biofeedback_target_is_shown_again_and_a_frozen_calibration_waits():
    link = Script([[0.5]] * 200)
    for seq in (*range(5, 30), *range(60, 100)):
        link.shown[seq] = link.shown[seq]._replace(quality=Quality("frozen"))
    task = task_named("biofeedback", link, Settings(biofeedback={"target_s": 0.5}), 0)
    task.run_block("test", 2)
    assert [(each.trial, each.outcome == "interrupted") for each in task.trials] == [(0, True), (0, False), (1, False)]
    assert task.trials[0].target == task.trials[1].target
    task.run_free("calibration", 2)
    assert [each.seq for each in link.reports if each.block == "calibration"] == [*range(50, 60), *range(100, 130)]

"""Closed-loop control with subjects that are not the default one."""

import numpy as np
import pytest
from scipy import signal

from oracles import SOUND, tuned_table
from rig import error_of, run_json
from spikeband import Session, SpikeBandPower, Table
from spikeband.settings import Settings
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.simulation.subject import Subject
from spikeband_clients.simulation.user import View
from spikeband_clients.tasks.display import summaries
from spikeband_clients.tasks.movement import MovementTask

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def slow_noise(tmp_path_factory):
    """A table with rectified tuning, whose noise is shared by the channels and lasts for about a second."""
    rng, table = np.random.default_rng(5), tuned_table(12_000, 16, noise_sd=0)
    slow = signal.lfilter([0.31], [1, -0.95], rng.normal(size=(12_000, 6)), axis=0) @ rng.normal(size=(6, 16))
    features = 30 + np.maximum(table.features - 20, -1) + 0.7 * slow + 2 * rng.normal(size=(12_000, 16))
    Table(features, 0.05, table.position).save(path := tmp_path_factory.mktemp("like") / "slow.npz")
    return path


def bit_rate(task, block):
    return next(each["bit_rate"] for each in summaries(task.trials) if each["name"] == block)


def after_a_kalman_block(link, settings):
    task = MovementTask(link, settings, 0)
    task.change("train", block=task.run_block("hand", 80), settings={"position_mode": "integrate"})
    task.run_block("kalman", 70)
    return task


@pytest.mark.long
def test_the_default_refit_is_not_below_the_published_one_under_slow_noise(slow_noise):
    settings = Settings(subject={"like": slow_noise, "learns": True, "visual_delay_s": 0.3})
    with local_link(settings, 0) as link:
        task, rates = after_a_kalman_block(link, settings), []
        for method, training in [("refit", {"agility": 1, "speed": "fitted"}), ("network-refit", {}), ("refit", {})]:
            reply = task.change("train", method=method, block="kalman", settings=training)
            rates.append(bit_rate(task, task.run_block(method, 60)))
    published, network, default = rates
    assert default > max(published, bit_rate(task, "kalman"))
    assert network > 0.9 * default
    assert "delay of 300 ms" in reply["notes"][-1]


@pytest.mark.long
def test_tune_mends_a_gain_that_is_far_too_high_without_any_trial(slow_noise, tmp_path):
    settings = Settings(subject={"like": slow_noise})
    with local_link(settings, 1) as link:
        link.trial = lambda trial: None
        task = after_a_kalman_block(link, settings)
        link.submit("set", settings={"output.gain": 2, "output.smoothing_s": 0.05})
        task.run_block("fast", 40)
        link.log.flush()
        found = run_json("tune", link.log.folder, "--out", tmp_path / "grid.png")
        link.submit("set", settings={"output.gain": found["gain"], "output.smoothing_s": found["smoothing_s"]})
        tuned = bit_rate(task, task.run_block("tuned", 300))
        assert "no 8 trials" in error_of("tune", link.log.folder, "--block", "hand")
    assert (found["block"], found["gain"] < 1.5) == ("fast", True)
    assert tuned > 1.3 * bit_rate(task, "fast")
    assert found["predicted_bit_rate"] == pytest.approx(tuned, rel=0.2)
    assert (tmp_path / "grid.png").exists()


def test_an_unattended_protocol_goes_back_after_a_bad_swap():
    task = {"hand_trials": 40, "kalman_trials": 30, "refit_trials": 30}
    settings = Settings(task=task, subject={"kind": "features"}, training={"speed": 0.15})
    with local_link(settings, 0) as link:
        (task := MovementTask(link, settings, 0)).run_protocol()
        link.log.flush()
        with Session(link.log.folder) as session:
            assert "went back" in session.events("note")[0].detail["text"]
            assert session.events("bad_swap")[0].detail["old"] == link.engine.loop.snapshot().chosen.id
    blocks = {each["name"]: each["trials"] for each in summaries(task.trials)}
    assert blocks["refit"] + blocks["kalman-2"] == 30
    assert blocks["refit"] < 15


def test_a_copy_keeps_the_recordings_noise_and_its_broadband_yields_its_features(slow_noise):
    def at_rest(kind, bins):
        subject = Subject(SubjectSettings(like=slow_noise, kind=kind), 0.05, 0)
        return np.vstack([subject.step(View([0.5, 0.5], [0, 0]))[-1].samples for _ in range(bins)])

    def a_bin_apart(rows):
        return np.corrcoef(rows[1:].T, rows[:-1].T)[:16, 16:]

    features, table = at_rest("features", 10_000), Table.load(slow_noise)
    noise = table.features - np.maximum(tuned_table(12_000, 16, noise_sd=0).features - 20, -1)
    np.testing.assert_allclose(a_bin_apart(features), a_bin_apart(noise), atol=0.12)
    power = SpikeBandPower(16, 30_000, scale=0.25).process(at_rest("broadband", 100))
    assert np.abs(power[1:] / features[1:100] - 1).mean() < 0.01


def test_a_file_without_movement_makes_no_subject(tmp_path):
    Table(SOUND.features, 0.05).save(tmp_path / "still.npz")
    assert "the hand's positions" in error_of("simulate", "--like", tmp_path / "still.npz", "--out", tmp_path / "a.bin")


@pytest.mark.long
def test_the_demo_and_the_study_take_a_file(slow_noise, tmp_path):
    short = [f"--set=task.{name}_trials={count}" for name, count in (("hand", 30), ("kalman", 12), ("refit", 4))]
    demo = run_json("demo", "--like", slow_noise, "--out", tmp_path / "demo", *short)
    assert run_json("verify", demo["session"])["mismatches"] == 0
    study = run_json("study", "subjects", slow_noise, "--seeds", 1, "--jobs", 1, "--out", tmp_path / "a.png", *short)
    assert [name.split(";")[0] for name in study["results"]] == ["slow, 16 ch", "slow, 48 ch"]
    assert all(own["refit"]["bit_rate"] > 0 for own in study["results"].values())

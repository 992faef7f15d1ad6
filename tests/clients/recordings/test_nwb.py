"""NWB files as other writers than pynwb leave them."""

import h5py
import numpy as np
import pytest

import file_writers as writers
from oracles import noise, tuned_table
from readings import assert_reads, read, refusal, table_in
from rig import run, run_json
from spikeband_clients.recordings.formats import open_recording

COUNTS = noise(6000, 4)
NUMBERS = np.arange(len(COUNTS))
RAW = "acquisition/raw"


@pytest.fixture
def raw(tmp_path):
    return writers.write_raw_nwb(tmp_path / "a.nwb", COUNTS, timestamps=100 + NUMBERS / 30_000, conversion=0.25e-6)


@pytest.fixture
def binned(tmp_path):
    return writers.add_series(tmp_path / "a.nwb", "analysis/sbp", tuned_table(400).features, rate_hz=20.0, unit="uV")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("data", COUNTS.T),
        ("timestamps", (NUMBERS / 30_000)[:, None]),
        ("timestamps", (NUMBERS / 30_000)[None]),
        ("timestamps", (20 + NUMBERS / 30_000).astype("f4")),
        ("timestamps", (NUMBERS + np.random.default_rng(0).uniform(-0.3, 0.3, len(NUMBERS))) / 30_000),
    ],
)
def test_a_series_of_another_shape_or_precision_is_the_same_series(raw, name, values):
    assert_reads(writers.replace_dataset(raw, f"{RAW}/{name}", values), NUMBERS, COUNTS * 0.25)


def test_the_time_stamps_of_another_signal_are_refused(raw):
    assert "another signal's" in refusal(writers.replace_dataset(raw, f"{RAW}/timestamps", NUMBERS[::30]))


def test_a_gain_that_is_stated_twice_applies_once(raw):
    writers.replace_dataset(raw, f"{RAW}/channel_conversion", np.full(4, 0.25e-6, "f4"))
    assert_reads(raw, NUMBERS, COUNTS * 0.25)
    assert "apply once" in run("inspect", raw).stderr


def test_a_hand_on_another_rate_and_zero_stays_in_step(raw):
    times = 99.5 + np.arange(1000) / 1000
    writers.add_series(raw, "processing/behavior/hand", times - 100, times, unit="range")
    numbers, position = read(raw, 1)
    np.testing.assert_allclose(position[:, 0], numbers / 30_000, atol=1.01e-3)


def test_sorted_units_share_the_clock_of_their_series(raw):
    np.testing.assert_allclose(open_recording(raw).clock(np.array([100.0, 100.15])), [0, 0.15], atol=1e-9)


def test_a_hand_that_was_recorded_only_in_trials_is_unknown_between_them(binned):
    in_trial = np.arange(400) % 100 < 60
    position = tuned_table(400).position
    writers.add_series(binned, "acquisition/finger_position", position[in_trial], np.flatnonzero(in_trial) / 20)
    found = table_in(binned).position
    np.testing.assert_allclose(found[in_trial], position[in_trial])
    assert np.isnan(found[np.arange(400) % 100 > 62]).all()
    assert run_json("inspect", binned)["position_share"] == pytest.approx(0.62, abs=0.02)


def test_the_files_unit_or_the_user_says_whether_positions_are_bounded(binned):
    writers.add_series(binned, "acquisition/position", tuned_table(400).position, rate_hz=20.0, unit="meters")
    assert run_json("inspect", binned)["bounded"] is False
    assert run_json("inspect", binned, "--bounded")["bounded"] is True


def test_spikes_alone_are_counted_in_step_with_the_fingers(tmp_path):
    path, bins = tmp_path / "a.nwb", np.arange(200)
    counts = np.random.default_rng(0).poisson(2, (200, 3)) + (bins % 199 == 0)[:, None]
    writers.add_units(path, [40.025 + np.repeat(bins, each) / 20 for each in counts.T])
    for finger, offset in (("mrs", 0.1), ("index", 0)):
        name = f"acquisition/finger_pos/{finger}_position"
        writers.add_series(path, name, bins / 400 + offset, 40.04 + bins / 20, unit="range")
    table = table_in(path)
    np.testing.assert_array_equal(table.features, counts)
    np.testing.assert_allclose(table.position, np.column_stack([bins / 400, bins / 400 + 0.1]))
    with h5py.File(path, "a") as file:
        file["units/spike_times"][:] *= 1e8
    assert "in seconds?" in refusal(path)

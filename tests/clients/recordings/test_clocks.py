"""Clocks that are a little wrong: jittered, repeated, out of order, another signal's, or with a period for a rate."""

import json

import numpy as np
import pytest
from scipy import io

import file_writers as writers
from oracles import noise
from readings import assert_reads, refusal, table_in
from spikeband import SpikebandError
from spikeband_clients.recordings import timing, units
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording

COUNTS = noise(30_720, 2)
ROWS = np.arange(len(COUNTS))
FEATURES = np.random.default_rng(0).uniform(5, 15, (200, 3)).round(2)
TIMES = np.arange(200) / 20
POSITION = (TIMES / 10)[:, None]


def said(path, **choices):
    return " ".join(open_recording(path, Choices(**choices)).warnings)


def late(count, chunk, most, seed=0):
    """In samples, the same for each row of a chunk."""
    return np.repeat(np.random.default_rng(seed).uniform(0, most, -(-count // chunk)), chunk)[:count]


def write_csv(path, rows, times=None):
    table = np.column_stack([TIMES[rows] if times is None else times, FEATURES[rows], POSITION[rows]])
    np.savetxt(path, table, delimiter=",", header="time,ch1,ch2,ch3,position", comments="")
    return path


@pytest.mark.parametrize(("chunk", "most"), [(10, 3), (30, 15), (300, 0.8), (300, 30), (1024, 90), (3000, 150)])
@pytest.mark.parametrize("rate_hz", [30_000, 24414.0625])
def test_blocks_that_were_stamped_on_arrival_keep_their_rate_and_show_a_lost_one(chunk, most, rate_hz):
    lost = chunk * max(1, 300 // chunk)
    rows = np.arange(max(40 * chunk, 20_000))
    numbers = rows + lost * (rows >= 20 * chunk)
    stamps = 1000 + (numbers + late(len(rows), chunk, most)) / rate_hz
    assert timing.rate_of(stamps) == rate_hz
    first, second = timing.runs(stamps, 1 / rate_hz)
    assert (first.length, second.length) == (20 * chunk, len(rows) - 20 * chunk)
    assert abs(second.first_sample - numbers[20 * chunk]) <= (0 if chunk >= 300 else most / 2)


@pytest.mark.parametrize(
    "stamps",
    [
        ROWS // 300 * 300 + late(len(ROWS), 300, 30),
        ROWS + late(len(ROWS), 1, 10),
        ROWS + late(len(ROWS), 32, 50),
        np.where(ROWS // 1500 == 7, 12_000 + ROWS % 300, ROWS),
    ],
    ids=["one stamp a block", "each sample late", "later than a block is long", "a burst after a stall"],
)
def test_other_kinds_of_jitter_make_no_gaps(stamps):
    assert timing.rate_of(stamps / 30_000) == 30_000
    assert timing.runs(stamps, 1) == [(0, 0, len(ROWS))]


def _nwb(folder, counts, stamps):
    return writers.write_raw_nwb(folder / "a.nwb", counts, timestamps=stamps / 30_000, conversion=0.25e-6), 0.25


def _nsx(folder, counts, stamps):
    edges = np.flatnonzero(np.diff(stamps) != 1) + 1
    packets = zip(stamps[np.r_[0, edges]], np.split(counts, edges), strict=True)
    return writers.write_nsx(folder / "a.ns5", list(packets)), 0.25


def _ptp(folder, counts, stamps):
    return writers.write_ptp(folder / "a.ns6", counts, writers.ptp_stamps(stamps)), 0.25


def _intan(folder, counts, stamps):
    return writers.write_rhd(folder / "a.rhd", counts, stamps), 0.195


def _open_ephys(folder, counts, stamps):
    return writers.write_open_ephys(folder, counts, stamps), 0.195


STAMPED = pytest.mark.parametrize("write", [_nwb, _nsx, _ptp, _intan, _open_ephys])


@STAMPED
def test_jitter_is_named_and_makes_no_gap_in_any_format(tmp_path, write):
    path, gain = write(tmp_path, COUNTS, ROWS + late(len(ROWS), 256, 20).astype(int))
    assert_reads(path, ROWS, COUNTS * gain)
    assert "jitter" in said(path)


@STAMPED
def test_a_spare_sample_after_each_pause_shifts_nothing(tmp_path, write):
    numbers = ROWS + 500 * (ROWS // 5000)
    rows = np.sort(np.r_[ROWS, 5000:30_000:5000])[: len(ROWS)]
    path, gain = write(tmp_path, COUNTS[rows], numbers[rows])
    assert_reads(path, numbers[:-5], COUNTS[:-5] * gain)
    assert "repeat in 5 places" in said(path)


@STAMPED
def test_blocks_out_of_order_are_named(tmp_path, write):
    rows = np.r_[0:1024, 2048:3072, 1024:2048, 3072 : len(ROWS)]
    assert "set back at sample 2,048" in said(write(tmp_path, COUNTS[rows], rows)[0])


@pytest.mark.parametrize("write", [_ptp, _intan, _open_ephys])
def test_stamps_at_another_rate_than_the_stated_one_are_refused(tmp_path, write):
    assert "12 times as far apart" in refusal(write(tmp_path, COUNTS, 12 * ROWS)[0])


def test_a_rate_that_the_stamps_contradict_is_named(tmp_path):
    node = writers.write_open_ephys(tmp_path, COUNTS, ROWS)
    np.save(next(node.rglob("timestamps.npy")), ROWS / 25_000)
    assert "30000 Hz by structure.oebin, but 25000 Hz by its time stamps" in said(node)


def test_a_period_for_a_rate_is_read_as_meant(tmp_path):
    path = writers.add_series(tmp_path / "a.nwb", "analysis/sbp", FEATURES, rate_hz=20.0, unit="uV")
    writers.add_series(path, "acquisition/position", POSITION, rate_hz=0.05)
    np.testing.assert_allclose(table_in(path).position, POSITION)
    assert "taken for its period: 20 Hz" in said(path)
    COUNTS.tofile(tmp_path / "a.bin")
    (tmp_path / "a.json").write_text(json.dumps({"rate_hz": 1 / 30_000, "channels": 2, "scale": 1}))
    assert open_recording(tmp_path / "a.bin").neural()[0].format.rate_hz == 30_000


@pytest.mark.parametrize("clock", [{"rate_hz": 50.0}, {"timestamps": 1000 * TIMES}, {"timestamps": 3600 + TIMES}])
def test_a_hand_on_another_clock_is_named(tmp_path, clock):
    path = writers.add_series(tmp_path / "a.nwb", "analysis/sbp", FEATURES, rate_hz=20.0, unit="uV")
    assert "but acquisition/position runs from" in said(
        writers.add_series(path, "acquisition/position", POSITION, **clock)
    )


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (np.r_[0:50, 51, 50, 52:200], "sorted"),
        (np.r_[100:200, 0:100], "sorted"),
        (np.arange(200)[::-1], "sorted"),
        (np.r_[0:50, 49:200], "copies"),
        (np.r_[0:120, 80:200], "copies"),
    ],
)
def test_rows_that_are_out_of_turn_or_written_twice_give_the_same_table(tmp_path, rows, warning):
    table = table_in(path := write_csv(tmp_path / "a.csv", rows))
    np.testing.assert_allclose(table.features, FEATURES, rtol=1e-6)
    np.testing.assert_allclose(table.position, POSITION)
    assert (table.bin_s, table.bin) == (0.05, None)
    assert warning in said(path)


@pytest.mark.parametrize("bin_s", [0.02, 0.025, 0.032, 0.05])
def test_the_ticks_of_windows_clock_make_no_gaps(bin_s):
    stamps = np.round(np.floor(np.arange(2000) * bin_s * 64) / 64, 3)
    assert timing.bin_length(stamps) == bin_s
    assert timing.runs(stamps, timing.period_of(stamps)[0]) == [(0, 0, 2000)]


def test_very_many_gaps_are_doubted(tmp_path):
    assert "make 39 gaps in 160 samples" in said(write_csv(tmp_path / "a.csv", np.arange(200) % 5 > 0))


def test_bin_numbers_that_the_time_contradicts_are_named(tmp_path):
    io.savemat(path := tmp_path / "a.mat", {"sbp": FEATURES, "time": TIMES, "bin": np.r_[0:100, 110:210]})
    assert "time and bin do not show the same gaps" in said(path)


def test_trials_in_milliseconds_are_named(tmp_path):
    path = writers.add_series(tmp_path / "a.nwb", "analysis/sbp", FEATURES, rate_hz=20.0, unit="uV")
    for name, values in {"start_time": [0, 5000], "stop_time": [4000, 9000], "index_target_position": [0, 1]}.items():
        writers.replace_dataset(path, f"intervals/trials/{name}", np.array(values, float))
    assert "the table of trials runs from 0.0 to 9,000.0 s" in said(path)


def test_a_time_that_starts_again_with_each_trial_is_not_sorted(tmp_path):
    table = table_in(write_csv(tmp_path / "a.csv", slice(None), np.tile(TIMES[:50], 4)))
    np.testing.assert_allclose(table.features, FEATURES, rtol=1e-6)
    np.testing.assert_array_equal(table.bin, np.arange(200) + np.arange(200) // 50)


def test_a_time_of_another_length_does_not_give_the_bin_length(tmp_path):
    io.savemat(path := tmp_path / "a.mat", {"sbp": FEATURES, "t": np.arange(10_000) / 1000})
    assert "--bin-s" in refusal(path)
    assert "t is left out" in said(path, bin_s=0.05)
    io.savemat(path, {"sbp": FEATURES, "t": np.arange(10_000) / 1000, "time": TIMES})
    assert table_in(path).bin_s == 0.05
    io.savemat(path, {"sbp": FEATURES, "t": np.r_[0:100, 110:211] / 20})  # the bins' edges
    np.testing.assert_array_equal(table_in(path).bin, np.r_[0:100, 110:210])


def test_a_bin_length_that_the_time_contradicts_is_named(tmp_path):
    io.savemat(path := tmp_path / "a.mat", {"sbp": FEATURES, "time": TIMES, "bin_ms": 20})
    assert "50 Hz by bin_ms, but 20 Hz by time" in said(path)
    io.savemat(path, {"sbp": FEATURES, "time": TIMES, "bin_s": 20})
    assert table_in(path).bin_s == 0.05


@pytest.mark.parametrize("version", [2, 3])
def test_spikes_are_counted_in_whatever_order_they_are_stored(tmp_path, version):
    path = writers.write_nsx(tmp_path / "a.ns5", [(9000, COUNTS)])
    stamps = 9000 + np.array([1510, 1490, 20, 30_000, 1500, 10])
    writers.write_nev(tmp_path / "a.nev", stamps, [1, 2, 2, 1, 1, 0], 1, version)
    assert (units.rates(path, np.array([0, 1, 20]), 0.05, False) / 20).T.tolist() == [[0, 2, 1], [2, 0, 0]]


def test_spikes_follow_their_samples_across_a_reset_of_the_clock(tmp_path):
    path = writers.write_nsx(tmp_path / "a.ns5", [(60_000, COUNTS[:15_000]), (0, COUNTS[15_000:])])
    writers.write_nev(tmp_path / "a.nev", [60_100, 74_000, 100, 1600], 1, 1)
    assert np.flatnonzero(units.rates(path, np.arange(20), 0.05, False)).tolist() == [0, 9, 10, 11]
    writers.write_nev(tmp_path / "a.nev", [100, 1600], 1, 1)
    with pytest.raises(SpikebandError, match="the clock starts 2 times"):
        units.rates(path, np.arange(20), 0.05, False)

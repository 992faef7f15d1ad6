import shutil

import numpy as np
import pytest
from neo import rawio

import file_writers as writers
from oracles import band_power, noise
from readings import assert_reads, read
from rig import error_of, run, run_json
from spikeband import Table
from spikeband_clients.recordings import timing
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording
from spikeband_clients.recordings.recording import PIECE_BYTES

COUNTS = noise(6144, 4)


def with_gaps(count, *gaps):
    """Sample numbers, with (row, samples lost before it) left out."""
    return np.arange(count) + sum(lost * (np.arange(count) >= row) for row, lost in gaps)


def numbers_of(stamps, period):
    return timing.numbers_of(timing.runs(stamps, period))[1]


def cut(path, count):
    path.write_bytes(path.read_bytes()[:-count])


def assert_warns_of_truncation(path, *options):
    assert run("inspect", path, *options).stderr.count("is truncated") == 1


@pytest.mark.parametrize("jitter", [0, 0.01, 0.2, 0.35])
@pytest.mark.parametrize("drift", [0, 1e-4])
def test_gaps_are_found_exactly_among_jittery_stamps(jitter, drift):
    edge = timing.PIECE
    numbers = with_gaps(3 * edge, (100, 1), (5000, 2), (edge, 1), (2 * edge + 1, 30), (2 * edge + 50, 900))
    found = numbers_of(writers.ptp_stamps(numbers, jitter, drift), 1e9 / 30_000)
    np.testing.assert_array_equal(found, numbers)


def test_one_stray_stamp_is_no_gap_and_a_reset_clock_is_one():
    for stray in (5, -5, 500, -500):
        stamps = np.arange(100.0)
        stamps[40] += stray
        np.testing.assert_array_equal(numbers_of(stamps, 1), np.arange(100))
    np.testing.assert_array_equal(numbers_of(np.r_[500:550, 0:50], 1), with_gaps(100, (50, 1)))
    np.testing.assert_array_equal(numbers_of(np.r_[0:50, 51, 53:90], 1), np.r_[0:50, 51, 53:90])


@pytest.mark.parametrize("bin_s", [0.02, 0.032, 0.05, 1 / 30, 0.0125])
def test_the_bin_length_survives_stamps_in_whole_milliseconds(bin_s):
    assert timing.bin_length(np.round(3 + np.arange(3001) * bin_s, 3)) == bin_s


@pytest.mark.parametrize("version", [(2, 2), (2, 3), (3, 0)])
def test_a_blackrock_pause_is_a_gap(tmp_path, version):
    path = writers.write_nsx(tmp_path / "a.ns5", [(900, COUNTS[:3000]), (9900, COUNTS[3000:])], version=version)
    assert_reads(path, with_gaps(len(COUNTS), (3000, 6000)), COUNTS * 0.25)
    run_json("features", path, "--out", tmp_path / "table.npz")
    table = Table.load(tmp_path / "table.npz")
    assert table.bin.tolist() == [0, 1, 6, 7]
    expected = np.vstack([band_power(COUNTS[:3000]), band_power(COUNTS[3000:])]) * 0.25
    np.testing.assert_allclose(table.features, expected, rtol=1e-5)


def test_blackrock_21_needs_a_scale_and_leaves_out_analog_inputs(tmp_path):
    path = writers.write_nsx_21(tmp_path / "a.ns5", COUNTS, [1, 2, 3, 129])
    assert "--scale" in error_of("replay", path)
    assert_reads(path, np.arange(len(COUNTS)), COUNTS[:, :3] * 0.25, scale=0.25)


def test_ptp_jitter_makes_no_gaps_and_one_lost_sample_does(tmp_path):
    numbers = with_gaps(len(COUNTS), (1000, 1), (4000, 450))
    path = writers.write_ptp(tmp_path / "a.ns6", COUNTS, writers.ptp_stamps(numbers, jitter=0.3))
    assert_reads(path, numbers, COUNTS * 0.25)
    [stream] = run_json("inspect", path)["streams"]
    assert (stream["gaps"], stream["missing_samples"], stream["dtype"]) == (2, 451, "int16")


@pytest.mark.parametrize(
    "write",
    [
        lambda path: writers.write_nsx(path, [(0, COUNTS)]),
        lambda path: writers.write_nsx_21(path, COUNTS, [1, 2, 3, 4]),
        lambda path: writers.write_ptp(path, COUNTS, writers.ptp_stamps(np.arange(len(COUNTS)))),
    ],
)
def test_a_truncated_nsx_file_is_read_to_its_last_whole_sample(tmp_path, write):
    cut(path := write(tmp_path / "a.ns5"), 3)
    assert_reads(path, np.arange(len(COUNTS) - 1), COUNTS[:-1] * 0.25, scale=0.25)
    assert_warns_of_truncation(path, "--scale", 0.25)


def test_an_nsx_file_that_was_never_closed_is_read(tmp_path):
    path = writers.write_nsx(tmp_path / "a.ns5", [(0, COUNTS[:0])], writers.electrodes(4))
    path.write_bytes(path.read_bytes() + COUNTS.tobytes())
    assert_reads(path, np.arange(len(COUNTS)), COUNTS * 0.25)


def test_every_unit_comes_out_as_microvolts(tmp_path):
    channels = writers.electrodes(2) | {"chan3": writers.MILLIVOLTS, "chan4": (-1000, 1000, 0, 2, "V")}
    path = writers.write_nsx(tmp_path / "a.ns5", [(0, COUNTS)], channels)
    assert_reads(path, np.arange(len(COUNTS)), COUNTS * [0.25, 0.25, 125, 1000] + [0, 0, 0, 1e6])


def test_an_analog_input_is_left_out_or_becomes_the_hand(tmp_path):
    samples = np.column_stack([COUNTS, np.arange(len(COUNTS), dtype=np.int16)])
    path = writers.write_nsx(tmp_path / "a.ns5", [(0, samples)], writers.electrodes(4) | {"flex": writers.MILLIVOLTS})
    assert run_json("inspect", path)["left_out"] == ["flex"]
    assert_reads(path, np.arange(len(COUNTS)), samples[:, 4:] * 125.0, channels="flex")
    run_json("features", path, "--hand", "flex:0:6000", "--out", tmp_path / "table.npz")
    table = Table.load(tmp_path / "table.npz")
    np.testing.assert_allclose(table.position[:, 0], np.array([1499, 2999, 4499, 5999]) / 6000, rtol=1e-6)
    np.testing.assert_allclose(table.features, band_power(COUNTS) * 0.25, rtol=1e-5)


def test_the_hand_may_be_in_a_slower_file_that_starts_earlier(tmp_path):
    path = writers.write_nsx(tmp_path / "a.ns5", [(300, COUNTS)])
    flex = np.arange(200, dtype=np.int16)[:, None]
    writers.write_nsx(tmp_path / "a.ns2", [(0, flex)], {"ainp1": writers.MILLIVOLTS}, period=30)
    assert_reads(path, np.arange(190), flex[10:] / 200, track=1, hand=("ainp1:0:200",))
    assert run_json("inspect", tmp_path)["stream"] == "a.ns5"


def test_one_channel_of_a_wide_file_is_read_in_small_pieces(tmp_path):
    path = writers.write_nsx(tmp_path / "a.ns5", [(0, np.zeros((20_000, 128), np.int16))])
    for track in open_recording(path, Choices(channels="0", hand=("1:0:1",))).epochs[0]:
        [stretch], asked = track.stretches, []
        track.stretches[0] = stretch._replace(
            read=lambda a, b, s=stretch, asked=asked: asked.append(b - a) or s.read(a, b)
        )
        assert sum(len(block.samples) for block in track.blocks(0.05)) == 20_000
        assert max(asked) * 128 * 2 <= PIECE_BYTES


def test_intan_gaps_auxiliary_hand_and_truncation(tmp_path):
    numbers, aux = with_gaps(len(COUNTS), (1280, 256)), np.arange(len(COUNTS) // 4)
    path = writers.write_rhd(tmp_path / "a.rhd", COUNTS, numbers + 777, aux)
    assert_reads(path, numbers, COUNTS * 0.195)
    assert_reads(path, numbers[::4] // 4, aux[:, None] / 2000, track=1, hand=("A-AUX1:0:2000",))
    cut(path, 5)
    assert_reads(tmp_path, numbers[:-128], COUNTS[:-128] * 0.195)
    assert_warns_of_truncation(path)


def test_intan_with_one_file_a_signal(tmp_path):
    writers.write_rhd(tmp_path / "info.rhd", COUNTS[:0], np.arange(0))
    numbers = with_gaps(len(COUNTS), (1000, 7))
    numbers.astype("<i4").tofile(tmp_path / "time.dat")
    COUNTS.tofile(tmp_path / "amplifier.dat")
    np.zeros(len(COUNTS), "<u2").tofile(tmp_path / "auxiliary.dat")
    assert_reads(tmp_path / "amplifier.dat", numbers, COUNTS * 0.195)


def test_tdt_needs_a_scale_and_keeps_gaps(tmp_path):
    numbers = with_gaps(len(COUNTS), (1024, 512))
    block = writers.write_tdt(tmp_path / "tank" / "block", COUNTS * 1e-6, numbers)
    assert "--scale (1e6" in error_of("replay", block)
    assert_reads(block.parent, numbers, COUNTS, scale=1e6)
    cut(next(block.glob("*.tev")), 10)
    assert_reads(block, numbers[:-256], COUNTS[:-256], scale=1e6)
    assert_warns_of_truncation(block, "--scale", 1e6)
    writers.write_tdt(tmp_path / "tank" / "later", COUNTS * 1e-6, numbers)
    assert "name one of" in error_of("replay", block.parent)


def test_nwb_applies_every_conversion_and_finds_the_positions(tmp_path):
    factors, position = [1.0, 2.0, 0.5, 4.0], np.linspace(0, 1, 8).reshape(4, 2)
    fields = {"conversion": 0.25e-6, "channel_conversion": factors, "offset": 1e-3, "starting_time": 12.0}
    path = writers.write_raw_nwb(tmp_path / "a.nwb", COUNTS, position=position, rate=30_000.0, **fields)
    assert_reads(path, np.arange(len(COUNTS)), COUNTS * 0.25 * factors + 1000)
    run_json("features", path, "--out", tmp_path / "table.npz")
    np.testing.assert_allclose(Table.load(tmp_path / "table.npz").position, position, rtol=1e-6)


@pytest.mark.parametrize("rate_hz", [30_000, 24414.0625])
def test_nwb_time_stamps_give_the_rate_and_the_gaps(tmp_path, rate_hz):
    numbers = with_gaps(len(COUNTS), (2000, 90))
    path = writers.write_raw_nwb(tmp_path / "a.nwb", COUNTS, ("left", "right"), timestamps=5 + numbers / rate_hz)
    assert "--stream from: acquisition/left, acquisition/right" in error_of("replay", path)
    assert_reads(path, numbers, COUNTS * 1e6, stream="left")
    assert run_json("inspect", path, "--stream", "right")["streams"][0]["rate_hz"] == rate_hz


@pytest.mark.parametrize("name", ["a.ns5", "a.rhd", "a.nwb", "a.mat", "a.csv", "a.tsq", "a.nev", "a.npz", "a.bin"])
@pytest.mark.parametrize("content", [b"", b"NEURALCD\2\3" + bytes(range(256)) * 4])
def test_a_file_that_is_not_what_its_name_says_gets_a_message(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert error_of("features", tmp_path / name, "--out", tmp_path / "table.npz").startswith("Error: ")


def test_a_numpy_header_is_never_read_as_samples_and_a_wrong_description_is_named(tmp_path):
    np.save(tmp_path / "a.npy", COUNTS)
    assert "tofile" in error_of("inspect", tmp_path / "a.npy", "--rate-hz", 30_000, "--channel-count", 4, "--scale", 1)
    COUNTS.tofile(tmp_path / "a.bin")
    (tmp_path / "a.json").write_text('{"rate_hz": 30000, "channels": 4, "scale": 1, "kind": "raw"}')
    assert "a.json: kind must be one of" in error_of("inspect", tmp_path / "a.bin")


@pytest.mark.parametrize(("name", "gaps"), [("NEURALCD", []), ("BRSMPGRP", [(100, 50)])])
def test_real_blackrock_files_agree_with_neo(real_data, name, gaps):
    path = real_data / "formats" / f"test_{name}_raw.ns3"
    assert "--kind band" in run_json("inspect", path)["needs"]
    reader = rawio.BlackrockRawIO(str(path), load_nev=False)
    reader.parse_header()
    raw = np.vstack([reader.get_analogsignal_chunk(0, each, stream_index=0) for each in range(len(gaps) + 1)])
    for file in reader._nsx_fids.values():  # which neo leaves open
        file.close()
    millivolts = reader.rescale_signal_raw_to_float(raw, "float64", stream_index=0)
    assert_reads(path, with_gaps(len(raw), *gaps), 1000 * millivolts, kind="band")


def test_the_real_blackrock_21_file_holds_the_same_signal(real_data):
    old, new = (real_data / "formats" / f"test_{name}_raw.ns3" for name in ("NEURALSG", "NEURALCD"))
    assert_reads(old, *read(new, kind="band", scale=1.0), kind="band", scale=1.0)


def test_the_real_intan_file_agrees_with_neo(real_data):
    reader = rawio.IntanRawIO(str(path := real_data / "formats" / "intan.rhd"))
    reader.parse_header()
    counts = reader.get_analogsignal_chunk(stream_index=0).astype(int) - 32768
    assert_reads(path, np.arange(len(counts)), counts * 0.195)


@pytest.mark.parametrize(
    ("folder", "pattern", "spare"), [("open-ephys", "continuous.dat", 3), ("spikeglx", "*.bin", 770)]
)
def test_real_recordings_that_are_cut_short_lose_one_sample(real_data, tmp_path, folder, pattern, spare):
    copy = shutil.copytree(real_data / "recordings" / folder, tmp_path / folder, copy_function=shutil.copyfile)
    numbers, microvolts = read(copy)
    cut(next(copy.rglob(pattern)), spare)
    assert_reads(copy, numbers[:-1], microvolts[:-1])
    assert_warns_of_truncation(copy)


def test_open_ephys_gaps_and_a_hand_on_its_analog_input(tmp_path):
    numbers = with_gaps(len(COUNTS), (5000, 1024))
    path = writers.write_open_ephys(tmp_path, COUNTS, numbers + 40_091, analog=1)
    assert_reads(path, numbers, COUNTS[:, :3] * 0.195)
    assert_reads(path, numbers, COUNTS[:, 3:] / 1000, track=1, hand=("ADC4:0:1000",))

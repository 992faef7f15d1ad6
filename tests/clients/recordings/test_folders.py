"""Recordings as crashes, copies and other programs leave them."""

import shutil

import numpy as np
import pytest

import file_writers as writers
from oracles import noise
from readings import assert_reads, refusal
from rig import error_of, run, run_json

COUNTS = noise(4096, 4)
NUMBERS = np.arange(len(COUNTS))
NEUROPIXELS_UV = 0.6e6 / 512


def test_a_spikeglx_file_has_its_own_gains_and_every_channel_without_a_sync_word(tmp_path):
    first = writers.write_spikeglx(tmp_path / "a_g0_t0.imec0.ap.bin", COUNTS)
    gains = {5: 250, 9: 1000}
    second = writers.write_spikeglx(tmp_path / "b_g0_t0.imec0.ap.bin", COUNTS, [2, 5, 9, 300], gains)
    assert_reads(first, NUMBERS, COUNTS * NEUROPIXELS_UV / 500)
    assert_reads(second, NUMBERS, COUNTS * NEUROPIXELS_UV / np.array([500, 250, 1000, 500]))
    assert "are not one recording" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("meta", "microvolts"),
    [
        ({"probe": 1110, "~imroTbl": "(1110,2,0,250,50,1)(0 0 0)(1 0 0)"}, NEUROPIXELS_UV / 250),
        ({"probe": 24, "imAiRangeMax": 0.5, "~imroTbl": "(24,384)(0 0 0 0 0)"}, 0.5e6 / 8192 / 80),
        ({"probe": 2013, "imAiRangeMax": 0.62, "imMaxInt": 2048, "imChan0apGain": 100}, 0.62e6 / 2048 / 100),
        ({"snsSaveChanSubset": "all", "~snsChanMap": "(384,384,1)(AP0;0:0)(AP1;1:1)(AP2;2:2)(AP3;3:3)"}, 2.34375),
    ],
)
def test_each_kind_of_probe_states_its_gain_in_its_own_way(tmp_path, meta, microvolts):
    path = writers.write_spikeglx(tmp_path / "probe.ap.0f3c-77aa.bin", COUNTS, **meta)
    assert_reads(path, NUMBERS, COUNTS * microvolts)


def test_what_catgt_leaves_is_never_joined_to_its_source(tmp_path):
    joined = writers.write_spikeglx(tmp_path / "run_g0_tcat.imec0.ap.bin", COUNTS)
    writers.write_spikeglx(tmp_path / "run_g0_t0.imec0.lf.bin", COUNTS[:100], range(384, 388), imSampRate=2500)
    assert_reads(tmp_path, NUMBERS, COUNTS * NEUROPIXELS_UV / 500)
    writers.write_spikeglx(tmp_path / "run_g0_t0.imec0.ap.bin", COUNTS[:2000])
    assert "their times overlap" in refusal(tmp_path)
    assert_reads(joined, NUMBERS, COUNTS * NEUROPIXELS_UV / 500)


@pytest.mark.parametrize("mishap", ["crash", "renamed", "no npy", "sorted"])
def test_an_open_ephys_folder_needs_only_its_samples_and_their_description(tmp_path, mishap):
    node = writers.write_open_ephys(tmp_path, COUNTS, 5000 + NUMBERS)
    [data] = node.rglob("continuous.dat")
    if mishap == "crash":  # the headers still say that there are no rows
        for file in data.parent.glob("*.npy"):
            file.write_bytes(file.read_bytes().replace(b"(4096,)", b"(0,)   "))
    elif mishap == "renamed":
        node = shutil.move(data.parents[2], tmp_path / "monday, second block")
    elif mishap == "no npy":
        for file in data.parent.glob("*.npy"):
            file.unlink()
    else:
        (data.parent / "kilosort").mkdir()
        COUNTS[:10].tofile(data.parent / "kilosort" / "temp_wh.dat")
    assert_reads(node, NUMBERS, COUNTS * 0.195)


def test_intan_files_are_joined_only_if_they_follow_on(tmp_path):
    writers.write_rhd(tmp_path / "day_1000.rhd", COUNTS[:2048], NUMBERS[:2048])
    later = writers.write_rhd(tmp_path / "day_1001.rhd", COUNTS[2048:], NUMBERS[2048:])
    assert_reads(tmp_path, NUMBERS, COUNTS * 0.195)
    assert_reads(later, NUMBERS[:2048], COUNTS[2048:] * 0.195)
    writers.write_rhd(tmp_path / "day_1002.rhd", COUNTS[:128, :3], 4096 + NUMBERS[:128])
    assert "their channels or rates differ" in refusal(tmp_path)


def test_intan_needs_no_file_of_a_signal_that_is_not_used(tmp_path):
    writers.write_rhd(tmp_path / "info.rhd", COUNTS[:0], NUMBERS[:0])
    COUNTS.tofile(tmp_path / "amplifier.dat")
    NUMBERS.astype("<i4").tofile(tmp_path / "time.dat")
    assert_reads(tmp_path, NUMBERS, COUNTS * 0.195)


def test_a_missing_sev_file_is_named_unless_its_channel_is_left_out(tmp_path):
    writers.write_sev(tmp_path, COUNTS)
    next(tmp_path.glob("*_Ch3.sev")).unlink()
    assert "channel 3" in refusal(tmp_path, scale=1.0)
    assert_reads(tmp_path, NUMBERS, COUNTS[:, [0, 1, 3]], scale=1.0, channels="0,1,3")


def test_packets_of_one_sample_may_come_before_a_long_one(tmp_path):
    packets = [(row, COUNTS[row : row + 1]) for row in range(5)] + [(5, COUNTS[5:])]
    assert_reads(writers.write_nsx(tmp_path / "a.ns5", packets, version=(3, 0)), NUMBERS, COUNTS * 0.25)


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: writers.write_nsx(folder / "a.ns5", [(0, COUNTS)]),
        lambda folder: writers.write_rhd(folder / "a.rhd", COUNTS, NUMBERS),
        lambda folder: writers.write_spikeglx(folder / "a_g0_t0.imec0.ap.bin", COUNTS),
        lambda folder: writers.write_open_ephys(folder, COUNTS, NUMBERS),
        lambda folder: writers.write_tdt(folder / "block", COUNTS, NUMBERS),
    ],
)
def test_what_macos_adds_to_a_copy_changes_nothing(tmp_path, write):
    write(tmp_path)
    before = run_json("inspect", tmp_path, "--scale", 1)
    for each in list(tmp_path.rglob("*")):
        each.with_name(f"._{each.name}").write_bytes(b"\0\5\x16\7\0\2\0\0".ljust(4096, b"\0"))
    assert run_json("inspect", tmp_path, "--scale", 1) == before


@pytest.mark.parametrize(
    ("name", "start", "said"),
    [("a.pl2", b"", "Plexon"), ("a.ncs", b"", "Neuralynx"), ("a.dat", b"\x89HDF\r\n", "HDF5"), ("a.xlsx", b"", "CSV")],
)
def test_a_format_that_is_not_read_is_named_and_never_taken_for_flat_binary(tmp_path, name, start, said):
    (tmp_path / name).write_bytes(start + COUNTS.tobytes())
    for options in ([], ["--rate-hz", 30_000, "--channel-count", 4, "--scale", 1]):
        message = error_of("inspect", tmp_path / name, *options)
        assert said in message
        assert "flat binary" not in message


@pytest.mark.parametrize(("scale", "is_odd"), [(0.25, False), (0.25e-6, True), (250, True)])
def test_a_level_that_no_electrode_has_gets_a_warning(tmp_path, scale, is_odd):
    path = writers.write_nsx(tmp_path / "a.ns5", [(0, COUNTS)])
    assert ("no electrode does" in run("inspect", path, "--scale", scale).stderr) == is_odd


def test_inspect_says_what_is_left_out_and_draws_the_rest(tmp_path):
    node = writers.write_open_ephys(tmp_path, COUNTS, NUMBERS + 50 * (NUMBERS > 999), analog=2)
    found = run_json("inspect", node, "--hand", "ADC4:-500:500", "--plot", tmp_path / "check.png")
    assert (found["left_out"], found["streams"][0]["gaps"], found["position_share"]) == (["ADC3"], 1, pytest.approx(1))
    assert "0.195 µV" in found["units"]
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")

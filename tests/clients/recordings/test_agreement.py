"""Parts of one recording that disagree in length or width, or are missing."""

import json
import struct

import numpy as np
import pytest
from scipy import io

import file_writers as writers
from oracles import noise
from readings import assert_reads, refusal
from spikeband.store.behaviour import Behaviour
from spikeband_clients.recordings import units
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording

COUNTS = noise(4096, 4)
ROWS = np.arange(len(COUNTS))


def said(path, **choices):
    return " ".join(open_recording(path, Choices(**choices)).warnings)


@pytest.fixture
def intan(tmp_path):
    """The header and the stamps of 4 amplifiers and an auxiliary input."""
    writers.write_rhd(tmp_path / "info.rhd", COUNTS[:0], ROWS[:0])
    ROWS.astype("<i4").tofile(tmp_path / "time.dat")
    return tmp_path


@pytest.mark.parametrize(("rows", "has_stamps"), [(4096, True), (4000, True), (3001, True), (4095, False)])
def test_auxiliary_inputs_in_the_amplifiers_rows_are_told_apart(intan, rows, has_stamps):
    np.column_stack([COUNTS, ROWS // 4 - 32768]).astype("<i2")[:rows].tofile(intan / "amplifier.dat")
    if not has_stamps:
        (intan / "time.dat").unlink()
    assert_reads(intan, ROWS[:rows], COUNTS[:rows] * 0.195)
    assert_reads(intan, ROWS[:rows], ROWS[:rows, None] // 4 / 4096, track=1, hand=("A-AUX1:0:4096",))


def test_amplifiers_alone_are_not_taken_for_wider_rows(intan):
    COUNTS[:4000].tofile(intan / "amplifier.dat")
    assert_reads(intan, ROWS[:4000], COUNTS[:4000] * 0.195)


def test_samples_of_another_width_than_their_description_are_refused(intan, tmp_path_factory):
    noise(len(ROWS), 7).tofile(intan / "amplifier.dat")
    assert "7 values for each time stamp" in refusal(intan)
    node = writers.write_open_ephys(tmp_path_factory.mktemp("node"), COUNTS, ROWS)
    noise(len(ROWS), 7).tofile(next(node.rglob("continuous.dat")))
    assert "7 values for each time stamp" in refusal(node)


def test_a_channels_file_that_is_short_is_named(intan):
    for number, column in enumerate(COUNTS.T):
        column[: 3000 if number == 2 else None].tofile(intan / f"amp-A-{number:03}.dat")
    assert_reads(intan, ROWS[:3000], COUNTS[:3000] * 0.195)
    assert "amp-A-002.dat is shorter" in said(intan)


def test_open_ephys_stamps_and_samples_of_different_lengths_are_named(tmp_path):
    node = writers.write_open_ephys(tmp_path / "few stamps", COUNTS, ROWS[:3000])
    assert_reads(node, ROWS, COUNTS * 0.195)
    assert "only the first 3,000 of its 4,096" in said(node)
    assert "is truncated" in said(writers.write_open_ephys(tmp_path / "few samples", COUNTS[:3000], ROWS))


def test_a_missing_file_among_several_is_named(tmp_path):
    for take in (0, 1):
        node = writers.write_open_ephys(tmp_path / "a", COUNTS, 5000 * take + ROWS, take=take + 1)
        last = writers.write_spikeglx(tmp_path / "b" / f"run_g0_t{take}.imec0.ap.bin", COUNTS, first_sample=5000 * take)
    next(node.rglob("continuous.dat")).unlink()
    assert "continuous.dat is missing" in said(node)
    last.with_suffix(".meta").unlink()
    assert "t1.imec0.ap.bin is left out, since its .meta is missing" in said(last.parent)


@pytest.mark.parametrize(
    ("meta", "warning"),
    [({"fileSizeBytes": 800}, "its .meta states 800"), ({"fileTimeSecs": 4096 / 24_000}, "but 24000 Hz by its size")],
)
def test_a_meta_that_does_not_fit_its_samples_is_named(tmp_path, meta, warning):
    assert warning in said(writers.write_spikeglx(tmp_path / "a_g0_t0.imec0.ap.bin", COUNTS, **meta))


def test_an_nsx_header_that_misstates_its_size_is_read_by_its_channels(tmp_path):
    path = writers.write_nsx(tmp_path / "a.ns5", [(0, COUNTS)])
    data = path.read_bytes()
    path.write_bytes(data[:10] + struct.pack("<I", 314) + data[14:])
    assert_reads(path, ROWS, COUNTS * 0.25)
    assert "a header of 314 bytes" in said(path)


def test_a_tdt_store_is_never_read_from_the_tev_in_place_of_its_sev_files(tmp_path):
    numbers = ROWS + 512 * (ROWS >= 3072)
    block = writers.write_tdt(tmp_path / "block", -COUNTS, numbers, kind=0x8111)
    assert "are in .sev files, which are missing" in refusal(block, scale=1.0)
    writers.write_sev(block, COUNTS[:2048], store="Wav1")
    assert "is truncated" in said(block, scale=1.0)
    writers.write_sev(block, COUNTS[2048:], hour=1, store="Wav1")
    assert_reads(block, numbers, COUNTS, scale=1.0)


def test_a_short_sev_file_does_not_move_the_next_hour(tmp_path):
    writers.write_sev(tmp_path, COUNTS[:2048])
    writers.write_sev(tmp_path, COUNTS[2048:], hour=1)
    short = next(tmp_path.glob("*_Ch2.sev"))
    short.write_bytes(short.read_bytes()[: -4 * 48])
    kept = np.r_[0:2000, 2048:4096]
    assert_reads(tmp_path, kept, COUNTS[kept], scale=1.0)
    assert "shorter than their headers say" in said(tmp_path, scale=1.0)


def test_a_tdt_index_that_lacks_an_event_of_one_channel_is_refused(tmp_path):
    [index] = writers.write_tdt(tmp_path / "block", COUNTS, ROWS).glob("*.tsq")
    events = index.read_bytes()
    index.write_bytes(events[: 40 * 11] + events[40 * 12 :])
    assert "lacks events of channel 2" in refusal(index, scale=1.0)


def test_a_hand_that_does_not_end_with_the_samples_is_named(tmp_path):
    path = writers.write_nsx(tmp_path / "a.ns5", [(0, noise(90_000, 2))])
    writers.write_nsx(tmp_path / "a.ns2", [(0, COUNTS[:1000, :1])], {"ainp1": writers.MILLIVOLTS}, period=30)
    assert "the hand in a.ns2 runs from 0.0 to 1.0 s" in said(path, hand=("ainp1:0:1",))
    COUNTS.tofile(tmp_path / "b.bin")
    (tmp_path / "b.json").write_text(json.dumps({"rate_hz": 30_000, "channels": 4, "scale": 1, "behaviour": "b.npz"}))
    Behaviour(0.05, np.zeros((100, 1)), np.zeros((100, 1)), 0.1).save(tmp_path / "b.npz")
    assert "b.npz runs from 0.0 to 5.0 s" in said(tmp_path / "b.bin")


def test_an_nwb_series_is_compared_with_its_electrodes_and_units_with_their_index(tmp_path):
    path = writers.write_raw_nwb(tmp_path / "a.nwb", COUNTS, rate=30_000.0, conversion=1e-6)
    assert "3 columns but 4 electrodes" in said(writers.replace_dataset(path, "acquisition/raw/data", COUNTS[:, :3]))
    path = writers.add_units(tmp_path / "b.nwb", [ROWS / 100, ROWS / 100])
    assert "does not fit" in refusal(writers.replace_dataset(path, "units/spike_times", ROWS / 100))


def test_positions_and_features_of_different_lengths_are_refused_by_name(tmp_path):
    io.savemat(tmp_path / "a.mat", {"sbp": COUNTS, "pos": COUNTS[1:, :2], "bin_s": 0.05})
    assert "sbp has 4,096 rows, but pos has 4,095" in refusal(tmp_path / "a.mat")


def test_a_column_of_positions_that_is_empty_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("ch1,ch2,position\n1,2,\n3,4,\n")
    assert "found no positions" in said(tmp_path / "a.csv", bin_s=0.05)


def test_spikes_that_end_before_the_recording_are_named(tmp_path, capsys):
    path = writers.write_nev(tmp_path / "a.nev", 10 * ROWS, 1, 1)
    units.rates(path, np.arange(200), 0.05, False)
    assert "a.nev runs from 0.0 to 1.4 s" in capsys.readouterr().err

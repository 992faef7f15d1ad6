"""The formats that neo opens for us."""

import numpy as np

import file_writers as writers
from oracles import noise
from readings import assert_reads, refusal
from spikeband_clients.recordings.formats import open_recording

COUNTS = noise(4096, 3)
ROWS = np.arange(len(COUNTS))


def test_a_neuralynx_folder_keeps_its_gaps(tmp_path):
    numbers = ROWS + 700 * (ROWS >= 1024)
    writers.write_neuralynx(tmp_path, COUNTS, numbers)
    assert_reads(tmp_path, numbers, COUNTS * 0.25)
    assert_reads(tmp_path / "CSC2.ncs", numbers, COUNTS * 0.25)


def test_open_ephys_old_format_is_read_and_what_neo_fills_in_is_named(tmp_path):
    assert_reads(writers.write_old_open_ephys(tmp_path, COUNTS, ROWS), ROWS, COUNTS * 0.195)
    writers.write_old_open_ephys(tmp_path, COUNTS, ROWS + 1024 * (ROWS >= 2048))
    assert "gaps" in " ".join(open_recording(tmp_path).warnings)


def test_a_folder_stands_for_its_only_recording(tmp_path):
    path = writers.write_brainvision(tmp_path / "a.vhdr", COUNTS)
    assert_reads(tmp_path, ROWS, COUNTS * 0.5)
    writers.write_brainvision(tmp_path / "b.vhdr", COUNTS)
    assert "name one of a.vhdr, b.vhdr" in refusal(tmp_path)
    path.with_suffix(".eeg").unlink()
    assert "as BrainVision" in refusal(path)

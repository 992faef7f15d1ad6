import json
import os
from pathlib import Path, PureWindowsPath

import numpy as np
import psutil
import pytest

from oracles import SOUND
from spikeband import train
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.store.session.raw import RawRecorder
from spikeband.store.session.reader import read_only_uri

FORMAT = StreamFormat("neural", "broadband", 30_000, 1, "int16")


def test_raw_samples_and_decoder_files_are_synced(tmp_path, monkeypatch):
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (synced.add(os.fstat(file).st_ino), fsync(file)))
    recorder = RawRecorder(tmp_path / "raw")
    recorder.block(Block(FORMAT, 0, np.ones((5, 1), np.int16)), 0)
    assert recorder.close() == 0
    train(SOUND).save(tmp_path / "decoder.npz")
    assert {path.stat().st_ino for path in [*Path(tmp_path).rglob("*"), tmp_path]} <= synced


def test_noting_a_gap_does_not_write_the_earlier_ones_again(tmp_path):
    recorder, before = RawRecorder(tmp_path), psutil.Process().io_counters().write_chars
    for gap in range(1000):
        recorder.block(Block(FORMAT, 10 * gap, np.ones((5, 1), np.int16)), 0)
        recorder.flush()
    recorder.close()
    assert psutil.Process().io_counters().write_chars - before < 500_000  # rewriting takes 6 MB
    assert json.loads((tmp_path / "000-neural.json").read_text())["segments"] == [[5 * n, 10 * n] for n in range(1000)]


@pytest.mark.parametrize(
    ("path", "uri"), [(r"\\lab\data\day #1", "file:////lab/data/day%20%231"), (r"C:\day", "file:///C:/day")]
)
def test_a_windows_path_makes_a_uri_without_a_host(path, uri):
    assert read_only_uri(PureWindowsPath(path)) == f"{uri}?mode=ro"

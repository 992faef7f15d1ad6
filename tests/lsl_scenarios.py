"""The checks with the real liblsl, which test_lsl.py starts inside a private network namespace."""

import os
import socket
import sys
from pathlib import Path

import numpy as np

import playing_rigs
from bridged import Session, bridged
from oracles import noise
from rig import TIMEOUT_S, RunningServer, take, until
from rig_mocks import MICROVOLTS


def samples_in(pylsl, folder):
    session, updates = Session(noise(12_000, 4), 30_000, folder), []
    with bridged("lsl", stream="amplifier") as bridge:
        for run, table in zip(session.runs, session.tables, strict=True):
            info = pylsl.StreamInfo("amplifier", "EEG", 5, session.rate_hz, "float32", "serial-1")
            info.set_channel_units(["microvolts", "-6", "uV", "microvolts", "microvolts"])
            info.set_channel_types(["eeg"] * 4 + ["stim"])
            outlet = pylsl.StreamOutlet(info)
            assert outlet.wait_for_consumers(TIMEOUT_S)
            for first, rows in run:
                samples = np.column_stack([rows * MICROVOLTS, np.ones(len(rows))]).astype(np.float32)
                outlet.push_chunk(samples, 1000 + (first + len(rows) - 1) / session.rate_hz)
            updates += bridge.updates(len(table))
            del outlet
    session.check(updates)


def positions_out(pylsl, folder):
    with RunningServer(folder / "session") as server:
        feed, bins = server.feed("position"), iter(range(10**6))
        server.child("bridge", "lsl-out", "--name", "fingers", *server.flags("updates"))

        def move(position):
            server.send_rows([position], bin := next(bins), kind="hand")
            server.send_rows([[1.0]], bin)
            take(feed, 1)

        [info] = until(lambda: pylsl.resolve_byprop("name", "fingers", timeout=0.3), "the outlet, before any position")
        markers = pylsl.StreamInlet(until(lambda: pylsl.resolve_byprop("name", "fingers-events", timeout=3))[0])
        markers.open_stream(TIMEOUT_S)
        assert until(lambda: server.control.event("cue", 3) and markers.pull_sample(0.3)[0]) == ["cue 3"]
        inlet = pylsl.StreamInlet(info)
        inlet.open_stream(TIMEOUT_S)
        path = [[step / 8, 1 - step / 8] for step in range(1, 8)]
        for position in path:
            move(position)
        received = [until(lambda: (sample := inlet.pull_sample(1.0)[0]) != [0, 0] and sample) for _ in path]
        assert received == path


def first_day(pylsl, folder):
    info = pylsl.StreamInfo("amplifier", "EEG", 16, 30_000, "float32", "serial-1")
    info.set_channel_units("microvolts")
    outlet, began = pylsl.StreamOutlet(info), pylsl.local_clock()

    def send(first, counts):
        outlet.push_chunk(counts * np.float32(MICROVOLTS), began + (first + len(counts)) / 30_000)

    with playing_rigs.paced(send):
        assert playing_rigs.first_day("lsl", [], {}, folder)["hum_hz"] == 60


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "not in a private network namespace"
    assert Path(os.environ["LSLAPICFG"]).is_file()
    import pylsl

    globals()[sys.argv[1]](pylsl, Path(sys.argv[2]))

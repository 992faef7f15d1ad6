"""Days that use every kind of adaptation. `python tests/recorded_days.py FOLDER` records them for a new release."""

import shutil
import sys
import tempfile
from contextlib import ExitStack, chdir, suppress
from pathlib import Path

import numpy as np

from oracles import tuned_table
from rig import RunningServer, take
from spikeband import SpikebandError, TrainingSettings, train

CHANNELS = 16
TABLE = tuned_table(20_000, CHANNELS, noise_sd=1.0)
TRAINED = {
    "estimating": ("kalman", TrainingSettings(history_bins=1)),
    "integrating": ("kalman", TrainingSettings(position_mode="integrate", lag_bins=1)),
}
EXTERNAL = "external"


class Day:
    """Sends the table's rows to a real server, times `gain` and plus `offset`."""

    def __init__(self, stack, folder, decoders, settings):
        self.gain, self.offset, self.row = np.ones(CHANNELS), np.zeros(CHANNELS), 3000
        flags = [f"--set={each}" for each in ("answer_wait_s=0.1", *settings)]
        self._join(stack.enter_context(RunningServer(folder, flags)))
        self.ids = {name: self.control.load(path) for name, path in decoders.items()}

    def _join(self, server):
        self.server, self.control, self.bin = server, server.control, 0
        self.feed = server.feed("features")
        self.control.request("drive", name=EXTERNAL, seq=0, velocity=[0, 0])

    def bins(self, count, task=None, answer="velocity"):
        """With `task`, the share of assistance, each bin gets a target that lies ahead of the movement."""
        for length in [count] if task is None else [1] * count:
            rows = slice(self.row, self.row + length)
            self.server.send_rows(TABLE.position[rows], self.bin, kind="hand")
            self.server.send_rows(TABLE.features[rows] * self.gain + self.offset, self.bin)
            for _ in range(length):
                [update] = take(self.feed, 1)
                self.row, self.bin = self.row + 1, self.bin + 1
                if "awaits" in update and answer:
                    values = TABLE.position[self.row] - (0.5 if answer == "velocity" else 0)
                    self.control.request("drive", name=EXTERNAL, seq=update["seq"], **{answer: values})
            self.server.status_when(bins=update["seq"] + 1)
            if task is not None:
                ahead = TABLE.position[self.row + 6]
                self.control.request("task", state="reach", seq=update["seq"], target=ahead, radius=0.01, assist=task)

    def scaled(self, factor, count, channels=slice(None), **more):
        self.gain[channels] *= factor
        self.bins(count, **more)
        self.gain[channels] /= factor

    def level(self, factor):
        self.gain *= factor

    def drift(self, seed):
        self.offset = self.offset + np.random.default_rng(seed).normal(0, 1.2, CHANNELS)

    def use(self, source, after_bins=0):
        seq = self.control.status()["bins"] + after_bins
        self.control.request("use", source=self.ids.get(source, source), not_before_seq=seq)

    def request(self, op, **fields):
        with suppress(SpikebandError):
            self.control.request(op, **fields)

    def set(self, key, value):
        self.control.set({key: value})

    def restart_the_source(self):
        self.bin = 0

    def crash(self):
        self.control.note("before the crash")
        self.server.crash()
        self._join(self.server.resumed())
        self.bins(3)
        self.control.freeze(False)


def z_scoring(day):
    day.level(1.8)
    day.use("estimating")
    day.bins(500)
    day.drift(0)
    day.request("mask", channels=[3])
    day.bins(450)
    day.use("hand")
    day.bins(230)
    day.use("integrating", after_bins=4)
    day.set("output.gain", 1.5)
    day.bins(220)
    day.level(2.5)
    day.bins(70)
    day.request("accept")
    day.bins(260)
    day.crash()
    day.bins(260)


def baseline_and_recalibration(day):
    day.use("integrating")
    day.bins(130, task=0)
    day.drift(1)
    day.scaled(6, 40, channels=[5])
    day.bins(60, task=0.4)
    day.scaled(1.5, 3, task=0.4)
    day.request("freeze")
    day.bins(5)
    day.request("freeze", frozen=False)
    day.set("output.smoothing_s", 0.1)
    day.bins(220)
    day.level(2.2)
    day.bins(70)
    day.request("accept")
    day.restart_the_source()
    day.bins(120, task=0)


def external_decoder(day):
    day.bins(20)
    day.use(EXTERNAL)
    day.bins(3, task=0.5, answer=None)
    day.bins(130)
    day.scaled(0.001, 25)
    day.set("output.gain", 2)
    day.bins(20, answer="position")
    day.use("estimating")
    day.bins(40)
    day.scaled(3, 2)
    day.restart_the_source()
    day.scaled(3, 2)
    day.use(EXTERNAL)
    day.scaled(1.6, 90)
    day.use("estimating")
    day.bins(30)
    day.use(EXTERNAL)
    day.crash()
    day.scaled(0.1, 30)


DAYS = {
    "z-scoring": (z_scoring, ["adapt.align=true"]),
    "recalibration": (
        baseline_and_recalibration,
        [
            "adapt.baseline_half_life_s=10",
            "adapt.recalibration_half_life_s=30",
            "adapt.recalibration_every_s=2",
            "adapt.artefact_sd=3",
        ],
    ),
    "external": (external_decoder, []),
}


def record(session, plan, settings):
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), ExitStack() as stack:
        decoders = {name: Path(scratch, f"{name}.npz") for name in TRAINED}
        for name, path in decoders.items():
            train(TABLE.rows(slice(3000)), *TRAINED[name]).save(path)
        day = Day(stack, Path("session"), decoders, settings)
        plan(day)
        day.server.stop()
        shutil.copytree(day.server.session, session)


if __name__ == "__main__":
    for name, (plan, settings) in DAYS.items():
        record(Path(sys.argv[1], f"{name}-session").absolute(), plan, settings)

"""Plug-ins that go wrong, and a rig and a reader that do not."""

import time

import numpy as np

from spikeband.plugins import DecoderPlugin, FeaturePlugin, Section
from spikeband_clients.plugins import Chunk, ReaderPlugin, Samples, TaskPlugin, numbered_columns


class Moody(DecoderPlugin):
    """It counts its bins, and misbehaves when a feature is at one of three levels."""

    def fit(self, data, settings):
        print("training")
        return {"speed": np.array(0.001)}

    def step(self, arrays, inputs, position, state):
        if inputs[0] > 2.5:
            raise RuntimeError("out of memory")
        if inputs[1] > 2.5:
            time.sleep(1000)
        return [np.nan if inputs[2] > 2.5 else arrays["speed"] * (state or 0), 0], (state or 0) + 1


class Unseeded(Moody):
    def step(self, arrays, inputs, position, state):
        return np.random.default_rng().normal(size=2), None


class Jumpy(Moody):
    """It fails in a bin now and then, and never hangs."""

    def step(self, arrays, inputs, position, state):
        assert inputs[0] < 1.5
        return inputs[:2] / 10, None


class Fussy(FeaturePlugin):
    def compute(self, microvolts, rate_hz, settings):
        assert microvolts.max() < 100, "too large"
        return microvolts.mean(axis=0)


class Careless(TaskPlugin):
    def trial(self, screen):
        screen.show("go")
        return {"outcome": 1 / 0}


class RampSettings(Section):
    level: float = 1.0


def ramp(request):
    columns = numbered_columns(30_000, 2)
    for first in range(0, 10**9, 1500):
        time.sleep(0.05)
        yield Chunk(columns, first, np.full((1500, 2), request.own_settings.level, np.float32))


class Ramp(ReaderPlugin):
    def recognises(self, path):
        return path.suffix == ".ramp"

    def read(self, path, settings):
        return Samples(np.fromfile(path, np.int16).reshape(-1, 3), 30_000, settings.level)

"""The artefacts of electrical stimulation, as an array would pick them up."""

import math

import numpy as np

from spikeband_clients.simulation.neurons import RATE_HZ

PHASE_S = 0.0002  # of each half of a pulse
TAIL_SHARE, TAIL_S = 0.1, 0.0003  # what is left on the electrode afterwards, and its time constant


class Stimulator:
    """Biphasic pulses. Each channel gets from half to one and a half times their size."""

    def __init__(self, rate_hz: float, size_uv: float, channels: int, rng: np.random.Generator) -> None:
        self._period = RATE_HZ / rate_hz
        self._sizes = (size_uv * rng.uniform(0.5, 1.5, channels)).astype(np.float32)
        phase, tail = round(PHASE_S * RATE_HZ), np.arange(round(10 * TAIL_S * RATE_HZ)) / RATE_HZ
        self._shape = np.concatenate([np.ones(phase), -np.ones(phase), -TAIL_SHARE * np.exp(-tail / TAIL_S)])

    def add_to(self, microvolts: np.ndarray, first_sample: int) -> None:
        end = first_sample + len(microvolts)
        for pulse in range(
            max(1, math.floor((first_sample - len(self._shape)) / self._period)), math.ceil(end / self._period)
        ):
            onset = round(pulse * self._period)
            start, stop = max(onset, first_sample), min(onset + len(self._shape), end)
            if start < stop:
                microvolts[start - first_sample : stop - first_sample] += np.outer(
                    self._shape[start - onset : stop - onset], self._sizes
                )

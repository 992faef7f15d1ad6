"""The last step before the screen: a velocity's gain and smoothing."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spikeband.decoders.stored import Stored, keys
from spikeband_kernels.output_filter import VelocityFilter


def kept_share(smoothing_s: float, bin_s: float) -> float:
    """What a bin keeps of the one before, in exponential smoothing with this time constant."""
    return math.exp(-bin_s / smoothing_s) if smoothing_s else 0.0


@dataclass(frozen=True)
class OutputFilter(Stored):
    KEYS = keys("gain", "smoothing_s", "knee", "correction")
    gain: float = 1.0
    smoothing_s: float = 0.0
    knee: float = 0.0  # a speed, before the gain. Slower movement is damped, which helps to hold
    correction: np.ndarray | None = None  # (fingers, 2 · fingers + 1): from velocity, position and 1 to velocity

    def start(self, velocity: Sequence[float], bin_s: float) -> VelocityFilter:
        linear = self._linear(len(velocity))
        return VelocityFilter(linear, kept_share(self.smoothing_s, bin_s), self.gain, self.knee, velocity)

    def less(self, bias: Sequence[float]) -> "OutputFilter":
        """One whose fast velocities are lower by so much. Slow ones are damped after that, so a hold stays steady."""
        linear = self._linear(len(bias)).copy()
        linear[:, -1] -= np.divide(bias, self.gain)
        return dataclasses.replace(self, correction=linear)

    def _linear(self, fingers: int) -> np.ndarray:
        return np.eye(fingers, 2 * fingers + 1) if self.correction is None else self.correction

    def undone(self, velocity: np.ndarray, bin_s: float) -> np.ndarray:
        """What went in, for these (bins, fingers) to come out. It must have no knee and no correction."""
        kept, before = kept_share(self.smoothing_s, bin_s), np.vstack([velocity[:1], velocity[:-1]])
        return (velocity - kept * before) / (1 - kept) / self.gain

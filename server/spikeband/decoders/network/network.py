"""A small network over recent bins (after Willsey et al. 2022), stored as plain arrays."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from spikeband.decoders.stored import Stored, keys
from spikeband_kernels.network import NetworkStepper


@dataclass(frozen=True)
class Network(Stored):
    """Each channel's history is averaged over a few spans, and two ReLU layers read those averages."""

    KEYS = keys("span_ends", "first", "second", "last", "pull", "position_tuning", "label_speed", "user")
    kind: ClassVar[str] = "network"
    span_ends: np.ndarray  # in bins back from the newest
    first: np.ndarray  # float32 weights, each with its bias as the last row
    second: np.ndarray
    last: np.ndarray  # to the positions, and the velocities per bin
    pull: float  # how far a bin draws the integrated position toward the network's own
    position_tuning: np.ndarray  # (channels, fingers + 1): the scores at a position, and at 0
    # To go on from it on another day. As in the Kalman filter, but None in format 1:
    label_speed: float | None = None
    user: np.ndarray | None = None

    @property
    def integrates(self) -> bool:
        return self.pull == 0

    def expected(self, position: np.ndarray) -> np.ndarray:
        return self.position_tuning @ np.append(position, 1)

    def without(self, active_inputs: np.ndarray) -> Self:
        """A masked channel reads as its mean, which training has prepared the network for."""
        return self

    def start(
        self, inputs: np.ndarray, position: np.ndarray, velocity: np.ndarray, bounds: tuple[float, float], bin_s: float
    ) -> NetworkStepper:
        return NetworkStepper(
            inputs, self.span_ends, self.first, self.second, self.last, position, self.pull, *bounds, bin_s
        )

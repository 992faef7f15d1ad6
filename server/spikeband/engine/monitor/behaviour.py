"""What the use of a pointer does to the features' means. In free use that must not be taken for drift."""

from typing import NamedTuple, Self

import numpy as np


class Behaviour(NamedTuple):
    """Each is a mean over time, of one window or of several."""

    position: np.ndarray
    movement: np.ndarray  # the squared speed
    surplus: np.ndarray  # the features' distance from their window's means, times that

    @classmethod
    def of(cls, positions: np.ndarray, segment_means: np.ndarray) -> Self:
        """From a window's (bins, fingers) and (segments, features)."""
        by_segment = positions.reshape(len(segment_means), -1, positions.shape[1])
        movement = ((by_segment[:, -1] - np.vstack([positions[:1], by_segment[:-1, -1]])) ** 2).sum(axis=1)
        surplus = movement @ (segment_means - segment_means.mean(axis=0)) / len(movement)
        return cls(positions.mean(axis=0), movement.mean(), surplus)

    def toward(self, new: "Behaviour", share: float) -> "Behaviour":
        return Behaviour(*(own + share * (other - own) for own, other in zip(self, new, strict=True)))

    @property
    def of_moving(self) -> np.ndarray:
        """By how much the means are higher while the cursor moves. Nobody tries to click then."""
        return self.surplus / max(float(self.movement), 1e-300)

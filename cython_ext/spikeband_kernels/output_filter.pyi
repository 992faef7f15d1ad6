from collections.abc import Sequence

import numpy as np

class VelocityFilter:
    """Corrects, smooths and scales a velocity, and damps it while it is slow.

    s = kept · s + (1 − kept) · linear @ [velocity, position, 1]
    out = gain · s · |s|² / (|s|² + knee²)
    """

    def __init__(self, linear: np.ndarray, kept: float, gain: float, knee: float, velocity: Sequence[float]) -> None:
        """`velocity` is what the screen showed last."""

    def __call__(self, velocity: list[float], position: list[float]) -> list[float]: ...

class OutputStep:
    """The arithmetic of the output: the operator's gain and smoothing, and the bounds."""

    position: list[float] | None
    velocity: list[float] | None
    filter: VelocityFilter | None
    kept: float
    """What a position that is not the sum of velocities keeps of the one before. It has no gain."""
    low: float
    high: float
    bin_s: float

    def follow(self, position: list[float] | None, velocity: list[float] | None, integrates: bool) -> None:
        """Move from `self.position` as a source intends. Either argument may be None, and follows from the other."""

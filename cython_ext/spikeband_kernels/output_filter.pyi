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

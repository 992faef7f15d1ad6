"""Whether positions are fingers, from 0 to 1, where neither the file nor the user says."""

from collections.abc import Iterable

import numpy as np

MARGIN = 0.25  # a finger further outside 0 to 1 than this is a fault of its sensor
NEAR = 0.05
LEAST_SPREAD = 0.12  # of fingers that go beyond their range more than by a glitch. Reaches in metres have less


def is_stray(position: np.ndarray, margin: float = MARGIN) -> np.ndarray:
    return (np.abs(position - 0.5) > 0.5 + margin).any(axis=1)


def look_like_fingers(pieces: Iterable[np.ndarray], are_named_so: bool = False) -> bool:
    """From pieces of (bins, fingers)."""
    known, beyond, sums = 0, np.zeros(3), np.zeros((2, 1))
    for piece in pieces:
        piece = piece[np.isfinite(piece).all(axis=1)]
        known, beyond = (
            known + len(piece),
            beyond + np.array([is_stray(piece, each).sum() for each in (1e-6, NEAR, MARGIN)]),
        )
        near = np.clip(piece, -MARGIN, 1 + MARGIN)
        sums = sums + np.array([near.sum(axis=0), (near**2).sum(axis=0)])
    (outside, far, strays), (mean, squares) = beyond / max(known, 1), sums / max(known, 1)
    if are_named_so:
        return bool(strays <= 0.1)
    is_centred = np.abs(mean - 0.5).max() < 0.25
    is_wide = (squares - mean**2).max() >= LEAST_SPREAD**2
    return bool(outside <= 0.01 or (strays <= 0.1 and (is_centred or (is_wide and far <= 0.1))))

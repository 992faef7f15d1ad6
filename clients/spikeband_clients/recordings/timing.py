"""Gaps, from the time stamps of a recording's samples."""

import mmap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError

PIECE = 1 << 15
LEAST_STEP = 0.2  # of a period: the levels on the two sides of a gap are further apart than this
SIDE = 16  # how many stamps on each side of a step tell a gap from jitter


def runs(stamps: Any, period: float, length: int | None = None) -> Iterator[tuple[int, int, int]]:
    """Sample number, row and length of each unbroken run. The stamps are read in pieces.

    Each step is judged alone, so a clock that runs slightly fast or slow makes no gaps. A step
    that is too long is a gap, unless the stamps after it make up for it. A clock that is set back
    makes a gap of one sample. Rows beyond the last stamp, up to `length`, follow on without one.
    """
    number = row = 0
    for start in range(0, len(stamps) - 1, PIECE):
        before = min(start, SIDE)
        piece = np.asarray(stamps[start - before : start + PIECE + SIDE + 1])
        piece = piece.astype(np.int64 if piece.dtype.kind in "iu" else np.float64)
        release(stamps)
        if not np.isfinite(piece).all():
            raise SpikebandError(f"a time stamp after row {start - before:,} is not a number")
        lateness = (piece - piece[0]) / period - np.arange(len(piece))
        steps = np.diff(lateness)
        suspects = np.flatnonzero(np.abs(steps[before : before + PIECE]) > LEAST_STEP) + before
        # Jitter moves one stamp, and the next ones are back in place; a loss moves all that follow.
        earlier = lateness.take(suspects[:, None] - np.arange(SIDE), mode="clip")
        later = lateness.take(suspects[:, None] + 1 + np.arange(SIDE), mode="clip")
        is_late = later.min(axis=1) > earlier.max(axis=1) + LEAST_STEP
        is_set_back = later.max(axis=1) < earlier.min(axis=1) - 1
        for each in np.flatnonzero(is_late | is_set_back):
            at = int(suspects[each])
            if lost := 1 if is_set_back[each] else _lost(steps, at, earlier[each], later[each]):
                end = start - before + at + 1
                yield number, row, end - row
                number, row = number + end - row + lost, end
    yield number, row, (len(stamps) if length is None else length) - row


def _lost(steps: np.ndarray, at: int, earlier: np.ndarray, later: np.ndarray) -> int:
    """`earlier` and `later` are the lateness on either side of the step, nearest first."""
    nearby = np.delete(steps[max(0, at - SIDE) : at + SIDE + 1], min(at, SIDE))
    is_calm = len(nearby) == 0 or np.median(np.abs(nearby)) < 0.1
    low, high = (earlier.min() + earlier.max()) / 2, (later.min() + later.max()) / 2
    if is_calm or max(np.ptp(earlier), np.ptp(later)) > 1:
        return round(steps[at])
    # The stamps jitter, so the step itself may be off by one; the levels on either side are not.
    return round(high - low)


def period_of(stamps: Any) -> tuple[float, np.ndarray]:
    """The mean of the first steps that are no gaps, and those steps."""
    first = np.asarray(stamps[:PIECE], float)
    steps = np.diff(first)
    if not len(steps) or not (usual := np.quantile(steps, 0.5, method="lower")) > 0:
        raise SpikebandError("the time stamps must be numbers that rise from row to row")
    rough = steps[np.abs(steps - usual) < usual / 2].mean()
    steps = np.concatenate([steps[row : row + length - 1] for _, row, length in runs(first, rough)])
    return float(steps.mean()), steps


def rate_of(stamps: Any) -> float:
    """A whole number of samples a second, unless the stamps are exact enough to rule that out."""
    period, steps = period_of(stamps)
    is_whole = abs(round(1 / period) * period - 1) <= 4 * steps.std() / steps.sum() + 1e-7
    return float(round(1 / period)) if is_whole else round(1 / period, 4)


def bin_length(stamps: np.ndarray) -> float:
    """Bins are whole milliseconds, or a whole number a second, far more often than nearly so."""
    period, steps = period_of(stamps)
    doubt = min(0.05, 1e-3 + 4 * steps.std() / np.sqrt(len(steps)) / period)
    simple = [each for each in (round(period, 3), 1 / max(1, round(1 / period))) if abs(each / period - 1) < doubt]
    if not simple:
        return float(f"{period:.6g}")
    # A lab's loop of 32 ms runs nearly 31 times a second; only exact stamps can choose the second.
    return simple[-1] if abs(simple[-1] / period - 1) < 1e-4 < abs(simple[0] / period - 1) else simple[0]


def numbers_of(stamps: np.ndarray, period: float) -> np.ndarray:
    """The number of each row, from 0."""
    return np.concatenate([first + np.arange(length) for first, _, length in runs(stamps, period)])


class Lazy:
    """Stamps that are read only when sliced."""

    def __init__(self, length: int, read: Callable[[int, int], np.ndarray]) -> None:
        self._length, self._read = length, read

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._read(*rows.indices(self._length)[:2])


def release(array: Any) -> None:
    """Give back the pages that reading a memory-mapped array has touched."""
    while isinstance(array, np.ndarray):
        array = array.base
    if isinstance(array, mmap.mmap) and not array.closed and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)


def mapped_npy(path: Path) -> np.ndarray | None:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError):
        return None

"""Gaps, from the time stamps of a recording's samples."""

import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

PIECE = 1 << 15


def runs(stamps: Any, period: float, length: int | None = None, jitter: float = 0.5) -> Iterator[tuple[int, int, int]]:
    """Sample number, row and length of each unbroken run. The stamps are read in pieces.

    Each step is judged alone, so a clock that runs slightly fast or slow makes no gaps. A step
    more than `jitter` periods too long is a gap, unless the stamps after it make up for it.
    Rows beyond the last stamp, up to `length`, follow on without one.
    """
    number = row = 0
    for start in range(0, len(stamps) - 1, PIECE):
        before = min(start, 8)
        piece = np.asarray(stamps[start - before : start + PIECE + 9])
        piece = piece.astype(np.int64) if piece.dtype.kind in "iu" else piece
        lateness = (piece - piece[0]) / period - np.arange(len(piece))
        release(stamps)
        steps = np.diff(lateness)
        for at in np.flatnonzero(steps[before : before + PIECE] > jitter) + before:
            # Jitter moves one stamp, and the next ones are back in place; a loss moves all that follow.
            earlier, later = lateness[max(0, at - 7) : at + 1], lateness[at + 1 : at + 9]
            if later.min() > earlier.max() and (lost := _lost(steps, int(at), earlier, later)):
                end = start - before + int(at) + 1
                yield number, row, end - row
                number, row = number + end - row + lost, end
    yield number, row, (len(stamps) if length is None else length) - row


def _lost(steps: np.ndarray, at: int, earlier: np.ndarray, later: np.ndarray) -> int:
    nearby = np.delete(steps[max(0, at - 7) : at + 8], min(at, 7))
    if len(nearby) == 0 or np.median(np.abs(nearby)) < 0.1:
        return round(steps[at])
    # The stamps jitter, so the step itself may be off by one; the levels on either side are not.
    return round(float(np.median(later) - np.median(earlier)))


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

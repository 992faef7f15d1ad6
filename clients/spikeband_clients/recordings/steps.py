"""What a step in a clock means, for all formats: lost samples, jitter, a repeated sample or a clock that was set back.

A step is how many sample periods later a row is stamped than the row before it leads one to expect.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

NEAR = 15  # so many steps later, a clock that only jitters has been back where it was
LEAST_RETURNS = 3  # with so many, the clock jitters throughout
REACH = 8  # and then a step of up to so many usual ones is jitter too
MANY = 10  # more steps of one kind than this are a habit of the clock
OUT_OF_ORDER = "are not all in order; the samples are read in the order in which they are stored"
Say = Callable[[str], None]  # takes what is wrong with the stamps, as the end of a sentence about them


class Step(NamedTuple):
    row: int
    periods: float


class Run(NamedTuple):
    """Rows with no gap among them."""

    first_sample: int
    row: int
    length: int


def unsaid(_: str) -> None:
    """For stamps that are only tried out."""


def saying(name: object, warnings: list[str]) -> Say:
    return lambda what: warnings.append(f"the time stamps of {name} {what}")


def settled(steps: Iterable[Step], length: int, say: Say) -> list[Run]:
    """The runs of so many rows, numbered from 0."""
    rows, sizes = np.array([each for each in steps if 0 < each.row < length], float).reshape(-1, 2).T
    packets = np.diff(rows, prepend=0)  # the length of what lies before each step
    is_jitter = _is_jitter(sizes)
    is_overtaken = is_jitter & (sizes < -packets - 0.5)  # stamped before the packet that it follows
    if is_jitter.sum() <= MANY:
        is_jitter &= ~is_overtaken
    elif is_overtaken.any():
        say(OUT_OF_ORDER)
    if (np.abs(sizes[is_jitter]) > 0.5).any():
        most = np.abs(sizes[is_jitter]).max()
        say(
            f"jitter by up to {most:.0f} samples, which is not taken for gaps; a loss of about that size would not show"
        )
        sizes = _without_jitter(sizes, is_jitter, packets)
    is_repeat = ~is_jitter & (np.abs(sizes + 1) < 0.05)
    is_set_back = ~is_jitter & (sizes < -1.5)
    if is_repeat.any():
        say(f"repeat {_where(rows[is_repeat])}; of two samples with one stamp, the first is left out")
    if is_set_back.any():
        say(f"are set back {_where(rows[is_set_back])}; the samples are read as stored, with a gap of one there")
    lost = np.where(is_set_back, 1, np.rint(sizes).clip(0) * ~is_jitter)
    if np.count_nonzero(lost) > max(MANY, length / 20):
        say(f"make {np.count_nonzero(lost):,} gaps in {length:,} samples. Is the clock too coarse for them?")

    runs, number, row = [], 0, 0
    for at in np.flatnonzero(is_repeat | (lost > 0)):
        count = int(rows[at]) - row - int(is_repeat[at])
        runs.append(Run(number, row, count))
        number, row = number + count + int(lost[at]), int(rows[at])
    return [each for each in runs if each.length] + [Run(number, row, length - row)]


def _where(rows: np.ndarray) -> str:
    first = f"at sample {int(rows[0]):,}"
    return first if len(rows) == 1 else f"in {len(rows):,} places, first {first}"


def _is_jitter(sizes: np.ndarray) -> np.ndarray:
    """Lost samples make all later stamps late. Jitter is soon taken back."""
    levels = np.cumsum(sizes)
    remains, lags = np.abs(sizes) / 4, np.zeros(len(sizes), int)  # the least that is left of each step, and when
    for lag in range(1, min(NEAR + 1, len(sizes))):
        left = np.abs(levels[lag:] - levels[:-lag] + sizes[:-lag])
        is_less = np.flatnonzero(left < remains[:-lag] - 0.1)
        remains[is_less], lags[is_less] = left[is_less], lag
    has_returned, places = (lags > 0) & (np.abs(sizes) > 0.5), np.arange(len(sizes))
    is_jitter = places <= np.maximum.accumulate(np.where(has_returned, places + lags, -1))
    if has_returned.sum() >= LEAST_RETURNS:
        is_jitter |= np.abs(sizes) <= REACH * np.median(np.abs(sizes[has_returned]))
    return is_jitter


def _without_jitter(sizes: np.ndarray, is_jitter: np.ndarray, packets: np.ndarray) -> np.ndarray:
    """Each true step, from the usual lateness on its two sides. One that may be of whole packets is."""
    levels, true = np.cumsum([0, *sizes]), np.flatnonzero(~is_jitter)
    packet, sizes = np.median(packets), sizes.copy()
    sides = np.split(levels, true + 1)
    for at, (before, after) in zip(true, pairwise(sides), strict=True):
        before, after = before[-NEAR:], after[:NEAR]
        size = np.median(after) - np.median(before)
        whole = packet * round(size / packet)
        doubt = max(before.std(), after.std())
        sizes[at] = whole if whole and abs(size - whole) < 2 * doubt else size
    return sizes

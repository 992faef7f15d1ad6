"""Each signal's clock, for all formats: its rate and its gaps, from its time stamps."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError

PIECE = 1 << 15
LEAST_STEP = 0.2  # of a period: the levels on the two sides of a gap are further apart than this
SIDE, MOST_SIDE = 15, 4095  # how many stamps on each side of a step tell a gap from jitter


def _extremes(values: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of the `side` values that end at each place, and so up to `side` − 1 beyond the last."""
    from scipy import ndimage  # which takes longer to load than most files take to open

    padded = np.pad(values, (0, side), "edge")
    return tuple(
        each(padded, side, mode="nearest", origin=side // 2)
        for each in (ndimage.minimum_filter1d, ndimage.maximum_filter1d)
    )


def runs(stamps: Any, period: float, length: int | None = None) -> Iterator[tuple[int, int, int]]:
    """Sample number, row and length of each unbroken run. The stamps are read in pieces.

    Each step is judged alone, so a clock that runs slightly fast or slow makes no gaps. A step
    that is too long is a gap, unless the stamps after it make up for it. A clock that is set back
    makes a gap of one sample. Rows beyond the last stamp, up to `length`, follow on without one.
    """
    number = row = 0
    for start in range(0, len(stamps) - 1, PIECE):
        before = min(start, MOST_SIDE)
        stored = np.asarray(stamps[start - before : start + PIECE + MOST_SIDE + 1])
        piece = stored.astype(np.int64 if stored.dtype.kind in "iu" else np.float64)
        if not np.isfinite(piece).all():
            raise SpikebandError(f"a time stamp after row {start - before:,} is not a number")
        lateness = (piece - piece[0]) / period - np.arange(len(piece))
        steps, is_coarse = np.diff(lateness), _is_coarse(stored, period)
        suspects = np.flatnonzero(np.abs(steps[before : before + PIECE]) > LEAST_STEP) + before
        if not len(suspects):
            continue
        # Coarse stamps stand still and then jump, so each side must span two such stairs.
        stair = np.diff(np.flatnonzero(np.diff(piece))).max(initial=1) if is_coarse else 1
        side = min(max(SIDE, 2 * stair) | 1, MOST_SIDE)
        # Jitter moves one stamp, and the next ones are back in place; a loss moves all that follow.
        low, high = _extremes(lateness, side)
        earlier_low, earlier_high, later_low, later_high = (
            low[suspects],
            high[suspects],
            low[suspects + side],
            high[suspects + side],
        )
        is_late = later_low > earlier_high + LEAST_STEP
        is_set_back = later_high < earlier_low - 1
        if is_coarse:  # near the ends one side may show only part of a stair
            is_inside = (suspects >= side) & (suspects < len(piece) - side)
            is_late &= is_inside | (steps[suspects] > 2 * side)
            is_set_back &= is_inside | (steps[suspects] < -2 * side)
        for each in np.flatnonzero(is_late | is_set_back):
            at = int(suspects[each])
            nearby = np.delete(steps[max(0, at - SIDE) : at + SIDE + 1], min(at, SIDE))
            is_calm = len(nearby) == 0 or np.median(np.abs(nearby)) < 0.1
            widest = max(earlier_high[each] - earlier_low[each], later_high[each] - later_low[each])
            # Where the stamps jitter, the step itself may be off by one; the levels on either side are not.
            rise = (later_low[each] + later_high[each] - earlier_low[each] - earlier_high[each]) / 2
            if (
                lost := 1
                if is_set_back[each]
                else round(steps[at] if (is_calm or widest > 1) and not is_coarse else rise)
            ):
                end = start - before + at + 1
                yield number, row, end - row
                number, row = number + end - row + lost, end
    yield number, row, (len(stamps) if length is None else length) - row


def chunked_runs(stamps: Any, points: int, rate_hz: float, length: int) -> Iterator[tuple[int, int, int]]:
    """`runs`, for samples that come in chunks of so many, each with one stamp."""
    found, end = list(runs(stamps, points / rate_hz)), 0
    for _, chunk, chunks in found:
        lost = round(float(np.diff(stamps[chunk - 1 : chunk + 1])[0]) * rate_hz) - points if chunk else 0
        first = end + (max(lost, 1) if chunk else 0)
        count = length - chunk * points if chunk == found[-1][1] else chunks * points
        yield first, chunk * points, count
        end = first + count


def _is_coarse(stamps: np.ndarray, period: float) -> bool:
    """Whether they were stored or printed with too few digits to tell one sample from the next, or in blocks."""
    is_rounded = stamps.dtype.kind == "f" and np.spacing(np.abs(stamps).max()) > 0.25 * period
    return bool(is_rounded or (stamps[1:] == stamps[:-1]).mean() > 0.02)


def period_of(stamps: Any) -> tuple[float, float, int]:
    """From the first steps that are no gaps: their mean, their standard deviation and their number."""
    stored = np.asarray(stamps[:PIECE])
    first = (stored - stored[:1]).astype(float) if stored.dtype.kind != "u" else stored.astype(float) - float(stored[0])
    steps = np.diff(first)
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) else 0
    if is_coarse := len(steps) > 0 and _is_coarse(stored, usual or np.inf):
        rises = np.flatnonzero(steps) + 1
        lag = max(1, min(64, len(rises) // 4))
        usual = (
            np.median((first[rises[lag:]] - first[rises[:-lag]]) / (rises[lag:] - rises[:-lag]))
            if len(rises) > 1
            else 0
        )
    if not usual > 0:
        raise SpikebandError("the time stamps must be numbers that rise from row to row")
    rough = usual if is_coarse else steps[np.abs(steps - usual) < usual / 2].mean()
    spans = [(row, row + length - 1) for _, row, length in runs(stored, rough)]
    if is_coarse:  # from rise to rise, so that no part of a stair counts
        spans = [(own[0], own[-1]) for a, b in spans if len(own := rises[(a < rises) & (rises <= b)])]
    steps = np.concatenate([steps[a:b] for a, b in spans])
    return (float(steps.mean()), min(float(steps.std()), rough), len(steps)) if len(steps) else (float(rough), 0.0, 1)


def rate_of(stamps: Any) -> float:
    """A whole number of samples a second, unless the stamps are exact enough to rule that out."""
    period, spread, count = period_of(stamps)
    doubt = 4 * spread / (count * period) + 1e-7
    rates = (round(1 / period, digits) for digits in range(-3, 1))
    return next((float(each) for each in rates if abs(each * period - 1) <= doubt), round(1 / period, 4))


def bin_length(stamps: np.ndarray) -> float:
    """Bins are whole milliseconds, or a whole number a second, far more often than nearly so."""
    period, spread, count = period_of(stamps)
    doubt = min(0.05, 1e-3 + 4 * spread / np.sqrt(count) / period)
    simple = [each for each in (round(period, 3), 1 / max(1, round(1 / period))) if abs(each / period - 1) < doubt]
    if not simple:
        return float(f"{period:.6g}")
    # A lab's loop of 32 ms runs nearly 31 times a second; only exact stamps can choose the second.
    return simple[-1] if abs(simple[-1] / period - 1) < 1e-4 < abs(simple[0] / period - 1) else simple[0]


def numbers_of(stamps: np.ndarray, period: float) -> np.ndarray:
    """The number of each row, from 0."""
    return np.concatenate([first + np.arange(length) for first, _, length in runs(stamps, period)])


def clock_of(
    stamps: Any, stretches: Sequence[tuple[int, int, int]], rate_hz: float
) -> Callable[[np.ndarray], np.ndarray]:
    """From times on the stamps' clock to those of the sample numbers, which know nothing of its drift."""
    step = max(1, round(rate_hz))
    knots = [
        (first + at, row + at)
        for first, row, length in stretches
        for at in sorted({*range(0, length, step if rate_hz > 1000 else 1), length - 1})
    ]
    numbers, rows = np.array(knots).T
    theirs = (
        np.array([stamps[row : row + 1][0] for row in rows], float)
        if rate_hz > 1000
        else np.asarray(stamps[:], float)[rows]
    )
    ahead = numbers / rate_hz - theirs
    is_rising = theirs >= np.maximum.accumulate(theirs)
    return lambda times: times + np.interp(times, theirs[is_rising], ahead[is_rising])


class Lazy:
    """Stamps that are read only when sliced."""

    def __init__(self, length: int, read: Callable[[int, int], np.ndarray]) -> None:
        self._length, self.read = length, read

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.read(*rows.indices(self._length)[:2])

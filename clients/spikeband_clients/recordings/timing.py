"""Each signal's clock, for all formats: its rate and its gaps, from its time stamps."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings.steps import OUT_OF_ORDER, Run, Say, Step, settled, unsaid

PIECE = 1 << 15
LEAST_STEP = 0.2  # of a period: the levels on the two sides of a gap are further apart than this
WINDOWS_TICK_S = 1 / 64
SIDE, MOST_SIDE = 15, 4095  # how many stamps on each side of a step tell a gap from jitter


def _extremes(values: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of the `side` values that end at each place, and so up to `side` − 1 beyond the last."""
    from scipy import ndimage  # which takes longer to load than most files take to open

    padded = np.pad(values, (0, side), "edge")
    return tuple(
        each(padded, side, mode="nearest", origin=side // 2)
        for each in (ndimage.minimum_filter1d, ndimage.maximum_filter1d)
    )


def runs(stamps: Any, period: float, length: int | None = None, say: Say = unsaid) -> list[Run]:
    """The unbroken runs of rows with a stamp each. Rows beyond the last stamp, up to `length`, follow on."""
    return settled(lasting_steps(stamps, period, say), len(stamps) if length is None else length, say)


def lasting_steps(stamps: Any, period: float, say: Say) -> Iterator[Step]:
    """Those that the next stamps do not make up for. The stamps are read in pieces.

    Each step is judged alone, so a clock that runs slightly fast or slow has none.
    """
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
        earlier_low, earlier_high = low[suspects], high[suspects]
        later_low, later_high = low[suspects + side], high[suspects + side]
        is_late = later_low > earlier_high + LEAST_STEP
        is_early = later_high < earlier_low - (1 if is_coarse else LEAST_STEP)
        is_lasting = is_late | is_early
        if is_coarse:  # near the ends one side may show only part of a stair
            is_inside = (suspects >= side) & (suspects < len(piece) - side)
            is_lasting &= is_inside | (np.abs(steps[suspects]) > 2 * side)
        else:  # a repeated stamp lasts even beside a gap, which hides it from the levels
            around = lateness[np.minimum(suspects + SIDE, len(steps))] - lateness[np.maximum(suspects - SIDE, 0)]
            is_lasting |= (np.abs(steps[suspects] + 1) < 0.05) & (np.abs(around) > 0.5) & _is_calm(steps, suspects)
        if (steps[suspects[~is_lasting]] < -1.5).any():
            say(OUT_OF_ORDER)
        # Where the stamps jitter, the step itself may be off by one; the levels on either side are not.
        rises = (later_low + later_high - earlier_low - earlier_high) / 2
        is_wide = np.maximum(earlier_high - earlier_low, later_high - later_low) > 1
        at, rises, is_wide = suspects[is_lasting], rises[is_lasting], is_wide[is_lasting]
        sizes = np.where((_is_calm(steps, at) | is_wide) & (not is_coarse), steps[at], rises)
        yield from map(Step, (start - before + at + 1).tolist(), sizes.tolist())


def _is_calm(steps: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Whether most of the steps around each of these are next to nothing."""
    rough = np.cumsum(np.r_[0, np.abs(steps) >= 0.1])
    low, high = np.maximum(at - SIDE, 0), np.minimum(at + SIDE + 1, len(steps))
    return 2 * (rough[high] - rough[low] - 1) <= high - low - 1


def chunked_runs(stamps: Any, points: int, rate_hz: float, length: int, say: Say) -> list[Run]:
    """`runs`, for samples that come in chunks of so many, each with one stamp."""
    found = runs(stamps, points / rate_hz, say=say)
    placed = [Run(0, found[0].row * points, found[0].length * points)]
    for before, run in pairwise(found):
        earlier, later = stamps[before.row + before.length - 1 : run.row + 1][[0, -1]]
        lost = round(float(later - earlier) * rate_hz) - points
        end = placed[-1].first_sample + placed[-1].length
        placed.append(Run(end + (lost if lost >= 0 else 1), run.row * points, run.length * points))
    placed[-1] = placed[-1]._replace(length=length - placed[-1].row)
    return placed


def _is_coarse(stamps: np.ndarray, period: float) -> bool:
    """Whether they cannot tell one sample from the next: for too few digits, one stamp a block, or much jitter."""
    is_rounded = stamps.dtype.kind == "f" and np.spacing(np.abs(stamps).max()) > 0.25 * period
    return bool(is_rounded or (stamps[1:] == stamps[:-1]).mean() > 0.02 or (stamps[1:] < stamps[:-1]).mean() > 0.15)


def _from_first(stored: np.ndarray) -> np.ndarray:
    """Nanoseconds since 1970 have more digits than a float."""
    exact = stored.astype(np.int64) if stored.dtype.kind in "iu" else stored
    return (exact - exact[:1]).astype(float)


def usual_step(stamps: Any) -> float:
    """Of the first stamps, roughly. It is 0 if they do not move."""
    stored = np.asarray(stamps[:PIECE])
    times = _from_first(stored)
    steps = np.diff(times)
    if not len(steps):
        return 0.0
    usual = float(np.quantile(steps, 0.5, method="lower"))
    if _is_coarse(stored, usual or np.inf):
        return _step_over_many(times)
    # On Windows's clock a loop of 20 ms mostly takes one tick, and else two, which is no gap.
    ticks = steps / WINDOWS_TICK_S
    is_in_ticks = (np.abs(ticks - np.rint(ticks)) < 0.1).mean() > 0.95 and usual < 2.5 * WINDOWS_TICK_S
    if is_in_ticks and abs(_step_over_many(times) - usual) < WINDOWS_TICK_S:
        return _step_over_many(times)
    return float(steps[np.abs(steps - usual) < usual / 2].mean()) if usual > 0 else 0.0


def _step_over_many(times: np.ndarray) -> float:
    rises = np.flatnonzero(np.diff(times)) + 1
    if len(rises) < 2:
        return 0.0
    lag = max(1, min(64, len(rises) // 4))
    return float(np.median((times[rises[lag:]] - times[rises[:-lag]]) / (rises[lag:] - rises[:-lag])))


def period_of(stamps: Any) -> tuple[float, float, int]:
    """From the first steps that are no gaps: their mean, the doubt about their sum, and their number."""
    stored = np.asarray(stamps[: 8 * PIECE])
    if not (rough := usual_step(stored)) > 0:
        raise SpikebandError("the time stamps must be numbers that rise from row to row")
    steps = np.diff(_from_first(stored))
    spans = [(row, row + length - 1) for _, row, length in runs(stored, rough)]
    rises, is_coarse = np.flatnonzero(steps) + 1, _is_coarse(stored, rough)
    if is_coarse:  # from rise to rise, so that no part of a stair counts
        spans = [(own[0], own[-1]) for a, b in spans if len(own := rises[(a < rises) & (rises <= b)])]
    steps = np.concatenate([np.empty(0), *(steps[a:b] for a, b in spans)])
    if not len(steps):
        return rough, 0.0, 1
    if is_coarse:
        lateness = np.cumsum(steps - steps.mean())[steps != 0]
        return float(steps.mean()), max(rough, float(lateness.std())), len(steps)
    # Blocks that were stamped on arrival are counted out at the true rate, and jitter only where they meet.
    off = steps - np.median(steps)
    is_even = np.abs(off) < 1e-3 * rough + 2 * np.spacing(np.abs(stored).max()) * (stored.dtype.kind == "f")
    if 0.8 < is_even.mean() < 1 and off[~is_even].min() < 0 < off[~is_even].max():
        even = steps[is_even]
        return float(even.mean()), float(even.std() * np.sqrt((~is_even).sum())), len(even)
    return float(steps.mean()), float(steps.std()), len(steps)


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


def numbers_of(found: Sequence[Run]) -> tuple[np.ndarray, np.ndarray]:
    """The rows that these runs hold, and the number of each."""
    rows = np.concatenate([each.row + np.arange(each.length) for each in found])
    return rows, np.concatenate([each.first_sample + np.arange(each.length) for each in found])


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

"""Sample numbers from a device's own time stamps."""

from itertools import pairwise

import numpy as np

from spikeband_clients.recordings.columns import Columns
from spikeband_clients.rigs.rig import Chunk, split

NANOSECONDS = 10**9
REORDERED_NS = NANOSECONDS // 2  # a stamp that is no further back belongs to a packet that came out of turn


class DeviceClock:
    """The first number comes from the device's time and the rest from steps.

    PTP time drifts against the sample clock, so rounding each stamp would skip or repeat a number now and then.
    """

    def __init__(self, rate_hz: int) -> None:
        self._rate_hz = rate_hz
        self._last: tuple[int, int] | None = None

    @property
    def last_stamp(self) -> int | None:
        """Of the last sample that was numbered."""
        return self._last[0] if self._last else None

    def number_at(self, stamp: int) -> int:
        last_stamp, last_number = self._last or (0, 0)
        return max(0, last_number + round((stamp - last_stamp) * self._rate_hz / NANOSECONDS))

    def has_gap(self, stamps: np.ndarray) -> bool:
        """Whether these, in any order, leave out a sample."""
        last = self._last[0] if self._last else int(stamps.min())
        return len(stamps) + 0.5 < (int(stamps.max()) - last) * self._rate_hz / NANOSECONDS

    def in_order(self, stamps: np.ndarray) -> np.ndarray | slice:
        """The rows to take. One that comes twice, or after later ones were numbered, is left out."""
        stamps = stamps.astype(np.int64)
        known = np.concatenate([self._last[:1] if self._last else stamps[:1] - REORDERED_NS, stamps])
        if ((steps := np.diff(known)) > 0).all():
            return slice(None)
        run = np.append(0, np.cumsum(steps < -REORDERED_NS))  # each restart begins another
        order = np.lexsort((known, run))
        is_new = np.append(True, (np.diff(known[order]) != 0) | (np.diff(run[order]) != 0))
        after = int(np.flatnonzero(order == 0)[0]) + 1
        return order[after:][is_new[after:]] - 1

    def numbers(self, stamps: np.ndarray) -> np.ndarray:
        """From nanoseconds."""
        stamps = stamps.astype(np.int64)
        last_stamp, last_number = self._last or (stamps[0], 0)
        steps = np.rint(np.diff(stamps, prepend=last_stamp) * (self._rate_hz / NANOSECONDS)).astype(np.int64)
        is_start = steps < -1
        is_start[0] |= self._last is None
        numbers = last_number + np.cumsum(np.maximum(steps, 1))
        for row in np.flatnonzero(is_start):
            # In Python's integers: a float does not hold PTP's nanoseconds since 1970.
            numbers[row:] += (int(stamps[row]) * self._rate_hz + NANOSECONDS // 2) // NANOSECONDS - numbers[row]
        self._last = int(stamps[-1]), int(numbers[-1])
        return numbers

    def next_chunk(
        self, columns: Columns, last_stamp: int, samples: np.ndarray, arrived_ns: int | None = None
    ) -> Chunk:
        """For samples that are known to follow the last ones without a gap."""
        assert self._last
        first = self._last[1] + 1
        self._last = last_stamp, first + len(samples) - 1
        return Chunk(columns, first, samples, arrived_ns)

    def chunks(
        self, columns: Columns, stamps: np.ndarray, samples: np.ndarray, arrived_ns: int | None = None
    ) -> list[Chunk]:
        if self._last and len(stamps):
            # The usual case in plain integers, which costs a tenth as much.
            times, step = [self._last[0], *stamps.tolist()], NANOSECONDS / self._rate_hz
            steps = [after - before for before, after in pairwise(times)]
            if 0.5 * step < min(steps) <= max(steps) < 1.5 * step:
                return [self.next_chunk(columns, times[-1], samples, arrived_ns)]
        rows = self.in_order(stamps) if len(stamps) else slice(0)
        return split(columns, self.numbers(stamps[rows]), samples[rows], arrived_ns) if len(stamps[rows]) else []

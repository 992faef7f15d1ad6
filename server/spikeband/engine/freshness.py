"""How old a live stream's samples are, although its clock is not the server's."""

import math
from typing import NamedTuple

from spikeband.protocol.wire import DRIFT, Block

WINDOW_S = 0.25  # two windows with the same least delay show that a stream keeps real time
STEADY_S = 0.02
PAUSE_S = 0.05
SAME_CLOCK_S = 120  # a first stamp that is no further behind one of our clocks is taken to be from it


class Clocks(NamedTuple):
    """What this machine's clocks read when the engine's `now` is 0."""

    monotonic_s: float = 0.0
    unix_s: float = 0.0


class Freshness:
    """A block's age is how much later it came than the promptest one so far. Two clocks can show that.

    Sample numbers show a delay anywhere on the way, but cannot tell it from a source that paused and counted on.
    `sent_ns` shows a delay after the stamp, and also in a first block, if the stamp is from a clock that we know.
    """

    def __init__(self, stale_s: float, clocks: Clocks) -> None:
        self._stale_s, self._clocks = stale_s, clocks
        self._least_lag = self._last_lag = math.inf  # arrival less sample time
        self._least_transit: float | None = None  # arrival less stamp
        self._next_sample = -1
        self._has_paused = self._is_settled = False
        self._window_end = -math.inf
        self._window_lag = self._window_transit = self._earlier_lag = math.inf

    def expiry(self, block: Block, now: float, is_backlog: bool) -> tuple[float, float]:
        """When sample time 0 goes stale, and when the whole block does. `is_backlog` is whether more input waits."""
        assert block.drift is not None
        count, rate_hz = len(block.samples), block.format.rate_hz
        lag, duration = now - (block.first_sample + count) / rate_hz, count / rate_hz
        transit = math.inf if block.sent_ns is None else now - block.sent_ns / 1e9
        self._has_paused |= lag - self._last_lag > PAUSE_S
        if self._keeps_real_time(block, now, lag, transit, is_backlog):
            if self._has_paused:
                self._least_lag, self._has_paused = self._earlier_lag, False
            if not self._is_settled and block.sent_ns is not None:
                self._least_transit = min(self._window_transit, transit)
            self._is_settled = True
        self._last_lag, self._next_sample = lag, block.first_sample + count
        self._least_lag = self._crept(self._least_lag, lag, block.drift * duration)
        by_samples = self._least_lag + self._stale_s if block.drift < 1 else math.inf
        if block.sent_ns is None:
            return by_samples, math.inf
        if self._least_transit is None:
            self._least_transit = transit - self._first_age(block, now)
        self._least_transit = self._crept(self._least_transit, transit, DRIFT * min(duration, 1))
        return by_samples, now - transit + self._least_transit + self._stale_s

    def _crept(self, least: float, delay: float, creep: float) -> float:
        """The least delay follows a slow clock upward, but never a backlog."""
        return min(delay, least + creep * (delay - least <= self._stale_s))

    def _first_age(self, block: Block, now: float) -> float:
        assert block.sent_ns is not None
        if block.unix_ns is not None:
            return max(0.0, now + self._clocks.unix_s - block.unix_ns / 1e9)
        ages = (now + zero - block.sent_ns / 1e9 for zero in self._clocks)
        return next((age for age in ages if 0 <= age <= SAME_CLOCK_S), 0.0)

    def _keeps_real_time(self, block: Block, now: float, lag: float, transit: float, is_backlog: bool) -> bool:
        """True at the end of a window without a gap or a backlog, whose least lag was that of the window before."""
        if is_backlog or block.first_sample != self._next_sample or lag - self._last_lag > WINDOW_S:
            self._earlier_lag, self._window_lag, self._window_transit = math.inf, lag, transit
            self._window_end = now + WINDOW_S
        self._window_lag, self._window_transit = min(self._window_lag, lag), min(self._window_transit, transit)
        if now < self._window_end:
            return False
        tolerance = STEADY_S + (block.drift or 0) * (now - self._window_end + WINDOW_S)
        is_steady = abs(self._window_lag - self._earlier_lag) <= tolerance
        self._earlier_lag, self._window_lag, self._window_end = self._window_lag, math.inf, now + WINDOW_S
        return is_steady

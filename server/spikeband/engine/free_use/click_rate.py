"""Whether a user who is active still gets to click, which is all that shows control where there is no task."""

import math

from spikeband.engine.free_use.approaches import SHORTEST_REACH
from spikeband.engine.update import Update

KEPT = 5 / 6  # by each active window
FEWEST_CLICKS = 0.5  # a window, at best. With fewer, their absence says nothing
FALLEN, RECOVERED = 0.25, 0.5  # of the best rate


class ClickRate:
    """It counts the clicks that follow a movement. A window of rest counts for nothing."""

    def __init__(self) -> None:
        self.has_fallen = False
        self.idle_windows = 0  # active ones in a row that had no such click
        self._rate = self._best = 0.0  # in clicks a window
        self._clicks = 0
        self._place: list[float] | None = None  # of the last one

    def add(self, update: Update) -> None:
        if update.click and update.position:
            if self._place is None or math.dist(self._place, update.position) >= SHORTEST_REACH:
                self._clicks += 1
            self._place = update.position

    def end_window(self, is_active: bool) -> None:
        clicks, self._clicks = self._clicks, 0
        if not is_active:
            return
        self.idle_windows = 0 if clicks else self.idle_windows + 1
        self._rate = KEPT * self._rate + (1 - KEPT) * clicks
        self._best = max(self._best, self._rate)
        share = RECOVERED if self.has_fallen else FALLEN
        self.has_fallen = self._best >= FEWEST_CLICKS and self._rate < share * self._best

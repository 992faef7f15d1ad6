"""Follows today's levels from the features alone. docs/days.md gives the reasons for its rules."""

import dataclasses
from collections import deque

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.stats.active import WORKING_SHARE
from spikeband.decoders.stats.window import WINDOW_BLOCKS, Moments, Window, block_bins, blocks
from spikeband.engine.monitor.feature_match import Judge, has_patterns
from spikeband.features.binner import Bin

SETTLING = "settling"
KEPT = 0.5 ** (1 / 12)  # by each window of work: a half-life of two minutes
OPENING_BLOCKS = 8
OPENING_GAIN = 5.0  # the most that a day may open above or below the training's level, before any work is seen
SAME_GAIN = 1.35
GRACE_WINDOWS = 3  # within which work must show that such a level is sound
LASTING_WINDOWS = 3  # for which a channel must have strayed, to be taken at its new level
JUMP_SPREADS = 2.0
OTHER_DAY = 0.3  # the least distance of levels between two days of one array
WEAKER_DAY = 0.65  # the share of the training's liveliness that is expected until today has shown its own


class RunningStatistics:
    """It depends on the samples alone, and outlasts a change of decoder."""

    def __init__(self, decoder: Decoder, is_vouched: bool = False) -> None:
        """`is_vouched` if the operator has accepted the level that the signals have, however far off it is."""
        self.decoder, self._most_gain = decoder, np.inf if is_vouched else OPENING_GAIN
        self.levels: Moments | None = None  # None while those of the training stand
        self._block_bins, channels = block_bins(decoder.bin_s), decoder.channels
        self._bins: list[Bin] = []
        self._blocks = np.zeros((WINDOW_BLOCKS, 3, channels))
        self._faults, self._count = np.zeros((WINDOW_BLOCKS, channels), np.uint8), 0
        self._sums, self._weight = np.zeros((3, channels)), np.zeros(channels)
        self._strayed = np.zeros(channels, int)  # for how many windows
        self._lively: deque[float] = deque(maxlen=12)  # the windows that were learnt from
        self._pending: tuple[Moments, np.ndarray, float] | None = None
        self._was_working = True
        self._opening: float | None = None  # the gain that the day opened at
        self._grace = GRACE_WINDOWS
        self.judge = Judge()
        self.has_jumped = False  # whether the last change was of the whole array's level, all at once

    @property
    def is_settling(self) -> bool:
        """Whether the levels are only those that the day opened at, which may be a dead array's."""
        return self.levels is not None and not self._lively and self._most_gain < np.inf

    def reopen(self) -> None:
        self._opening, self._grace = None, GRACE_WINDOWS

    def aligned(self, decoder: Decoder) -> Decoder:
        """A difference no larger than behaviour makes in so few windows is mostly left alone."""
        if self.levels is None:
            return decoder
        habit = decoder.known_habit
        windows = float(np.median(self._weight))
        distance = self.levels.distance(habit.levels, decoder.known_usual.level > 0)
        doubt = habit.wander / windows / max(distance, 1e-9) if windows else 0
        moved = decoder.at_levels(self.levels, max(0.0, 1 - doubt))
        if not isinstance(decoder.model, Kalman):
            return moved
        # Its tuning will have changed along with the levels, so it must not swing further than is warranted.
        shrunk = 1 - (1 - decoder.model.slope) * min(1.0, distance / OTHER_DAY)
        return dataclasses.replace(moved, spread=moved.spread / shrunk)

    def add(self, bin: Bin) -> bool:
        """Take a bin as the guard has marked it. Whether the levels have changed."""
        bins = self._bins
        bins.append(bin)
        if len(bins) < self._block_bins:
            return False
        self._bins, self.has_jumped, faults = [], False, None
        if any(each.faults is not None for each in bins):
            faults = np.array([0 * self._faults[0] if each.faults is None else each.faults for each in bins])
        self._blocks[self._count], self._faults[self._count] = blocks(np.array([each.values for each in bins]), faults)
        self._count += 1
        if not (self._lively or self._count % OPENING_BLOCKS):
            last = slice(self._count - OPENING_BLOCKS, self._count)
            if self._open(Window(self._blocks[last], self._faults[last])):
                self._count, self.has_jumped = 0, True
                return True
        if self._count < WINDOW_BLOCKS:
            return False
        self._count = 0
        return self._review(Window(self._blocks, self._faults))

    def _open(self, window: Window) -> bool:
        """A day that opens at another level is taken as it is, for a task cannot begin while the fingers are held."""
        trained, active = self.decoder.known_habit.levels, self.decoder.active
        if not (self._is_alive(window) and self._grace):
            return False
        scale = active / np.maximum(trained.spread, 1e-30) * (trained.spread > 0) * (window.weight > 0)
        gain = float(window.levels.size @ scale / max(trained.size @ scale, 1e-30))
        self._opening = self._opening or gain
        is_plausible = 1 / self._most_gain < gain < self._most_gain and 1 / SAME_GAIN < gain / self._opening < SAME_GAIN
        if not (window.is_held and (is_plausible or self.is_settling)):
            return False
        self.levels = self._or_earlier(window.levels, window.weight) if is_plausible else None
        return True

    def _review(self, window: Window) -> bool:
        levels, liveliness = window.levels, window.liveliness(self.decoder.active)
        is_working = self._is_alive(window) and liveliness >= WORKING_SHARE * self._usual_liveliness()
        is_working = is_working and (not window.is_held or has_patterns(window, self.decoder))
        has_strayed = window.has_strayed
        if self._lively and self.levels:
            spread = np.where(self.levels.spread > 0, self.levels.spread, np.inf)
            has_strayed = has_strayed | (np.abs(levels.mean - self.levels.mean) > JUMP_SPREADS * spread)
        self._strayed = (self._strayed + 1) * has_strayed
        pending, self._pending = self._pending, None
        was_working, self._was_working = self._was_working, is_working
        if not is_working:
            self._grace -= self.is_settling
            if has_lapsed := self.is_settling and not self._grace:
                self.levels, self.has_jumped = None, True
            return has_lapsed
        self.judge.add(window, self.decoder)
        is_new = has_strayed & (self._strayed >= LASTING_WINDOWS if self._lively or window.is_held else True)
        is_new &= (window.weight > 0) & ((levels.variance > 0) | (window.is_held or not self._lively))
        if window.is_held and not is_new.any():
            return False
        own = levels, window.weight * ~has_strayed, liveliness
        if len(self._lively) < 2 or window.is_held:
            self._learn(*own)
        else:
            # A window beside a rest has some of the rest in it.
            self._pending = own if was_working else None
            if pending:
                self._learn(*pending)
        self._sums[:, is_new], self._weight[is_new] = (window.weight * levels)[:, is_new], window.weight[is_new]
        self._strayed[is_new], self.has_jumped = 0, window.is_held
        self.levels = self._or_earlier(Moments(*self._sums / np.maximum(self._weight, 1e-30)), self._weight)
        return True

    def _learn(self, levels: Moments, weight: np.ndarray, liveliness: float) -> None:
        kept = KEPT**weight
        self._sums, self._weight = kept * self._sums + weight * levels, kept * self._weight + weight
        self._lively.append(liveliness)

    def _or_earlier(self, levels: Moments, weight: np.ndarray) -> Moments:
        return Moments(*np.where(weight > 0, levels, self.levels or self.decoder.known_habit.levels))

    def _is_alive(self, window: Window) -> bool:
        active = self.decoder.active
        return bool(4 * np.count_nonzero(window.levels.variance[active]) >= active.sum())

    def _usual_liveliness(self) -> float:
        trained = self.decoder.known_habit.liveliness
        if self._lively:
            return min(float(np.median(self._lively)), np.inf if trained is None else trained)
        chance = 1 / self._block_bins / np.sqrt(WINDOW_BLOCKS * self.decoder.active.sum())
        return 6 * chance if trained is None else WEAKER_DAY * trained

"""Today's feature statistics, from the windows in which the subject is active. docs/days.md explains its rules."""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.stats import pca
from spikeband.decoders.stats.active import ACTIVE_SHARE
from spikeband.decoders.stats.features import FeatureStatistics
from spikeband.decoders.stats.window import WINDOW_SEGMENTS, Moments, Window, segment_bins, segments
from spikeband.engine.monitor.behaviour import Behaviour
from spikeband.features.binner import Bin

KEPT = 0.5 ** (1 / 12)  # by each active window: a half-life of two minutes
OPENING_SEGMENTS = 8
OPENING_LEVEL = 5.0  # the most that a day may open above or below the training's level, before any activity is seen
SAME_LEVEL = 1.35
GRACE_WINDOWS = 3  # within which activity must show that such a level is sound
LASTING_WINDOWS = 3  # for which a feature must have strayed, to be taken at its new mean
JUMP_SD = 2.0
OTHER_DAY = 0.3  # the least distance between the moments of two days of one array
WEAKER_DAY = 0.65  # the share of the training's autocorrelation that is expected until today has shown its own


class _Summary(NamedTuple):
    moments: Moments
    weight: np.ndarray
    autocorrelation: float
    behaviour: Behaviour | None


class RunningStatistics:
    """It depends on the samples alone, and outlasts a change of decoder. Call `compare_with` before the first bin."""

    def __init__(
        self, features: int, bin_s: float, on_window: Callable[[Window, bool], None], is_accepted: bool = False
    ) -> None:
        """`on_window` gets each window, and whether it was active.

        `is_accepted` if the operator has accepted the level that the signals have, however far off it is.
        """
        self.features = features
        self.moments: Moments | None = None  # None while those of the training stand
        self.behaviour: Behaviour | None = None  # over the same windows
        self.has_jumped = False  # whether the last change was of the whole array's level, all at once
        self._on_window, self._is_accepted = on_window, is_accepted
        # The open window.
        self._segment_bins = segment_bins(bin_s)
        self._bins: list[Bin] = []
        self._segments = np.zeros((WINDOW_SEGMENTS, 3, features))
        self._faults = np.zeros((WINDOW_SEGMENTS, features), np.uint8)
        self._count = 0
        self._positions: deque[list[float]] = deque(maxlen=WINDOW_SEGMENTS * self._segment_bins)
        # What has been learnt.
        self._sums, self._weight = np.zeros((3, features)), np.zeros(features)
        self._autocorrelations: deque[float] = deque(maxlen=12)
        self._strayed = np.zeros(features, int)  # for how many windows
        self._pending: _Summary | None = None
        self._was_active = True
        self.reopen()

    @property
    def is_settling(self) -> bool:
        """Whether the moments are only those that the day opened at, which may be a dead array's."""
        return self.moments is not None and not self._autocorrelations and not self._is_accepted

    def compare_with(self, training: FeatureStatistics, is_read: np.ndarray) -> None:
        self._training, self._is_read = training, is_read

    def begin_with(self, bins: Sequence[Bin]) -> None:
        """Take the level of these bins, which the operator has accepted, and no other."""
        window = Window(*segments(_values(bins)[:, None], _faults(bins, self.features)[:, None]))
        self.moments = self._or_earlier(window.moments, window.weight)
        self._grace = 0

    def reopen(self) -> None:
        """Give the level that the signals have now another chance to be taken on trust."""
        self._opening_level: float | None = None
        self._grace = GRACE_WINDOWS

    def forget(self, training: FeatureStatistics) -> None:
        """Go back to these statistics, unless the array is at another level by now."""
        trained = training.moments.size
        if self.moments is None or not trained.any() or self.is_settling:
            return
        if 1 / SAME_LEVEL < np.median(self.moments.size[trained > 0] / trained[trained > 0]) < SAME_LEVEL:
            self._sums[:], self._weight[:] = 0, 0
            self.moments = self.behaviour = self._pending = None

    def adapted(self, decoder: Decoder, explained: np.ndarray | None = None) -> FeatureStatistics:
        """The decoder's statistics, moved to today's. A difference that behaviour could make is mostly left alone.

        So is all that is `explained` of the means.
        """
        training = decoder.statistics
        if self.moments is None:
            return training
        windows = float(np.median(self._weight))
        today = self.moments if explained is None else self.moments.shifted(-explained)
        distance = today.distance(training.moments, training.ranges.level > 0)
        chance = training.active_periods.wander / windows / max(distance, 1e-9) if windows else 0
        moved = training.moved_toward(today, share=max(0.0, 1 - chance))
        if decoder.is_click:  # the clicks' own bursts add to each SD, so only the whole array's counts
            return dataclasses.replace(moved, sd=training.sd * np.median((moved.sd / training.sd)[decoder.active]))
        if not isinstance(decoder.model, Kalman):
            return moved
        # Its tuning will have changed along with the moments, so it must not swing further than is warranted.
        shrunk = 1 - (1 - decoder.model.slope) * min(1.0, distance / OTHER_DAY)
        return dataclasses.replace(moved, sd=moved.sd / shrunk)

    def drift(self, decoder: Decoder, explained: np.ndarray) -> float:
        """The RMS by which the means have moved since its training, in SDs, beyond chance and what is `explained`."""
        windows, training = float(np.median(self._weight)), decoder.statistics
        if self.moments is None or not windows:
            return 0.0
        moved = ((self.moments.mean - explained - training.moments.mean) / training.sd)[decoder.active]
        return float(np.sqrt(max(0.0, (moved**2).mean() - training.active_periods.wander / windows)))

    def add(self, bin: Bin, position: list[float] | None = None) -> bool:
        """Take a bin as the guard has marked it, and in free use the position. Whether the moments have changed."""
        if position and self._positions and len(position) != len(self._positions[0]):
            self._positions.clear()
            self.behaviour = self._pending = None
        if position:
            self._positions.append(position)
        self._bins.append(bin)
        if len(self._bins) < self._segment_bins:
            return False
        self._close_segment()
        self.has_jumped = False
        if not self._autocorrelations and self._count % OPENING_SEGMENTS == 0:
            last = slice(self._count - OPENING_SEGMENTS, self._count)
            if self._open_day(Window(self._segments[last], self._faults[last])):
                self._count, self.has_jumped = 0, True
                return True
        if self._count < WINDOW_SEGMENTS:
            return False
        self._count = 0
        return self._close_window(Window(self._segments, self._faults))

    def _close_segment(self) -> None:
        bins, self._bins = self._bins, []
        faults = _faults(bins, self.features) if any(each.faults is not None for each in bins) else None
        self._segments[self._count], self._faults[self._count] = segments(_values(bins), faults)
        self._count += 1

    def _open_day(self, window: Window) -> bool:
        """A day that opens at another level is taken as it is, for a task cannot begin while the fingers are held."""
        if not self._grace or not self._is_alive(window):
            return False
        trained = self._training.moments
        scale = self._is_read / np.maximum(trained.sd, 1e-30) * (trained.sd > 0) * (window.weight > 0)
        level = float(window.moments.size @ scale / max(trained.size @ scale, 1e-30))
        self._opening_level = self._opening_level or level
        if not window.is_held:
            return False
        most = np.inf if self._is_accepted else OPENING_LEVEL
        if 1 / most < level < most and 1 / SAME_LEVEL < level / self._opening_level < SAME_LEVEL:
            self.moments = self._or_earlier(window.moments, window.weight)
            return True
        if self.is_settling:
            self.moments = None
            return True
        return False

    def _close_window(self, window: Window) -> bool:
        autocorrelation = window.autocorrelation(self._is_read)
        is_active = self._is_active(window, autocorrelation)
        has_strayed = window.has_strayed | self._has_jumped(window)
        self._strayed = (self._strayed + 1) * has_strayed
        pending, self._pending = self._pending, None
        was_active, self._was_active = self._was_active, is_active
        self._on_window(window, is_active)
        if not is_active:
            return self._lose_trust()

        is_new = self._has_new_mean(window, has_strayed)
        if window.is_held and not is_new.any():
            return False
        behaviour = None
        if len(self._positions) == self._positions.maxlen:
            behaviour = Behaviour.of(np.array(self._positions), self._segments[:, 0])
        summary = _Summary(window.moments, window.weight * ~has_strayed, autocorrelation, behaviour)
        if len(self._autocorrelations) < 2 or window.is_held:
            self._learn(summary)
        else:
            # A window beside a rest has some of the rest in it, so each waits for the one after it.
            self._pending = summary if was_active else None
            if pending:
                self._learn(pending)
        self._sums[:, is_new] = (window.weight * window.moments)[:, is_new]
        self._weight[is_new] = window.weight[is_new]
        self._strayed[is_new] = 0
        self.has_jumped = window.is_held
        self.moments = self._or_earlier(Moments(*self._sums / np.maximum(self._weight, 1e-30)), self._weight)
        return True

    def _is_active(self, window: Window, autocorrelation: float) -> bool:
        """An artefact can pass for activity, so a level that is held must also show the decoder's components."""
        if not self._is_alive(window) or autocorrelation < ACTIVE_SHARE * self._expected_autocorrelation():
            return False
        trained = self._training.active_periods
        if not window.is_held or trained.components is None or not trained.strength:
            return True
        return pca.strength(pca.variances(trained.components, window.z_scores, self._is_read)) > trained.strength / 2

    def _has_jumped(self, window: Window) -> np.ndarray:
        if not self._autocorrelations or self.moments is None:
            return np.zeros(self.features, bool)
        sd = np.where(self.moments.sd > 0, self.moments.sd, np.inf)
        return np.abs(window.moments.mean - self.moments.mean) > JUMP_SD * sd

    def _has_new_mean(self, window: Window, has_strayed: np.ndarray) -> np.ndarray:
        """The features whose earlier windows no longer count."""
        is_new = has_strayed & (window.weight > 0)
        if self._autocorrelations or window.is_held:
            is_new &= self._strayed >= LASTING_WINDOWS
        if self._autocorrelations and not window.is_held:  # one channel that has gone flat is a bad channel
            is_new &= window.moments.variance > 0
        return is_new

    def _lose_trust(self) -> bool:
        """A level that was taken on trust is given up if no activity shows."""
        if not self.is_settling:
            return False
        self._grace -= 1
        if self._grace:
            return False
        self.moments, self.has_jumped = None, True
        return True

    def _learn(self, summary: _Summary) -> None:
        kept = KEPT**summary.weight
        self._sums = kept * self._sums + summary.weight * summary.moments
        self._weight = kept * self._weight + summary.weight
        self._autocorrelations.append(summary.autocorrelation)
        if summary.behaviour:
            share = summary.weight.max() / max(self._weight.max(), 1e-30)
            self.behaviour = (self.behaviour or summary.behaviour).toward(summary.behaviour, share)

    def _or_earlier(self, moments: Moments, weight: np.ndarray) -> Moments:
        return Moments(*np.where(weight > 0, moments, self.moments or self._training.moments))

    def _is_alive(self, window: Window) -> bool:
        return bool(4 * np.count_nonzero(window.moments.variance[self._is_read]) >= self._is_read.sum())

    def _expected_autocorrelation(self) -> float:
        trained = self._training.active_periods.autocorrelation
        if self._autocorrelations:
            return min(float(np.median(self._autocorrelations)), np.inf if trained is None else trained)
        if trained is not None:
            return WEAKER_DAY * trained
        by_chance = 1 / self._segment_bins / np.sqrt(WINDOW_SEGMENTS * self._is_read.sum())
        return 6 * by_chance


def _values(bins: Sequence[Bin]) -> np.ndarray:
    return np.array([each.values for each in bins])


def _faults(bins: Sequence[Bin], features: int) -> np.ndarray:
    none = np.zeros(features, np.uint8)
    return np.array([none if each.faults is None else each.faults for each in bins])

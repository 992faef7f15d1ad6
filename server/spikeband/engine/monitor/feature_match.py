"""How like its training today's features are for a decoder: 1 if they are alike, and 0 if they share nothing."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.stats import pca
from spikeband.decoders.stats.window import Moments, Window

ALARM_BELOW, CLEAR_ABOVE = 0.6, 0.65
FEWEST_WINDOWS, MOST_WINDOWS = 3, 9
HALF_OFFSET_SD = 0.4  # means that are this far off, and not followed, halve the match


class Match(NamedTuple):
    of_components: float  # 1 where the decoder knows of none
    of_means: float
    is_poor: bool

    @property
    def score(self) -> float:
        return self.of_components * self.of_means


@dataclass
class _Evidence:
    """An active window."""

    moments: Moments
    weight: np.ndarray
    z_scores: np.ndarray
    components: np.ndarray | None = None  # those that the variances are along
    variances: np.ndarray | None = None


class FeatureMatch:
    """It needs half a minute of activity, and judges by the last minute and a half.

    A poor match stays with its decoder and that one's adapted copies, until the windows show a good one.
    """

    def __init__(self) -> None:
        self._windows: deque[_Evidence] = deque(maxlen=MOST_WINDOWS)
        self._count = 0  # of active windows
        self._poor: dict[str, tuple[Match, tuple]] = {}  # by lineage, with what it was judged on
        self._lineage: str | None = None

    def add(self, window: Window, is_active: bool) -> None:
        if is_active:
            self._windows.append(_Evidence(window.moments, window.weight, window.z_scores.astype(np.float32)))
            self._count += 1

    def forget_windows(self) -> None:
        self._windows.clear()

    def judge(self, decoder: Decoder, is_read: np.ndarray, follows_means: bool) -> Match | None:
        """None while it cannot tell."""
        if decoder.lineage != self._lineage:
            self._begin_with(decoder)
        earlier, judged_on = self._poor.get(decoder.lineage, (None, ()))
        if judged_on == (self._count, follows_means):  # a mask or a swap is no new evidence
            return earlier
        of_components = self._of_components(decoder, is_read)
        of_means = None if follows_means else self._of_means(decoder, is_read)
        if of_components is None and of_means is None and earlier is None:
            return None
        if of_components is None:
            of_components = earlier.of_components if earlier else 1.0
        if of_means is None:
            of_means = earlier.of_means if earlier and not follows_means else 1.0
        threshold = CLEAR_ABOVE if earlier else ALARM_BELOW
        match = Match(of_components, of_means, of_components * of_means < threshold)
        if match.is_poor:
            self._poor[decoder.lineage] = match, (self._count, follows_means)
        elif earlier:
            del self._poor[decoder.lineage]
        return match

    def _begin_with(self, decoder: Decoder) -> None:
        """It may have been trained because the signals changed, so only the latest windows can speak against it."""
        self._lineage = decoder.lineage
        while len(self._windows) > FEWEST_WINDOWS:
            self._windows.popleft()

    def _of_components(self, decoder: Decoder, is_read: np.ndarray) -> float | None:
        trained = decoder.statistics.active_periods
        if trained.components is None or not trained.strength or len(self._windows) < FEWEST_WINDOWS:
            return None
        variances = np.zeros(2)
        for window in self._windows:
            if window.variances is None or window.components is not trained.components:
                window.components = trained.components
                window.variances = pca.variances(trained.components, window.z_scores, is_read)
            variances += window.variances
        return min(max(pca.strength(variances) / trained.strength, 0.0), 1.0)

    def _of_means(self, decoder: Decoder, is_read: np.ndarray) -> float | None:
        """A window at a level that this decoder's guard would hold is the guard's matter, and does not count here."""
        trained = decoder.statistics
        low, high = trained.ranges.lasting_low, trained.ranges.lasting_high
        windows = [each for each in self._windows if low <= _array_level(each, decoder) <= high]
        if len(windows) < FEWEST_WINDOWS:
            return None
        weight = np.sum([each.weight for each in windows], axis=0)
        mean = np.sum([each.weight * each.moments.mean for each in windows], axis=0) / np.maximum(weight, 1e-9)
        offsets = (mean - trained.moments.mean) / trained.sd
        if decoder.is_recalibrated:  # its model has learnt some of them
            offsets -= decoder.model.expected(decoder.rest_position)[: decoder.channels]
        offsets = pca.beside(trained.active_periods.components, np.where(weight > 0, offsets, 0), is_read)
        mean_square = float(np.minimum(offsets[is_read] ** 2, 1).mean())
        return 1 / (1 + (mean_square / HALF_OFFSET_SD**2) ** 2)


def _array_level(window: _Evidence, decoder: Decoder) -> float:
    ranges = decoder.statistics.ranges
    return float(ranges.array_level(np.where(window.weight > 0, window.moments.size, ranges.level)))

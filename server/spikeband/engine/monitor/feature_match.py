"""How like its training today's features are for a decoder: 1 if they are alike, and 0 if they share nothing."""

from collections import deque
from typing import NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.stats import pca
from spikeband.decoders.stats.window import Window

MISFIT = "misfit"
ALARM_BELOW, CLEAR_ABOVE = 0.6, 0.65
FEWEST_WINDOWS, MOST_WINDOWS = 3, 9
HALF_OFFSET = 0.4  # in spreads: levels that are this far off, and not aligned, halve the fit


class Fit(NamedTuple):
    of_patterns: float  # 1 where the decoder knows of none
    of_levels: float
    is_poor: bool

    @property
    def score(self) -> float:
        return self.of_patterns * self.of_levels


def has_patterns(window: Window, decoder: Decoder) -> bool:
    """Whether these are the decoder's neurons, as far as it can tell."""
    habit = decoder.known_habit
    if habit.patterns is None or not habit.strength:
        return True
    return pca.strength(pca.variances(habit.patterns, window.scores, decoder.active)) > habit.strength / 2


class Judge:
    """It needs half a minute of work, and judges by the last minute and a half."""

    def __init__(self) -> None:
        self._means: deque[np.ndarray] = deque(maxlen=MOST_WINDOWS)
        self._variances: deque[np.ndarray] = deque(maxlen=MOST_WINDOWS)
        self._patterns: np.ndarray | None = None  # those that the variances are along

    def add(self, window: Window, decoder: Decoder) -> None:
        self._means.append(np.array([window.weight * window.levels.mean, window.weight]))
        if (known := decoder.known_habit.patterns) is not self._patterns:
            self._patterns = known
            self._variances.clear()
        if known is not None:
            self._variances.append(pca.variances(known, window.scores, decoder.active))

    def fit(self, decoder: Decoder, follows_levels: bool, was_poor: bool) -> Fit | None:
        """None while it cannot tell."""
        habit, active = decoder.known_habit, decoder.active
        has_patterns = habit.patterns is self._patterns and len(self._variances) >= FEWEST_WINDOWS
        if len(self._means) < FEWEST_WINDOWS or (follows_levels and not has_patterns):
            return None
        of_patterns = of_levels = 1.0
        if has_patterns and habit.strength:
            of_patterns = min(max(pca.strength(np.sum(self._variances, axis=0)) / habit.strength, 0.0), 1.0)
        if not follows_levels:
            sums, weight = np.sum(self._means, axis=0)
            offsets = np.where(weight > 0, sums / np.maximum(weight, 1e-9) - habit.levels.mean, 0) / decoder.spread
            offsets = pca.beside(habit.patterns, offsets, active)
            of_levels = 1 / (1 + float(np.minimum(offsets[active] ** 2, 1).mean() / HALF_OFFSET**2) ** 2)
        return Fit(of_patterns, of_levels, of_patterns * of_levels < (CLEAR_ABOVE if was_poor else ALARM_BELOW))

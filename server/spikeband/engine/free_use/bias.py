"""A lasting bias of the decoded velocity, and its correction. docs/pointing.md has the equations.

A user who fights a bias makes the mean velocity zero, so tracking the features' means does not remove it. It shows in
two ways. The cursor is faster with it than against it (Jarosiewicz et al. 2015), and it leans on one edge.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from spikeband.decoders.user_model.user import smoothed
from spikeband.engine.monitor.running_statistics import KEPT

SMOOTHING_S = 0.15
EDGE_WEIGHT = 30.0
LARGEST = 0.8  # in range per second, of what one window can show. The user may push into a corner on purpose
STEP = 0.05  # of that, by which a window moves the correction
DRIFTS_SD = (0.03, 0.15)  # of the means, over which that step rises from 0. What a window shows is mostly chance
FEWEST_BINS = 20
WATCHED_WINDOWS = 3
LASTING_SPEED = 0.1  # in range per second. Only an edge can take up so much for half a minute


class BiasWatch:
    """It takes a decoder's movements, and ends a window when the monitor does."""

    def __init__(self, bin_s: float) -> None:
        self._bin_s = bin_s
        self._velocities: list[list[float]] = []
        self._positions: list[list[float]] = []
        self._means: deque[np.ndarray] = deque(maxlen=WATCHED_WINDOWS)
        self._pending: np.ndarray | None = None
        self._was_active = False
        self._shown: np.ndarray | None = None  # the bias that the next correction will answer

    @property
    def lasting(self) -> list[float] | None:
        """The mean velocity, if every one of the last windows had it."""
        if len(self._means) < WATCHED_WINDOWS:
            return None
        mean = np.mean(self._means, axis=0)
        speed = float(np.linalg.norm(mean))
        is_lasting = speed >= LASTING_SPEED and min(each @ mean for each in self._means) >= speed**2 / 3
        return mean.tolist() if is_lasting else None

    def add(self, position: list[float], velocity: list[float]) -> None:
        self._positions.append(position)
        self._velocities.append(velocity)

    def end_window(self, is_active: bool) -> None:
        """A window beside a rest has some of the rest in it, so each waits for the one after it."""
        positions, velocities = np.array(self._positions), np.array(self._velocities)
        self._positions, self._velocities = [], []
        pending, self._pending = self._pending, None
        was_active, self._was_active = self._was_active, is_active
        self._shown = pending if is_active else None
        if len(velocities) < FEWEST_BINS:
            return
        self._means.append(velocities.mean(axis=0))
        if is_active and was_active:
            self._pending = estimate(positions, velocities, self._bin_s)

    def due(self, correction: tuple[float, ...], drift: Callable[[], float]) -> tuple[float, ...] | None:
        """The next correction, once. The last one fades as fast as the tracked means take it over."""
        shown, self._shown = self._shown, None
        if shown is None:
            return None
        step = np.interp(drift(), DRIFTS_SD, (0, STEP))
        return tuple((KEPT * np.array(correction or 0.0) + step * shown).tolist())


def estimate(positions: np.ndarray, velocities: np.ndarray, bin_s: float) -> np.ndarray:
    """A bias, from one window's bins."""
    slow = smoothed(velocities, SMOOTHING_S, bin_s)
    weights = (slow**2).sum(axis=1)
    into_edges = (velocities * ((positions <= 0) | (positions >= 1))).mean(axis=0)
    bias = weights @ slow / max(weights.sum(), 1e-300) + EDGE_WEIGHT * into_edges
    return bias / max(1.0, float(np.linalg.norm(bias)) / LARGEST)

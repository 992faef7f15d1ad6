"""A copy of a recorded array: its tuning as a smooth function of the movement, and its own residuals as the noise."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.store.session.reader import Session, is_session
from spikeband.store.tables import Table
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording
from spikeband_clients.simulation.user import HAND_LAG_S, TOP_SPEED

BASIS_FUNCTIONS, RIDGE = 150, 3.0
FEWEST_BINS, MOST_VALUES = 500, 20_000_000
BRISK_SPEED = 0.9  # range per second: a tenth of a simulated hand's bins are faster. The recording is scaled to that
STRETCH_S = 60.0  # of residuals, played in one piece


@dataclass(frozen=True)
class Likeness:
    """A movement is the position about its centre, the velocity, and the velocity `HAND_LAG_S` later."""

    mixing: np.ndarray  # (movement + 1, basis functions)
    weights: np.ndarray  # (basis functions + movement + 1, channels)
    bounds: np.ndarray  # (2, movement): beyond what the recording shows, the tuning stays level
    residuals: np.ndarray  # (bins, channels)
    floor: float  # 0 for features that are never negative
    level: np.ndarray  # by channel: the mean of what is expected
    depth: np.ndarray  # and its standard deviation

    @property
    def fingers(self) -> int:
        return self.bounds.shape[1] // 3

    @functools.cached_property
    def push_depth(self) -> np.ndarray:
        """By channel: the RMS of its answers to a full push, over all directions."""
        directions = np.random.default_rng(0).standard_normal((200, self.fingers))
        velocity = TOP_SPEED * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return self.expected(np.hstack([0 * velocity, velocity, velocity])).std(axis=0)

    def expected(self, movement: np.ndarray) -> np.ndarray:
        return _basis(np.minimum(np.maximum(movement, self.bounds[0]), self.bounds[1]), self.mixing) @ self.weights


class Copy:
    """The array at work. For more channels than it had, it repeats with the residuals of other moments."""

    def __init__(self, likeness: Likeness, channels: int, bin_s: float, rng: np.random.Generator) -> None:
        self._likeness, self._channels, self._rng = likeness, channels, rng
        self._rows = np.zeros(-(-channels // likeness.residuals.shape[1]), int)
        self._stretch, self._left = min(round(STRETCH_S / bin_s), len(likeness.residuals) // 2), 0
        self._drift: tuple[np.ndarray, ...] | None = None
        self._push_depth = np.resize(likeness.push_depth, channels)
        self.sd = np.resize(np.hypot(likeness.depth, likeness.residuals.std(axis=0)), channels)

    def drift(self, gain: np.ndarray, angle: np.ndarray, toward: np.ndarray) -> None:
        """By channel: its level is multiplied, and its tuning turns toward that of the channel `toward`."""
        self._drift = gain, np.cos(angle), np.sin(angle), toward % len(self._likeness.level)

    def features(
        self, position: np.ndarray, velocity: np.ndarray, push: np.ndarray, grasp: np.ndarray | float
    ) -> np.ndarray:
        """`grasp` is each channel's answer to that, as a multiple of its typical answer to a full push."""
        likeness = self._likeness
        if not self._left:
            self._rows = self._rng.integers(len(likeness.residuals) - self._stretch, size=len(self._rows))
            self._left = self._stretch
        self._rows, self._left = self._rows + 1, self._left - 1
        later = TOP_SPEED * push + (velocity - TOP_SPEED * push) / np.e
        expected = likeness.expected(np.concatenate([2 * position - 1, velocity, later]))
        values = (expected + likeness.residuals[self._rows]).ravel()[: self._channels] + self._push_depth * grasp
        if self._drift:
            gain, kept, gained, toward = self._drift
            own, tuned = np.arange(self._channels) % len(expected), expected - likeness.level
            other = (tuned / np.maximum(likeness.depth, 1e-30))[toward] * likeness.depth[own]
            values = gain * (values + (kept - 1) * tuned[own] + gained * other)
        return np.maximum(values, likeness.floor)


@functools.lru_cache(2)
def read_table(path: Path) -> Table:
    if is_session(path):
        with Session(path) as session:
            return session.table()
    if (table := open_recording(path, Choices()).table) is None:
        raise SpikebandError(f"{path} is no table or session; `spikeband features` makes a table of a recording")
    return table()


@functools.lru_cache(4)
def fitted(path: Path, part: tuple[float, float], bin_s: float) -> Likeness:
    """From this part of the recording, given as shares of its length."""
    table = read_table(path)
    if table.position is None or (table.settings and table.settings.is_field_potential):
        raise SpikebandError(f"a subject like {path} needs spiking features, and the hand's positions beside them")
    first = round(part[0] * len(table))
    table = table.rows(slice(first, min(round(part[1] * len(table)), first + MOST_VALUES // table.features.shape[1])))
    features, movement = _paired(table)
    if len(features) < FEWEST_BINS:
        raise SpikebandError(
            f"{path} has {len(features)} bins with features and movement; a subject needs {FEWEST_BINS}"
        )
    width = movement.shape[1]
    mixing = np.random.default_rng(0).normal(0, 2 / np.sqrt(width), (width + 1, BASIS_FUNCTIONS))
    bounds = np.quantile(movement, (0.002, 0.998), axis=0)
    basis = _basis(np.clip(movement, *bounds), mixing)
    ridge = np.diag([RIDGE] * BASIS_FUNCTIONS + [1e-3] * (width + 1))
    weights = np.linalg.solve(basis.T @ basis + ridge, basis.T @ features)
    expected = basis @ weights
    residuals = _rebinned(features - expected, bin_s / table.bin_s)
    floor = 0.0 if features.min() >= 0 else -np.inf
    return Likeness(mixing, weights, bounds, residuals, floor, expected.mean(axis=0), expected.std(axis=0))


def _paired(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The bins with sound features and a known movement, which is scaled to the simulated task."""
    assert table.position is not None
    is_faulty = ~np.isfinite(table.features) | (False if table.faults is None else table.faults != 0)
    is_lost = is_faulty.mean(axis=0) > 0.05
    lead, velocity = max(1, round(HAND_LAG_S / table.bin_s)), table.velocity()
    movement = np.hstack([table.position, np.roll(velocity, 1, axis=0), np.roll(velocity, 1 - lead, axis=0)])
    is_known = np.isfinite(movement).all(axis=1) & ~is_faulty[:, ~is_lost].any(axis=1)
    features, (position, before, later) = (
        np.where(is_lost, 0, table.features)[is_known],
        np.hsplit(movement[is_known], 3),
    )
    if len(features) < FEWEST_BINS:
        return features, movement
    low, high = np.quantile(position, (0.01, 0.99), axis=0)
    span = np.where(high > low, high - low, np.inf)
    if not (brisk := np.quantile(np.linalg.norm(before / span, axis=1), 0.9)):
        raise SpikebandError("the hand keeps still in most of that recording, so it shows too little tuning")
    scale = BRISK_SPEED / brisk / span
    return features.astype(float), np.hstack([0.8 * (2 * position - low - high) / span, before * scale, later * scale])


def _basis(movement: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    known = np.concatenate([movement, np.ones((*movement.shape[:-1], 1))], axis=-1)
    return np.concatenate([np.tanh(known @ mixing), known], axis=-1)


def _rebinned(rows: np.ndarray, length: float) -> np.ndarray:
    """Means over so many rows, which need not be a whole number."""
    edges = np.arange(0, len(rows) + 1e-9, length)
    sums = np.vstack([np.zeros(rows.shape[1]), rows.cumsum(axis=0)])
    return np.diff([np.interp(edges, np.arange(len(sums)), column) for column in sums.T]).T.copy() / length

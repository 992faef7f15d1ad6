"""Cross-validation over contiguous folds."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.table import Table
from spikeband.errors import SpikebandError


@dataclass(frozen=True)
class FoldScores:
    """Each array is (folds, fingers). An r is NaN where the finger did not move in that fold."""

    position_r: np.ndarray
    velocity_r: np.ndarray
    position_rmse: np.ndarray
    velocity_rmse: np.ndarray  # per second

    def means(self) -> dict[str, np.ndarray]:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return {name: np.nanmean(values, axis=0) for name, values in vars(self).items()}

    def merit(self) -> float:
        """One number to choose settings by: the mean r of position and velocity."""
        means = self.means()
        return float(np.nan_to_num([means["position_r"], means["velocity_r"]]).mean())


def split(table: Table, fold: int, folds: int) -> tuple[Table, Table]:
    """The training and the test rows of one fold."""
    if len(table) < 5 * folds:
        raise SpikebandError(f"too little data: {len(table)} bins cannot be cut into {folds} folds")
    rows = np.arange(len(table))
    is_test = np.isin(rows, np.array_split(rows, folds)[fold])
    return table.rows(~is_test), table.rows(is_test)


def score(decoder: Decoder, test: Table) -> np.ndarray:
    """The four measures of `FoldScores`, by finger."""
    return score_decoded(*decoder.decode(test.features, test.faults), test)


def score_decoded(position: np.ndarray, velocity: np.ndarray, test: Table) -> np.ndarray:
    true_velocity = test.velocity() / test.bin_s
    assert test.position is not None
    by_position, by_velocity = _agreement(test.position, position), _agreement(true_velocity, velocity)
    return np.array([by_position[0], by_velocity[0], by_position[1], by_velocity[1]])


def cross_validate(table: Table, fit: Callable[[Table], Decoder], folds: int = 10) -> FoldScores:
    parts = (split(table, fold, folds) for fold in range(folds))
    return FoldScores(*np.stack([score(fit(training), test) for training, test in parts], axis=1))


def _agreement(truth: np.ndarray, decoded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pearson's r and the root-mean-square error by column, over the rows where the truth is known."""
    known = np.isfinite(truth).all(axis=1)
    if known.sum() < 2:
        return np.full(truth.shape[1], np.nan), np.full(truth.shape[1], np.nan)
    truth, decoded = truth[known], decoded[known]
    a, b = truth - truth.mean(axis=0), decoded - decoded.mean(axis=0)
    r = (a * b).sum(axis=0) / np.maximum(np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0), 1e-300)
    return np.where(np.ptp(truth, axis=0) > 0, r, np.nan), np.sqrt(((truth - decoded) ** 2).mean(axis=0))

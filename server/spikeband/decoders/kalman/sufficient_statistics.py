"""A filter's observation model as sufficient statistics: sums over bins, so that more bins can be added to it."""

import dataclasses

import numpy as np

from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.stats import covariance


class SufficientStatistics:
    def __init__(self, prior: Kalman, bins: float, is_full: bool) -> None:
        """The prior counts as so many bins. Unless `is_full`, only each input's own noise is followed."""
        self._prior, self._count, self._is_full = prior, bins, is_full and prior.noise.ndim == 2
        tuning = np.column_stack([prior.tuning, prior.baseline])
        self._states = bins * prior.state_moments
        self._cross = tuning @ self._states
        noise = prior.noise if self._is_full or prior.noise.ndim == 1 else np.diag(prior.noise)
        self._squares = bins * noise + self._product(self._cross, tuning)

    def add(self, inputs: np.ndarray, state: np.ndarray, is_read: np.ndarray, keep: float = 1.0) -> None:
        """`state` is the position, the velocity and a 1. The bins so far keep this share of their weight."""
        # A masked input stands at what the model expects of it, so its tuning is kept for its return.
        tuning = self._tuning()
        unread_noise = self._noise(tuning) * (np.outer(~is_read, ~is_read) if self._is_full else ~is_read)
        inputs = np.where(is_read, inputs, state @ tuning.T)
        self._count = keep * self._count + len(state)
        self._states = keep * self._states + state.T @ state
        self._cross = keep * self._cross + inputs.T @ state
        self._squares = keep * self._squares + self._product(inputs.T, inputs.T) + len(state) * unread_noise

    def solve(self) -> Kalman:
        """Its gain is still the prior's, until `without` solves for it."""
        tuning = self._tuning()
        noise = covariance.shrunk(self._noise(tuning), self._count) if self._is_full else self._noise(tuning) + 1e-6
        return dataclasses.replace(
            self._prior, tuning=tuning[:, :-1].copy(), baseline=tuning[:, -1].copy(), noise=noise
        )

    def _tuning(self) -> np.ndarray:
        return self._cross @ np.linalg.pinv(self._states, 1e-12, hermitian=True)

    def _noise(self, tuning: np.ndarray) -> np.ndarray:
        return (self._squares - self._product(self._cross, tuning)) / self._count

    def _product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a @ b.T if self._is_full else np.einsum("ij,ij->i", a, b)

"""The linear reading of a user's push that lets through the least of the noise which moves the fingers."""

from typing import NamedTuple

import numpy as np

from spikeband.decoders.output_filter import kept_share
from spikeband.decoders.stats.covariance import FULL_COVARIANCE_INPUTS, shrunk, solve_positive
from spikeband.decoders.user_model.user import smoothed

SLOW_S, SLOW_SHARE = 0.2, 0.7


class Reading(NamedTuple):
    tuning: np.ndarray  # (inputs, 2 · fingers + 1): to the position, the push and 1
    noise: np.ndarray  # (inputs, inputs), or its diagonal alone
    information: np.ndarray  # (fingers, fingers): the inverse covariance of the push as read
    weights: np.ndarray  # (fingers, inputs)

    @property
    def bias(self) -> np.ndarray:
        """(fingers, fingers + 1): what to add to weights @ inputs, by the position and 1."""
        fingers = len(self.weights)
        return -self.weights @ np.delete(self.tuning, range(fingers, 2 * fingers), axis=1)

    def __call__(self, inputs: np.ndarray, position: np.ndarray) -> np.ndarray:
        return inputs @ self.weights.T + position @ self.bias[:, :-1].T + self.bias[:, -1]


def fit(inputs: np.ndarray, position: np.ndarray, push: np.ndarray, bin_s: float) -> Reading:
    state = np.column_stack([position, push, np.ones(len(push))])
    tuning = (np.linalg.pinv(state.T @ state, 1e-12, hermitian=True) @ (state.T @ inputs)).T
    noise = harmful_noise(inputs - state @ tuning.T, bin_s)
    pushed = tuning[:, push.shape[1] : -1]
    weighted = solve_positive(noise, pushed) if noise.ndim == 2 else pushed / noise[:, None]
    information = pushed.T @ weighted
    return Reading(tuning, noise, information, np.linalg.pinv(information, 1e-6, hermitian=True) @ weighted.T)


def harmful_noise(residual: np.ndarray, bin_s: float) -> np.ndarray:
    """Velocity is summed on its way to the screen, so slow noise does the harm, and weighs most in the covariance."""
    kept, bins = kept_share(SLOW_S, bin_s), len(residual)
    span = (1 + kept) / (1 - kept)  # the bins that the smoothing averages, in effect
    slow = smoothed(np.vstack([0 * residual[:1], residual]), SLOW_S, bin_s) * np.sqrt(span)
    return (1 - SLOW_SHARE) * _covariance(residual, bins) + SLOW_SHARE * _covariance(slow, 2 * bins / span)


def held_out(inputs: np.ndarray, position: np.ndarray, push: np.ndarray, bin_s: float, folds: int) -> np.ndarray:
    """Each bin as read by a fit that has not seen its part of the block."""
    output, fold = np.empty_like(push), np.arange(len(push)) * folds // len(push)
    for own in (fold == each for each in range(folds)):
        output[own] = fit(inputs[~own], position[~own], push[~own], bin_s)(inputs[own], position[own])
    return output


def _covariance(rows: np.ndarray, independent_bins: float) -> np.ndarray:
    if rows.shape[1] > FULL_COVARIANCE_INPUTS:
        return (rows**2).mean(axis=0) + 1e-6
    return shrunk(rows.T @ rows / len(rows), independent_bins)

"""Lets a click model follow a changing array, from the presses that it has decoded itself.

Those are only the attempts that were strong enough, with the noise that helped them. A model that was fitted to them
anew would expect stronger ones each time, until it found none. So only the direction of the onset's pattern is learnt,
and only from the bins just after each click, which had no part in deciding it. The noise is learnt too, since the
activity of moving is part of it: once that has changed, a model with the old noise takes movements for presses.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from spikeband.decoders.click.model import SMOOTHING_S, Click, readout_of
from spikeband.decoders.user_model.reading import harmful_noise
from spikeband.decoders.user_model.user import smoothed

AFTER_S = 0.1  # of a click, for which its burst is still near its peak
NOISE_PRIOR_S = 50.0  # of new bins that the calibrated noise is worth
LEAST_PRIOR_SHARE = 0.3  # of that noise, which alone has the bins in which the cursor is held still
SMOOTHED_DOUBT = 3.0  # by which the smoothed inputs' variance is raised, as in a calibration of 30 presses


def noise_while_moving(
    model: Click, stretches: Sequence[np.ndarray], is_moving: np.ndarray, bin_s: float
) -> np.ndarray:
    """`stretches` has runs of z-scores. Of all their bins, only those that are unlikely to hide a press may count."""
    if not is_moving.any():
        return model.noise
    slow = [smoothed(np.vstack([0 * each[:1], each]), SMOOTHING_S, bin_s)[1:] for each in stretches]
    inputs = np.hstack([np.vstack(stretches), np.vstack(slow)])[is_moving]
    noise = harmful_noise(inputs - model.idle, bin_s)
    noise[(np.arange(len(noise) // 2, len(noise)),) * noise.ndim] *= SMOOTHED_DOUBT
    prior_share = max(LEAST_PRIOR_SHARE, NOISE_PRIOR_S / (NOISE_PRIOR_S + len(inputs) * bin_s))
    return prior_share * model.noise + (1 - prior_share) * noise


def followed(model: Click, bursts: np.ndarray, noise: np.ndarray, is_read: np.ndarray) -> Click:
    """`bursts` has the z-scores just after each click. The reading of the onset stays as noisy as it was calibrated."""
    features, calibrated = len(is_read), _noise(model, model.readout[0])
    model = dataclasses.replace(model, noise=noise)
    own, others = model.patterns[0, :features], model.patterns[1:, :features]
    measured = bursts.mean(axis=0) - model.idle[:features]
    parts = np.vstack([own, others])
    measured -= (_sizes(parts, model, is_read) @ measured)[1:] @ others
    smoothed_share = model.patterns[0, features:] @ own / (own @ own)
    patterns = np.vstack([np.concatenate([measured, smoothed_share * measured]), model.patterns[1:]])
    patterns[0] *= _noise(model, readout_of(patterns, noise, is_read)[0]) / calibrated
    return dataclasses.replace(model, patterns=patterns, readout=readout_of(patterns, noise, is_read))


def burst_sizes(model: Click, bursts: np.ndarray) -> np.ndarray:
    """How far each stands out of the noise."""
    features = bursts.shape[1]
    return (bursts - model.idle[:features]) @ model.readout[0, :features] / _noise(model, model.readout[0])


def _sizes(parts: np.ndarray, model: Click, is_read: np.ndarray) -> np.ndarray:
    return readout_of(np.hstack([parts, 0 * parts]), model.noise, is_read)[:, : len(is_read)]


def _noise(model: Click, weights: np.ndarray) -> float:
    return float(np.sqrt((weights * model.noise if model.noise.ndim == 1 else weights @ model.noise) @ weights))

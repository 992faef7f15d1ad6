"""Lets a click model follow a changing array, from the presses that it has decoded itself.

Those are only the attempts that were strong enough, with the noise that helped them. A model that was fitted to them
anew would expect stronger ones each time, until it found none. So only the direction of the onset's pattern is learnt,
and only from the bins just after each click, which had no part in deciding it.
"""

import dataclasses

import numpy as np

from spikeband.decoders.click.model import Click, readout_of

AFTER_S = 0.1  # of a click, for which its burst is still near its peak


def followed(model: Click, bursts: np.ndarray, is_read: np.ndarray) -> Click:
    """`bursts` has the z-scores just after each click. The reading of the onset keeps its noise."""
    features = len(is_read)
    own, others = model.patterns[0, :features], model.patterns[1:, :features]
    measured = bursts.mean(axis=0) - model.idle[:features]
    parts = np.vstack([own, others])
    measured -= (_sizes(parts, model, is_read) @ measured)[1:] @ others
    smoothed_share = model.patterns[0, features:] @ own / (own @ own)
    patterns = np.vstack([np.concatenate([measured, smoothed_share * measured]), model.patterns[1:]])
    patterns[0] *= _noise(model, readout_of(patterns, model.noise, is_read)[0]) / _noise(model, model.readout[0])
    return dataclasses.replace(model, patterns=patterns, readout=readout_of(patterns, model.noise, is_read))


def burst_sizes(model: Click, bursts: np.ndarray) -> np.ndarray:
    """How far each stands out of the noise."""
    features = bursts.shape[1]
    return (bursts - model.idle[:features]) @ model.readout[0, :features] / _noise(model, model.readout[0])


def _sizes(parts: np.ndarray, model: Click, is_read: np.ndarray) -> np.ndarray:
    return readout_of(np.hstack([parts, 0 * parts]), model.noise, is_read)[:, : len(is_read)]


def _noise(model: Click, weights: np.ndarray) -> float:
    return float(np.sqrt((weights * model.noise if model.noise.ndim == 1 else weights @ model.noise) @ weights))

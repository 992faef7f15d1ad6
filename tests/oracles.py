"""Independent answers, written plainly with SciPy and NumPy, and small synthetic inputs."""

import math
from fractions import Fraction

import numpy as np
from scipy import signal

from spikeband import Table


def settled(sections, samples):
    samples = samples.astype(float)
    return signal.sosfilt(sections, samples, axis=0, zi=signal.sosfilt_zi(sections)[..., None] * samples[0])[0]


def bin_edges(count, rate_hz, bin_s=0.05):
    length = Fraction(str(bin_s)) * Fraction(str(rate_hz))
    return [math.ceil(bin * length) for bin in range(int(count / length) + 1)]


def band_power(samples, rate_hz=30_000, bin_s=0.05, band_hz=(300, 1000), order=2, keep_every=1):
    rectified = np.abs(settled(signal.butter(order, band_hz, "bandpass", fs=rate_hz, output="sos"), samples))
    edges = bin_edges(len(samples), rate_hz, bin_s)
    kept = (np.arange(a + -a % keep_every, b, keep_every) for a, b in zip(edges, edges[1:]))  # noqa: B905, RUF007
    return np.array([rectified[rows].mean(axis=0) for rows in kept])


def noise(samples, channels, dtype="int16", offset=0, seed=0):
    return (np.random.default_rng(seed).normal(0, 100, (samples, channels)) + offset).astype(dtype)


def tuned_table(bins=2000, channels=12, fingers=2, lag=0, seed=0, noise_sd=0.5):
    """Smooth movements, and features that are linear in them `lag` bins earlier."""
    rng = np.random.default_rng(seed)
    wander = signal.sosfilt(signal.butter(2, 0.08, output="sos"), rng.normal(size=(bins + lag + 1, fingers)), axis=0)
    position = 0.5 + 0.45 * np.tanh(wander / wander.std() / 2)
    state = np.hstack([position[:-1], np.diff(position, axis=0)])
    features = 20 + (state - state.mean(0)) / state.std(0) @ rng.normal(size=(2 * fingers, channels))
    features += rng.normal(0, noise_sd, features.shape)
    return Table(features[lag:], 0.05, position[:bins])


SOUND = tuned_table(channels=24)

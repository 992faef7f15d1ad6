"""Brings an earlier day's filter up to date with a little of today."""

import dataclasses

import numpy as np

from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.kalman.sufficient_statistics import SufficientStatistics
from spikeband.decoders.model import Examples
from spikeband.decoders.user_model.reading import harmful_noise

PRIOR_S = 10.0  # of today's bins that the earlier filter is worth
SLOW_PRIOR_S = 60.0  # and its slow noise, which takes longer to measure
LEAST_LIKENESS = 0.05


def continued(old: Kalman, today: Examples, is_read: np.ndarray, bin_s: float, is_shaped: bool) -> Kalman:
    """Today's labels are in the units of the old filter's. One that `is_shaped` was fitted to the user."""
    prior = old.faster(1 / old.speed_factor)
    state = np.column_stack([today.position, today.velocity, np.ones(len(today.inputs))])
    # An input that it never read has no noise in it, which would pass for certainty.
    variance = prior.noise if prior.noise.ndim == 1 else np.diag(prior.noise)
    unknown = (variance < 1e-5).astype(float)
    noise = prior.noise + (unknown if prior.noise.ndim == 1 else np.diag(unknown))
    # Of a tuning that has turned, only the part that still shows today is worth keeping.
    centre = state[:, :-1].mean(axis=0)
    expected = ((state[:, :-1] - centre) @ prior.tuning.T)[:, is_read]
    likeness = np.clip(
        (expected * today.inputs[:, is_read]).sum() / max((expected**2).sum(), 1e-300), LEAST_LIKENESS, 1
    )
    tuning = likeness * prior.tuning
    prior = dataclasses.replace(prior, tuning=tuning, baseline=today.inputs.mean(axis=0) - tuning @ centre, noise=noise)
    sums = SufficientStatistics(prior, PRIOR_S / bin_s, is_full=True)
    sums.add(today.inputs, state, is_read)
    new = sums.solve()
    if is_shaped:
        residual = today.inputs - state[:, :-1] @ new.tuning.T - new.baseline
        share = SLOW_PRIOR_S / (SLOW_PRIOR_S + len(state) * bin_s)
        new = dataclasses.replace(new, noise=(1 - share) * harmful_noise(residual, bin_s) + share * noise)
    return new.without(is_read).faster(old.speed_factor)

"""Features with presses in them. A press here has a late start, a strong first part and a weak rest."""

import dataclasses

import numpy as np

from oracles import tuned_table
from spikeband import TrainingSettings, train

CHANNELS = 24
MOVING = tuned_table(8000, CHANNELS, noise_sd=1.0)
ONSET, LASTING, RELEASE = np.random.default_rng(7).normal(size=(3, CHANNELS)) * [[1.5], [0.6], [1.0]]


def with_presses(features, spans):
    """Each span is the first bin of a press's activity, and the bin after its last."""
    features = features.copy()
    for start, end in spans:
        features[start:end] += LASTING
        features[start : start + 4] += ONSET
        features[end : end + 4] += RELEASE
    return features


def cued(reaction_bins=7, seed=0):
    """A table whose `pressed` is a cue, and the presses that answer it."""
    rng, table, bins = np.random.default_rng(seed), MOVING.rows(slice(4000)), 4000
    starts = np.arange(60, bins - 100, 80) + rng.integers(0, 20, (bins - 81) // 80)
    asked = np.column_stack([starts, starts + rng.integers(8, 28, len(starts))])
    pressed = np.zeros(bins, bool)
    for start, end in asked:
        pressed[start:end] = True
    spans = asked + reaction_bins + rng.integers(-2, 3, asked.shape) * (reaction_bins > 0)
    return dataclasses.replace(table, features=with_presses(table.features, spans), pressed=pressed), spans


CALIBRATION = cued()[0]
CLICK = train(CALIBRATION, "click")
CURSOR = train(CALIBRATION, settings=TrainingSettings(position_mode="integrate"))
QUIET = MOVING.features[4000:]

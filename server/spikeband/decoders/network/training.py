"""Trains the network with scikit-learn."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.method import Method
from spikeband.decoders.model import Model, Trained, TrainingSet
from spikeband.decoders.network.network import Network
from spikeband.decoders.user_model.labels import typical_speed, wanted_speed
from spikeband.settings import TrainingSettings

SPAN_ENDS_S = (0.05, 0.1, 0.15, 0.25, 0.4, 0.6)  # and the end of the history
HIDDEN = (128, 128)
BATCH = 256
ROUNDS, ROUND_BATCHES = 60, 80
LEARNING_RATE = 3e-3
MOST_DECAY = 10
BIAS_NOISE = 0.1
LOST_SHARE, CHANNEL_GAIN_SD, ARRAY_GAIN_SD = 0.25, 0.4, 0.2
AMPLE_CHANNELS = 96  # fewer cannot stand in for each other as well, so they are changed less
PULL_S = 0.15
KEPT_VALUES, FEWEST_KEPT_BINS = 50_000_000, 20_000


class Caution(NamedTuple):
    """How the network is kept from learning its training data by heart."""

    history_s: float
    prior_bins: float  # the weight decay is this over the number of bins, so a short day is held back more
    noise: float  # added to each bin's z_scores
    most_epochs: int = 60
    change: float = 0.0  # how much lost channels and changed gains it is prepared for


MEASURED = Caution(1.0, 10_000, 0.3, change=1.0)
# Intention is only guessed, and in closed loop a long history replays old movements against the subject's corrections.
INTENDED = Caution(0.25, 30_000, 0.8)


class Fit(Method):
    history_s = MEASURED.history_s
    _is_network = True

    def train(self, name: str, training_set: TrainingSet, settings: TrainingSettings, base: Decoder | None) -> Trained:
        return Trained(_trained(training_set, settings, MEASURED, settings.position_mode == "integrate"))


def at_set_speed(training_set: TrainingSet, settings: TrainingSettings, base: Decoder | None) -> Model:
    speed = None if settings.speed == "fitted" else wanted_speed(settings.speed, base)
    return _trained(training_set, settings, INTENDED, settings.position_mode != "estimate", speed)


def span_ends(training_set: TrainingSet) -> np.ndarray:
    bins = training_set.history_bins + 1
    return np.unique([*np.clip(np.round(np.divide(SPAN_ENDS_S, training_set.bin_s)), 1, bins), bins]).astype(np.int64)


def averaged(inputs: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(bins, spans, channels) from (bins, inputs)."""
    history = inputs.astype(np.float32).reshape(len(inputs), ends[-1], inputs.shape[1] // ends[-1])
    return np.stack([history[:, a:b].mean(axis=1) for a, b in itertools.pairwise([0, *ends])], axis=1)


def forward(layers: list[np.ndarray], averages: np.ndarray) -> np.ndarray:
    hidden = averages.reshape(len(averages), -1)
    for layer in layers[:2]:
        hidden = np.maximum(hidden @ layer[:-1] + layer[-1], 0)
    return hidden @ layers[2][:-1] + layers[2][-1]


def learnt(averages: np.ndarray, ends: np.ndarray, labels: np.ndarray, caution: Caution, seed: int) -> list[np.ndarray]:
    """The three layers, the last in the labels' own units."""
    centre, sd = labels.mean(axis=0), np.maximum(labels.std(axis=0), 1e-12)
    z_scores, rng = ((labels - centre) / sd).astype(np.float32), np.random.default_rng(seed)
    first, second, last = _descend(averages, ends, z_scores, caution, rng)
    last = last * sd
    last[-1] += centre
    return [first, second, last]


def _trained(
    training_set: TrainingSet,
    settings: TrainingSettings,
    caution: Caution,
    integrates: bool,
    speed: float | None = None,
) -> Network:
    ends, fingers = span_ends(training_set), len(training_set.mean_position)
    averages, labels = _gathered(training_set, ends)
    *_, last = layers = learnt(averages, ends, labels, caution, settings.seed)
    if speed and integrates:
        # As in ReFIT: regression shrinks toward rest, which would make the fingers sluggish.
        decoded, intended = forward(layers, averages)[:, fingers:].ravel(), labels[:, fingers:].ravel()
        last[:, fingers:] *= speed / max(0.5, decoded @ intended / (intended @ intended))
    tuning, speed = position_tuning(averages, labels[:, :fingers]), typical_speed(labels[:, fingers:])
    pull = 0.0 if integrates else 1 - math.exp(-training_set.bin_s / PULL_S)
    return Network(ends, layers[0], layers[1], last.astype(np.float32), pull, tuning, speed)


def position_tuning(averages: np.ndarray, position: np.ndarray) -> np.ndarray:
    known = np.column_stack([position, np.ones(len(position))])
    return np.ascontiguousarray((np.linalg.pinv(known) @ averages[:, 0]).T)


def _gathered(training_set: TrainingSet, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (bins, spans, channels) averages and their labels. Of a very long day, every few bins."""
    channels = len(training_set.active_inputs) // ends[-1]
    kept = min(training_set.bins, max(FEWEST_KEPT_BINS, KEPT_VALUES // (len(ends) * channels)))
    wanted = np.linspace(0, training_set.bins, kept, endpoint=False, dtype=int)
    averages = np.empty((kept, len(ends), channels), np.float32)
    labels, seen = np.empty((kept, 2 * len(training_set.mean_position))), 0
    for inputs, position, velocity, _ in training_set.examples():
        places = slice(*np.searchsorted(wanted, (seen, seen + len(inputs))))
        rows, seen = wanted[places] - seen, seen + len(inputs)
        averages[places] = averaged(inputs[rows], ends)
        labels[places] = np.hstack([position, velocity])[rows]
    return averages, labels


def _changes(rows: int, channels: int, strength: float, rng: np.random.Generator) -> np.ndarray:
    """(rows, 1, channels): gains as on other days. Some rows are hardly changed, so that its own day loses nothing."""
    shape, strength = (rows, 1, channels), strength * min(1.0, channels / AMPLE_CHANNELS)
    each = 2 * strength * rng.random((rows, 1, 1), np.float32)
    is_kept = rng.random(shape, np.float32) >= LOST_SHARE * each
    gains = 1 + CHANNEL_GAIN_SD * each * rng.standard_normal(shape, np.float32)
    return is_kept * gains * (1 + ARRAY_GAIN_SD * strength * rng.standard_normal((rows, 1, 1), np.float32))


def disturbed(averages: np.ndarray, ends: np.ndarray, caution: Caution, rng: np.random.Generator) -> np.ndarray:
    """(rows, inputs of the network), never twice the same."""
    rows, _, channels = averages.shape
    noise = (caution.noise / np.sqrt(np.diff(ends, prepend=0))).astype(np.float32)[:, None]
    inputs = averages * _changes(rows, channels, caution.change, rng)
    inputs += noise * rng.standard_normal(inputs.shape, np.float32)
    inputs += BIAS_NOISE * rng.standard_normal((rows, 1, channels), np.float32)
    return inputs.reshape(rows, -1)


def _descend(
    averages: np.ndarray, ends: np.ndarray, labels: np.ndarray, caution: Caution, rng: np.random.Generator
) -> list[np.ndarray]:
    """The layers' weights, averaged over the second half of training. `averages` is (bins, spans, channels)."""
    from sklearn.neural_network import MLPRegressor

    count = len(averages)
    batch = min(BATCH, count)
    rows = batch * max(1, min(ROUND_BATCHES, caution.most_epochs * count // (ROUNDS * batch)))
    network = MLPRegressor(
        hidden_layer_sizes=HIDDEN,
        alpha=min(MOST_DECAY, caution.prior_bins / count),
        batch_size=batch,
        learning_rate_init=LEARNING_RATE,
        shuffle=False,
        random_state=int(rng.integers(2**31)),
    )
    kept = []
    for round_ in range(ROUNDS):
        chosen = rng.integers(count, size=rows)
        network.partial_fit(disturbed(averages[chosen], ends, caution, rng), labels[chosen])
        if round_ >= ROUNDS // 2:
            kept.append([np.vstack(pair) for pair in zip(network.coefs_, network.intercepts_, strict=True)])
    layers = [np.array(layer, np.float32).mean(axis=0) for layer in zip(*kept, strict=True)]
    # Decay leaves unused weights so small that their products are denormal, which slows every step.
    return [layer * (np.abs(layer) > 1e-10) for layer in layers]

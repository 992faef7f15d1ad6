"""Brings an earlier day's network up to date with a little of today."""

import dataclasses
from typing import NamedTuple

import numpy as np

from spikeband.decoders.model import Examples, Trained
from spikeband.decoders.network import refit, training
from spikeband.decoders.network.network import Network
from spikeband.decoders.output_filter import OutputFilter
from spikeband.decoders.user_model import reading
from spikeband.decoders.user_model.intention import LEAST_SLOPE, Intention
from spikeband.settings import TrainingSettings

ROUNDS, ROUND_BATCHES, BATCH = 30, 12, 128


class Pace(NamedTuple):
    learning_rate: float
    pull: float  # how far each round draws the weights back to the old ones
    caution: training.Caution


MEASURED = Pace(7e-4, 0.15, training.MEASURED._replace(change=0.4))
INTENDED = Pace(2.5e-3, 0.05, training.MEASURED._replace(change=0.2))  # a refit never learnt to bear changes


def continued(old: Network, today: Examples, seed: int) -> Network:
    """Fitted to today's labels by least squares, as a network that learns measured movement is."""
    averages = training.averaged(today.inputs, old.span_ends)
    first, second, last = _tuned(old, averages, np.hstack([today.position, today.velocity]), seed, MEASURED)
    tuning = training.position_tuning(averages, today.position)
    return dataclasses.replace(old, first=first, second=second, last=last, position_tuning=tuning)


def at_full_size(old: Network, today: Examples, seed: int) -> Network:
    """For a refit with no output filter. Regression shrinks the velocity toward rest, which is undone."""
    averages, labels = training.averaged(today.inputs, old.span_ends), np.hstack([today.position, today.velocity])
    slope, _ = _response(today, _held_out(old, averages, labels, seed, INTENDED))
    first, second, last = _tuned(old, averages, labels, seed, INTENDED)
    last[:, today.position.shape[1] :] /= slope
    tuning = training.position_tuning(averages, today.position)
    return dataclasses.replace(old, first=first, second=second, last=last, position_tuning=tuning)


def refitted(old: Network, meant: Intention, settings: TrainingSettings) -> Trained:
    """As `network-refit` does it, but from the old weights."""
    old = refit.without_reading(old)
    averages, labels = training.averaged(meant.inputs, old.span_ends), np.hstack([meant.seen.before, meant.push])
    layers = _tuned(old, averages, labels, settings.seed, INTENDED)
    held_out = _held_out(old, averages, labels, settings.seed, INTENDED)
    return refit.fitted(meant, [layers], held_out, old.span_ends, settings)


def at_old_gain(old: Network, output_filter: OutputFilter, today: Examples, bin_s: float, seed: int) -> Trained:
    """For a refit whose gain cannot be fitted again, as after a hand block.

    A minute leaves the network noisy and biased, so it learns slowly, and has a new linear reading beside it.
    """
    old, fingers = refit.without_reading(old), today.position.shape[1]
    averages, labels = training.averaged(today.inputs, old.span_ends), np.hstack([today.position, today.velocity])
    layers = _tuned(old, averages, labels, seed, MEASURED)
    slope, bias = _response(today, _held_out(old, averages, labels, seed, MEASURED))
    known = (today.inputs[:, : averages.shape[2]], today.position, today.velocity, bin_s)
    linear = reading.fit(*known)
    linear_slope, _ = _response(today, reading.held_out(*known, folds=5))
    own, share = (1 - refit.LINEAR_SHARE) / slope, refit.LINEAR_SHARE / linear_slope
    first, second, last = refit.side_by_side([layers], own, share * linear.weights)
    tuning = training.position_tuning(averages, today.position)
    correction = np.hstack([np.eye(fingers), (share * linear.bias - own * bias) / bin_s])
    return Trained(
        dataclasses.replace(old, first=first, second=second, last=last, position_tuning=tuning),
        dataclasses.replace(output_filter, correction=correction),
    )


def _response(today: Examples, read: np.ndarray) -> tuple[float, np.ndarray]:
    """How the velocity as `read` answers: its slope on the labels, and its bias by the position and 1."""
    fingers = today.position.shape[1]
    response = np.linalg.lstsq(np.column_stack([today.velocity, today.position, np.ones(len(read))]), read)[0].T
    return max(float(np.trace(response)) / fingers, LEAST_SLOPE), response[:, fingers:]


def _held_out(old: Network, averages: np.ndarray, labels: np.ndarray, seed: int, pace: Pace) -> np.ndarray:
    """Each bin's velocity, as read by a network that has not seen it."""
    output, half = np.empty_like(labels), refit.alternating(len(labels))
    for own in (half == 0, half == 1):
        output[own] = training.forward(_tuned(old, averages[~own], labels[~own], seed, pace), averages[own])
    return output[:, labels.shape[1] // 2 :]


def _tuned(old: Network, averages: np.ndarray, labels: np.ndarray, seed: int, pace: Pace) -> list[np.ndarray]:
    """The three layers, averaged over the second half of the rounds."""
    from sklearn.neural_network import MLPRegressor

    centre, sd = labels.mean(axis=0), np.maximum(labels.std(axis=0), 1e-12)
    z_scores, rng = ((labels - centre) / sd).astype(np.float32), np.random.default_rng(seed)
    start = [old.first, old.second, _rescaled(old, averages, z_scores)]
    network = MLPRegressor(
        hidden_layer_sizes=[each.shape[1] for each in start[:2]],
        alpha=0,
        batch_size=BATCH,
        learning_rate_init=pace.learning_rate,
        shuffle=False,
        random_state=0,
    )
    # Only a first step makes its layers, which are then overwritten.
    network.partial_fit(
        np.zeros((BATCH, len(old.first) - 1), np.float32), np.zeros((BATCH, z_scores.shape[1]), np.float32)
    )
    layers, kept = start, []
    for _ in range(ROUNDS):
        for weights, bias, layer, was in zip(network.coefs_, network.intercepts_, layers, start, strict=True):
            pulled = layer + pace.pull * (was - layer)
            weights[:], bias[:] = pulled[:-1], pulled[-1]
        chosen = rng.integers(len(z_scores), size=BATCH * ROUND_BATCHES)
        network.partial_fit(training.disturbed(averages[chosen], old.span_ends, pace.caution, rng), z_scores[chosen])
        layers = [np.vstack(pair) for pair in zip(network.coefs_, network.intercepts_, strict=True)]
        kept.append(layers)
    first, second, last = (np.mean(layer, axis=0) for layer in zip(*kept[ROUNDS // 2 :], strict=True))
    last = last * sd
    last[-1] += centre
    return [first, second, last.astype(np.float32)]


def _rescaled(old: Network, averages: np.ndarray, z_scores: np.ndarray) -> np.ndarray:
    """The last layer, with each output at the gain and offset that suit today's z_scores best."""
    output = training.forward([old.first, old.second, old.last], averages)
    centred = output - output.mean(axis=0)
    gain = (centred * z_scores).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-30)
    last = old.last * gain
    last[-1] -= gain * output.mean(axis=0)
    return last.astype(np.float32)

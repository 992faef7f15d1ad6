"""The network for closed loop: taught by the hand and by a model of the user, with a linear reading beside it."""

import dataclasses

import numpy as np
from scipy import linalg

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.method import Method
from spikeband.decoders.model import Trained, TrainingSet
from spikeband.decoders.network import training
from spikeband.decoders.network.network import Network
from spikeband.decoders.user_model import intention, search, user
from spikeband.decoders.user_model.labels import typical_speed
from spikeband.settings import TrainingSettings

CAUTION = training.INTENDED._replace(prior_bins=3000, noise=0.1, most_epochs=25)
STRETCHES = 6  # of the block. The two halves of the network learn from every other one
LINEAR_SHARE = 0.3  # the reading knows the position on show, so it takes out some bias, and it needs little data


class Refit(Method):
    history_s = CAUTION.history_s
    _is_refit = _is_network = True

    def train(self, name: str, training_set: TrainingSet, settings: TrainingSettings, base: Decoder | None) -> Trained:
        if not intention.is_wanted(settings):
            return Trained(training.at_set_speed(training_set, settings, base))
        ends = training.span_ends(training_set)
        meant = intention.estimate(training_set, settings, width=len(training_set.active_inputs) // ends[-1])
        if meant is None or not meant.is_enough:
            cautious = intention.cautious(settings, meant)
            return Trained(training.at_set_speed(training_set, cautious, base), None, (intention.UNFITTED,))
        return fitted(meant, *_halves(meant, training_set.earlier, ends, settings.seed), ends, settings)


def fitted(
    meant: intention.Intention,
    networks: list[list[np.ndarray]],
    held_out: np.ndarray,
    ends: np.ndarray,
    settings: TrainingSettings,
) -> Trained:
    """The networks' mean beside the linear reading, with a gain for the user. `held_out` is their reading."""
    seen, fingers = meant.seen, meant.push.shape[1]
    own = (1 - LINEAR_SHARE) / max(user.with_decoder(meant.loop, seen, held_out).speed, intention.LEAST_SLOPE)
    linear = LINEAR_SHARE / meant.loop.speed
    output_filter, forecast, note = search.best_filter(meant.users, seen, own * held_out + linear * meant.output)
    first, second, last = side_by_side(networks, own / len(networks), linear * meant.linear.weights)
    last[:, fingers:] *= seen.bin_s
    tuning = np.delete(meant.linear.tuning, range(fingers, 2 * fingers), axis=1)
    pushing = None if "intention" in settings.model_fields_set else meant.loop.packed()
    correction = np.hstack([np.eye(fingers), linear * meant.linear.bias])
    return Trained(
        Network(ends, first, second, last, 0.0, tuning, typical_speed(meant.push * seen.bin_s), pushing),
        dataclasses.replace(output_filter, correction=correction),
        (note,),
        forecast,
    )


def alternating(bins: int) -> np.ndarray:
    """The half, 0 or 1, that each bin belongs to."""
    return np.arange(bins) * STRETCHES // bins % 2


def _halves(
    meant: intention.Intention, hand: TrainingSet | None, ends: np.ndarray, seed: int
) -> tuple[list[list[np.ndarray]], np.ndarray]:
    """Two networks, and the push in each bin as read by the one that has not seen it."""
    averages, labels = training.averaged(meant.inputs, ends), np.hstack([meant.seen.before, meant.push])
    half = alternating(len(labels))
    if hand and (moved := intention.latest(hand)).velocity.any():
        push = moved.velocity * typical_speed(meant.push) / typical_speed(moved.velocity)
        averages = np.vstack([averages, training.averaged(moved.inputs, ends)])
        labels, half = np.vstack([labels, np.hstack([moved.position, push])]), np.append(half, [-1] * len(push))
    halves, output = [], np.empty_like(meant.push)
    for each in range(2):
        halves.append(training.learnt(averages[half != each], ends, labels[half != each], CAUTION, 2 * seed + each))
        output[np.flatnonzero(half == each)] = training.forward(halves[-1], averages[half == each])[
            :, output.shape[1] :
        ]
    return halves, output


def side_by_side(halves: list[list[np.ndarray]], weight: float, linear: np.ndarray) -> list[np.ndarray]:
    """One network that sums them all. The linear reading passes the rectifiers as its positive and negative part."""
    fingers, signs = len(linear), np.vstack([np.eye(len(linear)), -np.eye(len(linear))])
    reads = np.zeros((len(halves[0][0]), 2 * fingers))
    reads[: linear.shape[1]] = (signs @ linear).T
    parts = [[*each[:2], weight * each[2]] for each in halves]
    parts.append([reads, np.eye(2 * fingers + 1, 2 * fingers), np.pad(signs, ((0, 1), (fingers, 0)))])
    first, second, last = zip(*parts, strict=True)
    layers = [
        np.hstack(first),
        np.vstack([linalg.block_diag(*(each[:-1] for each in second)), np.hstack([each[-1] for each in second])]),
        np.vstack([*(each[:-1] for each in last), np.sum([each[-1] for each in last], axis=0)]),
    ]
    return [each.astype(np.float32) for each in layers]


def without_reading(whole: Network) -> Network:
    """What `side_by_side` gave, less the last units of each layer, which carry the linear reading."""
    units = whole.last.shape[1]  # two for each finger
    first, second = whole.first[:, :-units], whole.second[:, :-units]
    rows = slice(-units - 1, -1)  # the very last is the bias
    return dataclasses.replace(
        whole, first=first, second=np.delete(second, rows, 0), last=np.delete(whole.last, rows, 0)
    )

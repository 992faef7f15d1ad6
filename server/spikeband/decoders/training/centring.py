"""The feature statistics that adaptive z-scoring aims for. What was peculiar to the training block is taken out."""

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.stats.active import ActiveStatistics

CHANCE_S = 360.0  # over this long, the mean position differs as much by chance as it does between days


def at_typical_position(measured: ActiveStatistics, decoder: Decoder, position: np.ndarray) -> ActiveStatistics:
    """A minute's mean position is partly chance, and adaptive z-scoring would take a whole day's to equal it."""
    chance = 1 / (1 + len(position) * decoder.bin_s / CHANCE_S)
    centre, most = position.mean(axis=0), position.std(axis=0) / 2
    typical = centre + chance * np.clip(decoder.rest_position - centre, -most, most)
    z_scores = (decoder.model.expected(typical) - decoder.model.expected(centre))[: decoder.channels]
    return measured.shifted(z_scores * decoder.spread * decoder.active)


def without_push(measured: ActiveStatistics, decoder: Decoder) -> ActiveStatistics:
    """In the block that a refit learns from, the user may have pushed against the last decoder's bias all along.

    Adaptive z-scoring would put that push back into every bin, and again whenever the user had made up for it.
    """
    model, fingers = decoder.model, decoder.fingers
    if not (decoder.is_refit and isinstance(model, Kalman) and model.integrates):
        return measured
    z_scores = np.tile((measured.moments[0] - decoder.mean) / decoder.spread, decoder.history_bins + 1)
    of_push = model.tuning[: decoder.channels, fingers:] @ model.steady_velocity(z_scores, decoder.rest_position)
    return measured.shifted(-of_push * decoder.spread * decoder.active)

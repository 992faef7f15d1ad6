"""Continuous recalibration of a Kalman filter by recursive maximum likelihood (Dangi et al. 2014)."""

import dataclasses
from typing import NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.identity import named
from spikeband.decoders.kalman import filter as kalman
from spikeband.decoders.kalman.sufficient_statistics import SufficientStatistics
from spikeband.decoders.user_model.block import Seen
from spikeband.decoders.user_model.labels import intended_velocity, typical_speed
from spikeband.decoders.user_model.user import Loop

CLEARLY_WORSE_R = 0.05
STABLE_MARGIN = 0.02
# Past this many inputs only each one's own noise is followed, or every update would log megabytes.
FULL_COVARIANCE_INPUTS = 256
FEWEST_MOVING_BINS = 10


class Batch(NamedTuple):
    """Closed-loop bins that had a target."""

    inputs: np.ndarray
    position: np.ndarray  # on show during the bin
    velocity: np.ndarray  # on show, per second
    target: np.ndarray
    radius: float


class Recalibration:
    """SufficientStatistics of the labelled bins, each weighing half as much after a half-life. The decoder is their prior."""

    def __init__(self, decoder: Decoder, half_life_s: float, intention: str) -> None:
        assert isinstance(decoder.model, kalman.Kalman)
        self.origin, self._intention = decoder, intention
        self._factor = decoder.model.speed_factor
        self._model = model = decoder.model.faster(1 / self._factor)
        # Where neurons follow the displayed position they cancel its feedback, so a sound filter may exceed 1.
        self._most_growth = max(1.0, decoder.model.growth()) + STABLE_MARGIN
        self._half_life_bins = half_life_s / decoder.bin_s
        self._sums = SufficientStatistics(
            model, self._half_life_bins / np.log(2) / 2, len(model.noise) <= FULL_COVARIANCE_INPUTS
        )

    def update(self, batch: Batch, current: Decoder) -> Decoder | None:
        """Learn from a batch. Returns a new decoder unless it is unstable, or clearly worse than `current`.

        The candidate is judged on this batch before it is added, so neither decoder has seen it.
        """
        assert isinstance(current.model, kalman.Kalman)
        batch, intended = self._labelled(batch)
        if np.count_nonzero(intended.any(axis=1)) < FEWEST_MOVING_BINS:
            return None
        is_read = np.tile(current.active, current.history_bins + 1)
        candidate, state = self._sums.solve(), np.column_stack([batch.position, intended, np.ones(len(intended))])
        self._sums.add(batch.inputs, state, is_read, 0.5 ** (len(state) / self._half_life_bins))
        try:
            judged = candidate.without(is_read).faster(self._factor)
            whole = candidate.without(np.tile(self.origin.active, current.history_bins + 1)).faster(self._factor)
        except ValueError:  # its covariance is singular or not finite
            return None
        merits = [
            _agreement(model.velocities(batch.inputs, batch.position), intended) for model in (judged, current.model)
        ]
        if not (judged.growth() < self._most_growth and merits[0] >= merits[1] - CLEARLY_WORSE_R):
            return None
        return named(dataclasses.replace(self.origin, method="recalibrated", model=whole))

    def _labelled(self, batch: Batch) -> tuple[Batch, np.ndarray]:
        """The labels must be of the kind that the decoder was trained on, or its fitted gain would not hold."""
        bin_s = self.origin.bin_s
        if self._model.user is None:
            intended = intended_velocity(batch.position, batch.velocity, batch.target, batch.radius, self._intention)
            # Labels at the decoder's own speed would let that speed wander from update to update.
            return batch, intended * (self._model.label_speed / max(typical_speed(intended), 1e-300))
        user, after = Loop.unpacked(self._model.user, bin_s), np.clip(batch.position + bin_s * batch.velocity, 0, 1)
        push = user.push(Seen(after, batch.velocity, batch.target, batch.radius, bin_s))
        known = slice(2 * round(user.delay_s / bin_s) + 2, None)  # the first pushes answer to an earlier batch
        return batch._replace(inputs=batch.inputs[known], position=batch.position[known]), bin_s * push[known]


def _agreement(decoded: np.ndarray, intended: np.ndarray) -> float:
    return float((decoded * intended).sum() / max(np.linalg.norm(decoded) * np.linalg.norm(intended), 1e-300))

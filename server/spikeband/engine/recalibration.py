"""Continuous recalibration of a Kalman filter by recursive maximum likelihood (Dangi et al. 2014)."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder, identified, solved_without
from spikeband.decoders.kalman import filter as kalman
from spikeband.decoders.kalman.sufficient_statistics import SufficientStatistics
from spikeband.decoders.user_model.block import Seen
from spikeband.decoders.user_model.labels import intended_velocity, typical_speed
from spikeband.decoders.user_model.user import Loop
from spikeband.engine.monitor.control import KEPT_BINS, Target
from spikeband.engine.update import Update
from spikeband.protocol.quality import Flag
from spikeband.settings.server import ServerSettings

CLEARLY_WORSE_R = 0.05
STABLE_MARGIN = 0.02
# Past this many inputs only each one's own noise is followed, or every update would log megabytes.
FULL_COVARIANCE_INPUTS = 256
FEWEST_MOVING_BINS = 10
HARMLESS = (Flag.ASSISTED, Flag.MISFIT)  # a bin with any other flag is not learnt from


class Batch(NamedTuple):
    """Closed-loop bins that had a target."""

    inputs: np.ndarray
    position: np.ndarray  # on show during the bin
    velocity: np.ndarray  # on show, per second
    target: np.ndarray
    radius: float


class Recalibration:
    """Sufficient statistics of the labelled bins, each weighing half after a half-life. The decoder is their prior."""

    def __init__(self, decoder: Decoder, half_life_s: float, intention: str) -> None:
        assert isinstance(decoder.model, kalman.Kalman)
        self._prior, self._intention = decoder, intention
        self._factor = decoder.model.speed_factor
        self._model = model = decoder.model.faster(1 / self._factor)
        # Where neurons follow the displayed position they cancel its feedback, so a sound filter may exceed 1.
        self._most_growth = max(1.0, decoder.model.growth()) + STABLE_MARGIN
        self._half_life_bins = half_life_s / decoder.bin_s
        prior_bins, is_full = self._half_life_bins / np.log(2) / 2, len(model.noise) <= FULL_COVARIANCE_INPUTS
        self._statistics = SufficientStatistics(model, prior_bins, is_full)

    def update(self, batch: Batch, current: Decoder) -> Decoder | None:
        """Learn from a batch. Returns a new decoder unless it is unstable, or clearly worse than `current`.

        The candidate is judged on this batch before it is added, so neither decoder has seen it.
        """
        assert isinstance(current.model, kalman.Kalman)
        batch, intended = self._labelled(batch)
        if np.count_nonzero(intended.any(axis=1)) < FEWEST_MOVING_BINS:
            return None
        is_read = np.tile(current.active, current.history_bins + 1)
        candidate, state = self._statistics.solve(), np.column_stack([batch.position, intended, np.ones(len(intended))])
        self._statistics.add(batch.inputs, state, is_read, 0.5 ** (len(state) / self._half_life_bins))
        try:
            judged = candidate.without(is_read).faster(self._factor)
            whole = candidate.without(np.tile(self._prior.active, current.history_bins + 1)).faster(self._factor)
        except ValueError:  # its covariance is singular or not finite
            return None
        merits = [
            _agreement(model.velocities(batch.inputs, batch.position), intended) for model in (judged, current.model)
        ]
        if not (judged.growth() < self._most_growth and merits[0] >= merits[1] - CLEARLY_WORSE_R):
            return None
        traits: dict[str, Any] = {"is_refit": True, "is_recalibrated": True, "origin": self._prior.lineage}
        return identified(dataclasses.replace(self._prior, method="recalibrated", model=whole, **traits))

    def _labelled(self, batch: Batch) -> tuple[Batch, np.ndarray]:
        """The labels must be of the kind that the decoder was trained on, or its fitted gain would not hold."""
        bin_s = self._prior.bin_s
        if self._model.user is None:
            intended = intended_velocity(batch.position, batch.velocity, batch.target, batch.radius, self._intention)
            # Labels at the decoder's own speed would let that speed wander from update to update.
            return batch, intended * (self._model.label_speed / max(typical_speed(intended), 1e-300))
        user, after = Loop.unpacked(self._model.user, bin_s), np.clip(batch.position + bin_s * batch.velocity, 0, 1)
        push = user.push(Seen(after, batch.velocity, batch.target, batch.radius, bin_s))
        delay = round(max(user.delay_s, user.target_delay_s) / bin_s)
        known = slice(2 * delay + 2, None)  # the first pushes answer to an earlier batch
        return batch._replace(inputs=batch.inputs[known], position=batch.position[known]), bin_s * push[known]


def _agreement(decoded: np.ndarray, intended: np.ndarray) -> float:
    return float((decoded * intended).sum() / max(np.linalg.norm(decoded) * np.linalg.norm(intended), 1e-300))


class RecalibrationScheduler:
    """Gathers the bins that had a target, and says when there are enough for a recalibration."""

    def __init__(self, settings: ServerSettings) -> None:
        self._half_life_s, self._intention = settings.adapt.recalibration_half_life_s, settings.training.intention
        self._batch_bins = round(settings.adapt.recalibration_every_s / settings.bin_s)
        self._decoder: Decoder | None = None  # the one in use, if it can be recalibrated
        self._recalibration: Recalibration | None = None
        self._own: set[str] = set()  # the ids of the decoder that the recalibration began with, and of those it made
        self._bins: OrderedDict[int, tuple[np.ndarray, list[float], list[float]]] = OrderedDict()
        self._targets: OrderedDict[int, Target] = OrderedDict()  # by the seq of the bin that they were shown in
        self._previous: Update | None = None

    def use(self, decoder: Decoder | None) -> None:
        """Any decoder that is not its own begins it anew, so it never undoes the operator's choice or `accept`."""
        self._decoder = None
        if not (
            decoder and self._half_life_s and isinstance(decoder.model, kalman.Kalman) and decoder.model.integrates
        ):
            return
        self._decoder = decoder
        if decoder.id not in self._own:
            self._recalibration, self._own = None, {decoder.id}
            self._bins.clear()

    def add(self, update: Update, inputs: np.ndarray) -> None:
        """A bin of the decoder in use, with the z-scores that it read."""
        previous, self._previous = self._previous, update
        if self._decoder is None or previous is None or previous.seq + 1 != update.seq:
            return
        is_sound = previous.bin + 1 == update.bin and not update.quality.without(HARMLESS).flags
        if is_sound and previous.position and update.velocity:
            self._bins[update.seq] = inputs.copy(), previous.position, update.velocity
            if len(self._bins) > 2 * self._batch_bins + KEPT_BINS:
                self._bins.popitem(last=False)

    def note(self, target: Target) -> None:
        if self._decoder:
            self._targets[target.seq + 1] = target
            if len(self._targets) > 4 * self._batch_bins + KEPT_BINS:
                self._targets.popitem(last=False)

    def due(self, left_out: tuple[int, ...]) -> Callable[[], Decoder | None] | None:
        """Slow work that may give a better decoder. It must end before the next begins."""
        decoder = self._decoder
        if decoder is None or self._half_life_s is None or len(self._targets) < self._batch_bins:
            return None
        rows = [(*self._bins[seq], target.position) for seq, target in self._targets.items() if seq in self._bins]
        rows = [row for row in rows if len(row[1]) == len(row[3]) == decoder.fingers]
        radius = next(reversed(self._targets.values())).radius
        self._bins.clear()
        self._targets.clear()
        if not rows:
            return None
        if self._recalibration is None:
            self._recalibration = Recalibration(decoder, self._half_life_s, self._intention)
        recalibration, own = self._recalibration, self._own

        def recalibrate() -> Decoder | None:
            inputs, position, velocity, target = (np.array(column) for column in zip(*rows, strict=True))
            batch = Batch(inputs, position, velocity, target, radius)
            better = recalibration.update(batch, solved_without(decoder, left_out))
            if better:
                own.add(better.id)
            return better

        return recalibrate

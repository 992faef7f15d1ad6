"""Gathers what keeping a decoder calibrated needs, bin by bin, and says when work is due.

It does no heavy work itself: the server runs the jobs in a thread, and a study runs them in line.
"""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.kalman.filter import Kalman
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.monitor.bad_channels import BadChannels
from spikeband.engine.monitor.feature_match import MISFIT
from spikeband.engine.recalibration import Batch, Recalibration
from spikeband.engine.update import Update
from spikeband.settings.server import ServerSettings

REVIEW_S = 0.4
_SOUND = {"ok", "assisted", MISFIT}
TARGET_WAIT_BINS = 200  # a target is reported after its bin, but never this much later


class Upkeep:
    def __init__(self, settings: ServerSettings, driver: ClosedLoop) -> None:
        self.health = BadChannels(settings.bin_s)
        self._settings, self._driver = settings, driver
        self._reviewed_seq = 0
        self._recalibration: Recalibration | None = None
        self._bins: OrderedDict[int, tuple[np.ndarray, list[float], list[float]]] = OrderedDict()
        self._targets: dict[int, list[float]] = {}
        self._radius = 0.0
        self._previous: Update | None = None

    def on_update(self, update: Update) -> None:
        previous, self._previous, runner = self._previous, update, self._driver.runner
        is_usable = previous and previous.bin + 1 == update.bin and _SOUND.issuperset(update.quality.split(","))
        if runner and is_usable and previous and previous.position and update.velocity and self._can_recalibrate():
            self._bins[update.seq] = runner.window.inputs.copy(), previous.position, update.velocity
            while len(self._bins) > 2 * self._batch_bins + TARGET_WAIT_BINS:
                self._targets.pop(self._bins.popitem(last=False)[0], None)

    def on_target(self, seq: int, target: list[float], radius: float) -> None:
        if self._settings.adapt.recalibration_half_life_s:
            self._targets[seq], self._radius = target, radius
            if len(self._targets) > 4 * self._batch_bins + TARGET_WAIT_BINS:
                del self._targets[next(iter(self._targets))]

    def due_review(self, decoder: Decoder | None) -> Callable[[], set[int]] | None:
        """A job that returns the unsound channels. `decoder` is the one in use, before any masking."""
        driver, bins = self._driver, self.health.window_bins
        is_due = (driver.seq - self._reviewed_seq) * self._settings.bin_s >= REVIEW_S and len(driver.recent) >= bins
        if not is_due or self._settings.features == ("lfp",):
            return None
        self._reviewed_seq = driver.seq
        return partial(self.health.review, list(driver.recent)[-bins:], driver.seq, decoder and driver.aligned(decoder))

    def due_recalibration(self, decoder: Decoder | None) -> Callable[[], Decoder | None] | None:
        """A job that may return a better decoder."""
        current, half_life_s = self._driver.decoder, self._settings.adapt.recalibration_half_life_s
        if not (
            decoder and current and half_life_s and len(self._targets) >= self._batch_bins and self._can_recalibrate()
        ):
            return None
        if not self._recalibration or (decoder is not self._recalibration.origin and decoder.method != "recalibrated"):
            if self._recalibration:  # the bins so far are another decoder's
                self._bins.clear()
            self._recalibration = Recalibration(decoder, half_life_s, self._settings.training.intention)
        labelled: list[tuple] = [
            (*self._bins[seq], target) for seq, target in self._targets.items() if seq in self._bins
        ]
        self._bins.clear()
        self._targets.clear()
        shapes = current.channels * (current.history_bins + 1), current.fingers, current.fingers, current.fingers
        labelled = [row for row in labelled if tuple(map(len, row)) == shapes]
        recalibration, radius = self._recalibration, self._radius

        def job() -> Decoder | None:
            inputs, position, velocity, target = (np.array(column) for column in zip(*labelled, strict=True))
            return recalibration.update(Batch(inputs, position, velocity, target, radius), current)

        return job if labelled else None

    @property
    def _batch_bins(self) -> int:
        return round(self._settings.adapt.recalibration_every_s / self._settings.bin_s)

    def _can_recalibrate(self) -> bool:
        model = self._driver.decoder and self._driver.decoder.model
        return bool(self._settings.adapt.recalibration_half_life_s) and isinstance(model, Kalman) and model.integrates

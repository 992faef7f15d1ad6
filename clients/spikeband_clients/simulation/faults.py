"""What goes wrong with an array over a session."""

import math

import numpy as np

from spikeband_clients.simulation.likeness import Copy
from spikeband_clients.simulation.neurons import RATE_HZ, UNITS_PER_CHANNEL, Neurons
from spikeband_clients.simulation.settings import SubjectSettings

NOISY_UV = 150.0
ARTEFACT_UV, ARTEFACT_S = 300.0, 0.1


class Faults:
    """Each builds up evenly over `faults_span_s`. They have their own seed, so all else stays as without them."""

    def __init__(
        self, settings: SubjectSettings, neurons: Neurons, copy: Copy | None, bin_s: float, rng: np.random.Generator
    ) -> None:
        self._settings, self._neurons, self._copy, self._rng = settings, neurons, copy, rng
        self._resting_hz, self._tuning = neurons.resting_hz, neurons.push_tuning
        self._drift = settings.baseline_drift * rng.standard_normal(len(self._resting_hz))
        self._turn = math.radians(settings.tuning_turn_deg) * rng.standard_normal((len(self._tuning), 1))
        # Each neuron turns toward a direction square to its own. One finger has none, so its tuning fades and flips.
        other = rng.standard_normal(self._tuning.shape)
        depth = np.maximum(np.linalg.norm(self._tuning, axis=1, keepdims=True), 1e-12)
        other -= self._tuning * (other * self._tuning).sum(axis=1, keepdims=True) / depth**2
        self._square = other * depth / np.maximum(np.linalg.norm(other, axis=1, keepdims=True), 1e-6)
        order = rng.permutation(settings.channels)
        dying, noisy = (round(share * settings.channels) for share in (settings.dying_share, settings.noisy_share))
        self._dying, self._noisy = order[:dying], order[dying : dying + noisy]
        self._toward = np.empty_like(order)
        self._toward[order] = np.roll(order, 1)
        self._progress, self._artefact_left = 0.0, 0
        sd = copy.sd if copy else np.sqrt(np.bincount(neurons.channel, neurons.resting_hz) * bin_s)
        self._shift = settings.baseline_shift_sd * sd * rng.spawn(1)[0].choice([-1, 1], settings.channels)

    @property
    def angle(self) -> np.ndarray:
        """By which the tuning has turned: for each unit, or each channel of a copy."""
        return self._progress * self._turn[:: UNITS_PER_CHANNEL if self._copy else 1, 0]

    def shifted(self, features: np.ndarray) -> np.ndarray:
        return features + self._progress * self._shift

    def advance(self, t: float) -> None:
        progress = min(max((t - self._settings.faults_start_s) / self._settings.faults_span_s, 0.0), 1.0)
        if progress != self._progress:
            self._progress, angle = progress, self._turn * progress
            self._neurons.resting_hz = self._resting_hz * np.exp(self._drift * progress)
            self._neurons.push_tuning = np.cos(angle) * self._tuning + np.sin(angle) * self._square
            if self._copy and (self._settings.baseline_drift or self._settings.tuning_turn_deg):
                each = slice(None, None, UNITS_PER_CHANNEL)
                self._copy.drift(np.exp(self._drift[each] * progress), angle[each, 0], self._toward)

    def spoil(self, microvolts: np.ndarray) -> None:
        samples, rng = len(microvolts), self._rng
        if not self._progress:
            return
        if len(noisy := self._noisy[: math.ceil(self._progress * len(self._noisy))]):
            microvolts[:, noisy] += NOISY_UV * rng.lognormal(0, 0.5) * rng.standard_normal((samples, len(noisy)))
        if rng.random() < self._settings.artefacts_per_min / 60 * samples / RATE_HZ:
            self._artefact_left = round(ARTEFACT_S * RATE_HZ)
        if length := min(self._artefact_left, samples):
            microvolts[:length] += ARTEFACT_UV * rng.standard_normal((length, 1))
            self._artefact_left -= length
        microvolts[:, self._dying[: math.ceil(self._progress * len(self._dying))]] = 0

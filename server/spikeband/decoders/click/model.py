"""The click decoder's model: a hidden Markov model of a press, filtered forward. docs/methods.md has the equations.

An attempted grasp shows as a burst at its onset, a lasting part, and a burst at its release (Dekleva et al. 2021), so
there are four states. Three linear readings say how much of each part a bin has. Their inputs are the bin's z-scores,
followed by those z-scores smoothed over the last bins.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from spikeband.decoders.output_filter import kept_share
from spikeband.decoders.stats.covariance import solve_positive
from spikeband.decoders.stored import Stored, keys

STATES = IDLE, ONSET, HOLD, RELEASE = range(4)
SMOOTHING_S = 0.2
MOST_EVIDENCE_PER_S = 100.0  # in log likelihood, so that no single bin of 50 ms makes a click
RELEASE_BELOW = 0.1  # of the probability of a press
RIDGE = 1e-3


@dataclass(frozen=True)
class Click(Stored):
    """As a decoder's model it gives one position, which is the probability of a press."""

    KEYS = keys("idle", "patterns", "noise", "readout", "state_means", "covariance", "transitions")
    kind: ClassVar[str] = "click"
    integrates: ClassVar[bool] = False
    idle: np.ndarray  # (inputs,): their mean between presses
    patterns: np.ndarray  # (3, inputs): what the onset, the lasting part and the release add to that
    noise: np.ndarray  # (inputs, inputs), or its diagonal alone
    readout: np.ndarray  # (3, inputs): from the inputs less `idle` to the three readings
    state_means: np.ndarray  # (4, 3): of the readings, in bins that the readout had not seen
    covariance: np.ndarray  # (3, 3): the same, about those means
    transitions: np.ndarray  # (4, 4): the probability of each state in the next bin, by that in this one

    def expected(self, position: np.ndarray) -> np.ndarray:
        return self.idle[: len(self.idle) // 2]

    def without(self, active_inputs: np.ndarray) -> Self:
        """Fewer features give noisier readings, and so need longer to be sure."""
        new = readout_of(self.patterns, self.noise, active_inputs)
        added = _through(new, self.noise) - _through(self.readout, self.noise)
        variances, axes = np.linalg.eigh(added)
        covariance = self.covariance + axes * np.maximum(variances, 0) @ axes.T
        return dataclasses.replace(self, readout=new, covariance=covariance)

    def log_likelihoods(self, inputs: np.ndarray) -> np.ndarray:
        """Of each state, up to a constant: (4,) for one bin, or (bins, 4)."""
        weights, offsets = self._discriminant
        return inputs @ weights + offsets

    @cached_property
    def _discriminant(self) -> tuple[np.ndarray, np.ndarray]:
        by_reading = np.linalg.solve(self.covariance, self.state_means.T)
        weights = self.readout.T @ by_reading
        return weights, -self.idle @ weights - 0.5 * np.diag(self.state_means @ by_reading)

    def start(
        self, inputs: np.ndarray, position: np.ndarray, velocity: np.ndarray, bounds: tuple[float, float], bin_s: float
    ) -> "_Stepper":
        return _Stepper(self, inputs, PressFilter(bin_s, float(position[0])))


def readout_of(patterns: np.ndarray, noise: np.ndarray, is_read: np.ndarray) -> np.ndarray:
    """The least noisy estimate of each pattern's size, from the features that are read."""
    is_read = np.tile(is_read, 2)
    read = patterns[:, is_read].T
    weighted = read / noise[is_read, None] if noise.ndim == 1 else solve_positive(noise[np.ix_(is_read, is_read)], read)
    readout = np.zeros_like(patterns)
    readout[:, is_read] = np.linalg.solve(read.T @ weighted + RIDGE * np.eye(3), weighted.T)
    return readout


def _through(readout: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return (readout * noise if noise.ndim == 1 else readout @ noise) @ readout.T


class PressFilter:
    """The probability of each state, given the bins so far."""

    def __init__(self, bin_s: float, pressed: float) -> None:
        self._kept = kept_share(SMOOTHING_S, bin_s)
        self._smoothed: np.ndarray | float = 0.0
        self._most_evidence = min(MOST_EVIDENCE_PER_S * bin_s, 50.0)
        self._probabilities = np.array([1 - pressed, 0, pressed, 0])

    @property
    def pressed(self) -> float:
        return float(self._probabilities[ONSET] + self._probabilities[HOLD])

    def step(self, model: Click, z_scores: np.ndarray) -> None:
        self._smoothed = self._kept * self._smoothed + (1 - self._kept) * z_scores
        log_likelihoods = model.log_likelihoods(np.concatenate([z_scores, self._smoothed]))
        evidence = np.maximum(log_likelihoods - log_likelihoods.max(), -self._most_evidence)
        joint = self._probabilities @ model.transitions * np.exp(evidence)
        self._probabilities = joint / joint.sum()


class Latch:
    """From the probability of a press to a button. One that was let go by force waits for the press to end."""

    def __init__(self) -> None:
        self.is_down = False
        self.is_armed = True

    def follow(self, probability: float, threshold: float) -> None:
        if probability < RELEASE_BELOW:
            self.is_down, self.is_armed = False, True
        elif self.is_armed and probability > threshold:
            self.is_down = True


class _Stepper:
    def __init__(self, model: Click, inputs: np.ndarray, press: PressFilter) -> None:
        self._model, self._inputs, self._press = model, inputs, press

    def step(self) -> tuple[list[float], list[float]]:
        self._press.step(self._model, self._inputs)
        return [self._press.pressed], [0.0]

    def move_to(self, position: list[float], /) -> None:
        pass

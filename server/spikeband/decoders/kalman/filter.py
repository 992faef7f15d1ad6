"""The position/velocity Kalman filter (Irwin et al. 2017; Gilja et al. 2012), at its steady-state gain.

The state is x = [positions, velocities], with velocity in range per bin:

    x(t) = A x(t-1) + w      A = [[I, I], [0, velocity_decay]],  cov(w) = [[0, 0], [0, velocity_noise]]
    y(t) = tuning x(t) + baseline + q                            cov(q) = noise
"""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import linalg

from spikeband.decoders.stats.covariance import solve_positive
from spikeband.decoders.stored import Stored, keys
from spikeband_kernels.decoding import LinearRecursion


@dataclass(frozen=True)
class Kalman(Stored):
    KEYS = keys(
        *("velocity_decay", "velocity_noise", "tuning", "baseline", "noise", "gain", "integrates"),
        *("state_moments", "label_speed", "speed_factor", "user", "slope"),
    )
    kind: ClassVar[str] = "kalman"
    velocity_decay: np.ndarray  # (fingers, fingers)
    velocity_noise: np.ndarray  # (fingers, fingers)
    tuning: np.ndarray  # (inputs, 2 · fingers)
    baseline: np.ndarray  # (inputs,)
    noise: np.ndarray  # (inputs, inputs), or its diagonal alone
    gain: np.ndarray  # (2 · fingers, inputs)
    integrates: bool
    # For recalibration, in the unit of the training labels:
    state_moments: np.ndarray  # the mean of x xᵀ, with a 1 appended to x
    label_speed: float  # the typical speed while moving
    speed_factor: float = 1.0  # this filter's velocities over the labels'
    user: np.ndarray | None = None  # the fitted user whose push the labels were, from `Loop.packed`
    slope: float = 1.0  # of the true position on the estimate, in training

    def expected(self, position: np.ndarray) -> np.ndarray:
        return self.tuning[:, : len(position)] @ position + self.baseline

    def growth(self) -> float:
        """The factor a bin by which the state can run away while the inputs keep still. Integration alone gives 1."""
        transition = self.recursion()[0]
        return float(np.abs(np.linalg.eigvals(transition)).max()) if np.isfinite(transition).all() else np.inf

    def without(self, active_inputs: np.ndarray) -> Self:
        tuning = self.tuning[active_inputs]
        if self.noise.ndim == 1:
            weighted = tuning / self.noise[active_inputs, None]
        else:
            noise = self.noise[np.ix_(active_inputs, active_inputs)]
            weighted = solve_positive(noise, tuning)
        gain = np.zeros(self.tuning.shape[::-1])
        gain[:, active_inputs] = self._steady_covariance(tuning.T @ weighted) @ weighted.T
        return dataclasses.replace(self, gain=gain)

    def faster(self, factor: float) -> Self:
        """The same filter with every velocity multiplied by `factor`."""
        units = np.repeat([1.0, factor], len(self.velocity_decay))
        noise, gain = self.velocity_noise * factor**2, self.gain * units[:, None]
        return dataclasses.replace(
            self, velocity_noise=noise, tuning=self.tuning / units, gain=gain, speed_factor=self.speed_factor * factor
        )

    def evidence(self, bins: int, active_inputs: np.ndarray) -> float:
        """The mean F statistic of the inputs' velocity tuning, given position: about 1 if it is all chance."""
        fingers, centre = len(self.velocity_decay), self.state_moments[-1, :-1]
        covariance = self.state_moments[:-1, :-1] - np.outer(centre, centre)
        shared = covariance[:fingers, fingers:]
        explained = shared.T @ np.linalg.pinv(covariance[:fingers, :fingers], 1e-12) @ shared
        variance = (self.noise if self.noise.ndim == 1 else np.diag(self.noise))[active_inputs]
        tuning = self.tuning[active_inputs, fingers:] / np.sqrt(variance)[:, None]
        return float(bins * (tuning.T @ tuning * (covariance[fingers:, fingers:] - explained)).sum() / tuning.size)

    def velocities(self, inputs: np.ndarray, position: np.ndarray) -> np.ndarray:
        """What an integrating filter decodes from (bins, inputs) when these positions are on show."""
        fingers = position.shape[1]
        gain = self.gain[fingers:]
        effect = gain @ self.tuning
        velocity = inputs @ gain.T - gain @ self.baseline - position @ effect[:, :fingers].T
        carried = (np.eye(fingers) - effect[:, fingers:]) @ self.velocity_decay
        for bin in range(1, len(velocity)):
            velocity[bin] += carried @ velocity[bin - 1]
        return velocity

    def steady_velocity(self, inputs: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The one whose tuning best explains these inputs at this position, as the filter weighs them."""
        gain, tuning = self.gain[len(position) :], self.tuning[:, len(position) :]
        return np.linalg.pinv(gain @ tuning) @ gain @ (inputs - self.expected(position))

    def _dynamics(self) -> np.ndarray:
        same = np.eye(len(self.velocity_decay))
        return np.block([[same, same], [0 * same, self.velocity_decay]])

    def _steady_covariance(self, information: np.ndarray) -> np.ndarray:
        """Iterated, because a Riccati solver cannot treat the displayed position as known."""
        fingers, dynamics = len(self.velocity_decay), self._dynamics()
        covariance = process = linalg.block_diag(np.zeros((fingers, fingers)), self.velocity_noise)
        identity = np.eye(2 * fingers)
        for _ in range(5000):
            predicted = dynamics @ covariance @ dynamics.T + process
            if self.integrates:
                predicted[:fingers] = predicted[:, :fingers] = 0
            previous, covariance = covariance, np.linalg.solve(identity + predicted @ information, predicted)
            covariance = (covariance + covariance.T) / 2
            if np.abs(covariance - previous).max() <= 1e-12 * np.abs(covariance).max():
                break
        return covariance

    def start(
        self, inputs: np.ndarray, position: np.ndarray, velocity: np.ndarray, bounds: tuple[float, float], bin_s: float
    ) -> LinearRecursion:
        transition, gain = self.recursion()
        state = np.concatenate([position, velocity])
        return LinearRecursion(transition, gain, -gain @ self.baseline, inputs, state, *bounds, self.integrates, bin_s)

    def recursion(self) -> tuple[np.ndarray, np.ndarray]:
        """Prediction and correction as one step: x = transition x + gain (y - baseline)."""
        fingers, predict = len(self.velocity_decay), self._dynamics()
        show = np.eye(2 * fingers)
        if self.integrates:
            # The position is known, so it moves after the correction: by the velocity just decoded.
            show[:fingers, fingers:], predict[:fingers, fingers:] = np.eye(fingers), 0
        gain = show @ self.gain
        return (show - gain @ self.tuning) @ predict, gain

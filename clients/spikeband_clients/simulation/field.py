"""Field potentials: a 1/f background, line noise, and gamma that the subject can steer on one patch."""

import math

import numpy as np

from spikeband_clients.simulation.neurons import RATE_HZ
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.simulation.user import View

FIELD_RATE_HZ = 1000
UPSAMPLING = RATE_HZ // FIELD_RATE_HZ
CORNERS_HZ = (1, 4, 16, 64, 256)  # equal powers with these corners sum to about 1/f
CORNER_UV = 12.0
LINE_HZ, LINE_UV = 60, 10.0
GAMMA_HZ, GAMMA_UV = (70, 200), 15.0
PATCH_RADIUS = 0.8  # electrode spacings
GAMMA_RANGE = 0.7  # the logarithm of its amplitude at full effort
EFFORT_LAG_S, WANDER_S, WANDER = 0.3, 1.0, 0.25


class Effort:
    """How hard the subject drives its gamma, from -1 to 1. It follows the will late, and wanders."""

    def __init__(self, control: float, bin_s: float, rng: np.random.Generator) -> None:
        self._control, self._bin_s, self._rng = control, bin_s, rng
        self._will = self._level = self._wander = 0.0

    def step(self, view: View | None) -> float:
        dt, push = self._bin_s, 0.0
        if view and view.cue:
            self._will = float(view.cue == "move")
        elif view and view.target and view.position:
            push = view.target[0] - view.position[0]
            self._will = min(max(self._will + 1.2 * push * dt, -1), 1)
        elif view and view.is_exploring and self._rng.random() < dt / 2:
            self._will = self._rng.uniform(-1, 1)
        self._level += (min(max(self._will + push, -1), 1) - self._level) * (1 - math.exp(-dt / EFFORT_LAG_S))
        kept = math.exp(-dt / WANDER_S)
        self._wander = kept * self._wander + WANDER * math.sqrt(1 - kept**2) * self._rng.standard_normal()
        return self._control * self._level + self._wander


class Field:
    def __init__(self, settings: SubjectSettings, rng: np.random.Generator) -> None:
        from scipy import signal

        channels, side = settings.channels, math.ceil(math.sqrt(settings.channels))
        self.centre = int(rng.integers(channels))  # of the patch
        rows, columns = np.divmod(np.arange(channels), side)
        distance = np.hypot(rows - rows[self.centre], columns - columns[self.centre])
        self._patch = np.exp(-0.5 * (distance / PATCH_RADIUS) ** 2)
        self._line_uv = LINE_UV * rng.lognormal(0, 0.8, channels)
        poles = np.exp(-2 * np.pi * np.array(CORNERS_HZ) / FIELD_RATE_HZ)
        self._filters = [([CORNER_UV * math.sqrt(1 - pole**2)], [1, -pole]) for pole in poles]
        b, a = signal.butter(3, GAMMA_HZ, "bandpass", fs=FIELD_RATE_HZ)
        self._filters.append((b * GAMMA_UV * math.sqrt(FIELD_RATE_HZ / 2 / np.ptp(GAMMA_HZ)), a))
        # The last column is what the whole array shares.
        self._states = [np.zeros((len(a) - 1, channels + 1)) for _, a in self._filters]
        self._ahead = np.zeros((2, 0, channels))  # background and gamma carrier, from millisecond _first on
        self._first, self._rng, self._lfilter = 0, rng, signal.lfilter

    def microvolts(self, effort: float, first_sample: int, samples: int) -> np.ndarray:
        """(samples, channels) at 30 kSps, in straight lines between the values at 1 kSps."""
        start, stop = first_sample // UPSAMPLING, (first_sample + samples - 1) // UPSAMPLING + 2
        while self._first + self._ahead.shape[1] < stop:
            self._ahead, self._first = (
                np.concatenate([self._ahead[:, start - self._first :], self._next_second()], axis=1),
                start,
            )
        background, carrier = self._ahead[:, start - self._first : stop - self._first]
        knots = (background + carrier * self._patch * math.exp(GAMMA_RANGE * effort)).astype(np.float32)
        shares = (np.arange(UPSAMPLING, dtype=np.float32) / UPSAMPLING)[:, None]
        lines = knots[:-1, None] + np.diff(knots, axis=0)[:, None] * shares
        return lines.reshape(-1, knots.shape[1])[first_sample % UPSAMPLING :][:samples]

    def _next_second(self) -> np.ndarray:
        parts = []
        for index, (b, a) in enumerate(self._filters):
            noise = self._rng.standard_normal((FIELD_RATE_HZ, self._states[index].shape[1]))
            part, self._states[index] = self._lfilter(b, a, noise, axis=0, zi=self._states[index])
            parts.append(part)
        line = np.sin(2 * np.pi * LINE_HZ * np.arange(FIELD_RATE_HZ) / FIELD_RATE_HZ)[:, None] * self._line_uv
        background = np.sum(parts[:-1], axis=0)
        return np.array([background[:, :-1] + background[:, -1:] + line, parts[-1][:, :-1]])

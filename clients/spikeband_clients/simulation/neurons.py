"""Tuned neurons, and the voltages that they cause on an array."""

import numpy as np

from spikeband_clients.simulation.settings import SubjectSettings

RATE_HZ = 30_000
MICROVOLTS_PER_COUNT = 0.25
WAVEFORM_SAMPLES = 60
UNITS_PER_CHANNEL = 2
MEDIAN_FIRING_HZ = 15.0
POSITION_SHARE = 0.5  # how deeply position modulates a neuron, relative to the push


def waveform(width_ms: float | np.ndarray, samples: int = WAVEFORM_SAMPLES, rate_hz: float = RATE_HZ) -> np.ndarray:
    """A spike with a trough of -1 and, `width_ms` later, a lower and broader peak. One row for each width."""
    width = np.asarray(width_ms)[..., None]
    t = np.arange(samples) * 1000 / rate_hz - 0.45
    shape = 0.35 * np.exp(-0.5 * ((t - width) / (0.5 * width)) ** 2) - np.exp(-0.5 * (t / (0.04 + 0.15 * width)) ** 2)
    return shape / -shape.min(axis=-1, keepdims=True)


class Neurons:
    """Poisson units whose rates are linear in the subject's push and in where it believes its fingers are."""

    def __init__(self, settings: SubjectSettings, rng: np.random.Generator) -> None:
        units = settings.channels * UNITS_PER_CHANNEL
        self.channel = np.arange(units) // UNITS_PER_CHANNEL
        self.resting_hz = MEDIAN_FIRING_HZ * rng.lognormal(0, 0.5, units)
        depth = settings.tuning * rng.uniform(0.2, 1.0, (units, 1))
        self.push_tuning = depth * _directions(rng, units, settings.fingers)
        self._push_depth = depth[:, 0] / np.sqrt(settings.fingers)  # the RMS over all directions
        self.position_tuning = POSITION_SHARE * depth * _directions(rng, units, settings.fingers)
        self.trough_uv = settings.spike_uv * rng.lognormal(0, 0.5, units)
        self.shapes = waveform(rng.uniform(0.25, 0.6, units))

    def rates_hz(self, push: np.ndarray, position: np.ndarray, grasp: np.ndarray | float = 0.0) -> np.ndarray:
        """`grasp` is each unit's answer to that, as a multiple of its typical answer to a full push."""
        drive = self.push_tuning @ push + self.position_tuning @ (2 * position - 1) + self._push_depth * grasp
        return self.resting_hz * np.maximum(0, 1 + drive)


def _directions(rng: np.random.Generator, count: int, dimensions: int) -> np.ndarray:
    vectors = rng.standard_normal((count, dimensions))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class Electrodes:
    """Spikes in white noise, at 30 kSps."""

    def __init__(self, neurons: Neurons, settings: SubjectSettings, longest: int, rng: np.random.Generator) -> None:
        self._neurons, self._channels, self._rng = neurons, settings.channels, rng
        # Drawing every sample afresh would take most of the run time, so blocks are cut from a long
        # stretch of noise at random places.
        pool = max(1 << 22, 4 * (longest + WAVEFORM_SAMPLES) * settings.channels)
        self._noise = rng.standard_normal(pool, np.float32) * np.float32(settings.noise_uv)
        self._tails = np.zeros((WAVEFORM_SAMPLES, settings.channels), np.float32)

    def microvolts(self, rates_hz: np.ndarray, samples: int) -> np.ndarray:
        """The next (samples, channels). A spike near the end carries on into the next call."""
        neurons, channels, rng = self._neurons, self._channels, self._rng
        voltage = np.zeros((samples + WAVEFORM_SAMPLES, channels), np.float32)
        start = rng.integers(len(self._noise) - samples * channels)
        voltage[:samples] = self._noise[start : start + samples * channels].reshape(samples, channels)
        voltage[:WAVEFORM_SAMPLES] += self._tails
        units = np.repeat(np.arange(len(rates_hz)), rng.poisson(rates_hz * samples / RATE_HZ))
        rows = rng.integers(samples, size=(len(units), 1)) + np.arange(WAVEFORM_SAMPLES)
        spikes = (neurons.shapes[units] * neurons.trough_uv[units, None]).astype(np.float32)
        np.add.at(voltage.reshape(-1), (rows * channels + neurons.channel[units, None]).ravel(), spikes.ravel())
        self._tails = voltage[samples:].copy()
        return voltage[:samples]

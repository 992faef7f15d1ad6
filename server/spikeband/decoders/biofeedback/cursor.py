"""The biofeedback cursor (Milekovic et al. 2019): one electrode's amplitude in one band, smoothed and scaled."""

import dataclasses
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, Self

import numpy as np

from spikeband.decoders.stored import Stored, keys
from spikeband.errors import SpikebandError
from spikeband.settings.features import LFP_RATE_HZ

_hamming = cache(np.hamming)


def amplitudes(windows: np.ndarray) -> np.ndarray:
    """The Hamming-window amplitude spectrum along the last axis."""
    return np.abs(np.fft.rfft(windows * _hamming(windows.shape[-1])))


def band_bins(band_hz: tuple[float, float], window: int) -> slice:
    """The frequency bins whose centres lie within the band. The paper's limits are the edges of bins."""
    inside = np.flatnonzero(
        np.abs(np.fft.rfftfreq(window, 1 / LFP_RATE_HZ) - np.mean(band_hz)) <= (band_hz[1] - band_hz[0]) / 2
    )
    if not len(inside):
        raise SpikebandError(f"the band {band_hz[0]:g} to {band_hz[1]:g} Hz holds no frequency bin")
    return slice(int(inside[0]), int(inside[-1]) + 1)


def common_average(lfp: np.ndarray, reference: np.ndarray) -> np.ndarray | int:
    """Over the reference channels of (…, channels, samples); 0 if there are none."""
    return lfp[..., reference, :].mean(axis=-2, keepdims=True) if reference.any() else 0


def smoothing_weights(bins: int) -> np.ndarray:
    """The linearly weighted moving average, newest first."""
    return np.arange(bins, 0, -1) / (bins * (bins + 1) / 2)


@dataclass(frozen=True)
class Cursor(Stored):
    KEYS = keys(
        *("reference", "electrodes", "band_hz", "samples_a_bin", "window", "smoothing_bins"),
        *("normal", "low", "high", "integrates"),
    )
    kind: ClassVar[str] = "cursor"
    reference: np.ndarray  # for each channel, whether it is part of the common average
    electrodes: np.ndarray  # one a cursor
    band_hz: np.ndarray
    samples_a_bin: int
    window: int  # samples at 1 kSps
    smoothing_bins: int
    normal: np.ndarray  # (cursors, frequencies): the mean amplitude during calibration
    low: np.ndarray  # the feature's 5th percentile, by cursor
    high: np.ndarray  # and its 95th
    integrates: bool = False

    def log_amplitude(self, windows: np.ndarray) -> np.ndarray:
        """The feature before smoothing, from referenced (…, cursors, window)."""
        band = band_bins((self.band_hz[0], self.band_hz[1]), self.window)
        return np.log((amplitudes(windows)[..., band] / self.normal[:, band]).mean(axis=-1) + 1e-12)

    def referenced(self, lfp: np.ndarray) -> np.ndarray:
        """The control electrodes of (…, channels, samples), less the common average."""
        return lfp[..., self.electrodes, :] - common_average(lfp, self.reference)

    def expected(self, position: np.ndarray) -> np.ndarray:
        raise SpikebandError("a biofeedback cursor has no baseline to track")

    def without(self, active_inputs: np.ndarray) -> Self:
        is_active = active_inputs[: len(self.reference) * self.samples_a_bin : self.samples_a_bin]
        if not is_active[self.electrodes].all():
            raise SpikebandError(f"the cursor needs electrodes {self.electrodes.tolist()}; train another to mask them")
        return dataclasses.replace(self, reference=self.reference & is_active)

    def start(
        self, inputs: np.ndarray, position: np.ndarray, velocity: np.ndarray, bounds: tuple[float, float], bin_s: float
    ) -> "CursorStepper":
        by_bin = inputs.reshape(-1, len(self.reference), self.samples_a_bin)
        return CursorStepper(self, by_bin[::-1], position, bin_s)


class CursorStepper:
    def __init__(self, cursor: Cursor, lfp: np.ndarray, position: np.ndarray, bin_s: float) -> None:
        self._cursor, self._lfp, self._position, self._bin_s = cursor, lfp, position, bin_s
        self._weights = smoothing_weights(cursor.smoothing_bins)
        # It starts as if the feature had long been where the cursor is.
        self._recent = np.tile(cursor.low + position * (cursor.high - cursor.low), (cursor.smoothing_bins, 1))

    def move_to(self, position: list[float]) -> None:
        self._position = np.array(position)

    def step(self) -> tuple[list[float], list[float]] | None:
        cursor, before = self._cursor, self._position
        # A bin of zeros was faulty or has not come yet; the cursor waits until its window is clear of those.
        if not self._lfp[:, cursor.electrodes].any(axis=2).all():
            return None
        windows = np.hstack(list(cursor.referenced(self._lfp)))[:, -cursor.window :]
        self._recent[1:] = self._recent[:-1]
        self._recent[0] = cursor.log_amplitude(windows)
        self._position = np.clip((self._weights @ self._recent - cursor.low) / (cursor.high - cursor.low), 0, 1)
        return self._position.tolist(), ((self._position - before) / self._bin_s).tolist()

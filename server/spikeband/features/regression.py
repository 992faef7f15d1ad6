"""Fits the regression reference (Young et al. 2018): how each channel follows from the others of its array."""

import base64
import math
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from scipy import signal

from spikeband.errors import SpikebandError
from spikeband.features.filters import Recipe, high_pass
from spikeband.settings.features import ReferenceFit
from spikeband_kernels.collector import Collector

WIDEST_ARRAY = 512
SOLVING_S = 0.25
RIDGE = 1e-4  # of a channel's variance, so that two bridged channels do not get weights without bound
FLAT_SHARE = 1e-4  # of the array's median variance
STEP = 2.0**-20  # the weights are rounded, so that the number of threads in a matrix product leaves no trace


def array_channels(recipe: Recipe) -> int:
    return min(recipe.settings.array_channels or recipe.format.channels, recipe.format.channels)


def stored_weights(recipe: Recipe) -> np.ndarray | None:
    format, width = recipe.format, array_channels(recipe)
    if width > WIDEST_ARRAY:
        raise SpikebandError(
            f"the regression reference takes arrays of up to {WIDEST_ARRAY} channels; set array_channels"
        )
    if not (stored := recipe.settings.stored_for(format.stream, recipe.settings.reference_fits)):
        return None
    try:
        return np.frombuffer(base64.b64decode(stored.weights), "<f4").reshape(format.channels, width)
    except ValueError:
        raise SpikebandError(
            f"the reference was not fitted to the {format.channels} channels of {format.stream!r}"
        ) from None


class Fitting:
    """A thread does the work, bin by bin. The weights count from a set bin on, so no speed changes the features."""

    def __init__(self, recipe: Recipe) -> None:
        format, settings, width = recipe.format, recipe.settings, array_channels(recipe)
        is_wide = {"wsbp", "tcr"} & set(settings.features)
        design = high_pass(settings.tcr_high_pass_hz, format.rate_hz) if is_wide else recipe.spiking_band()
        self._recipe, self._sections = recipe, design.sections() if design.poles else np.array([[1.0, -1, 0, 1, 0, 0]])
        self._arrays = [slice(first, min(first + width, format.channels)) for first in range(0, format.channels, width)]
        self._squares = [np.zeros((each.stop - each.start,) * 2) for each in self._arrays]
        self._is_sound = np.ones(format.channels, bool)
        self._state: np.ndarray | None = None
        self.collector = Collector(format.channels, math.ceil(settings.bin_s * format.rate_hz) + 1 + recipe.delay)
        self._solving_bins = math.ceil(SOLVING_S / settings.bin_s)
        self._bins_left = max(1, round(settings.calibration_s / settings.bin_s)) + self._solving_bins
        self._thread = ThreadPoolExecutor(1, "ReferenceFit")
        self._work: list[Future] = []

    def restart(self) -> None:
        self._hand_over()
        self._work.append(self._thread.submit(setattr, self, "_state", None))

    def close_bin(self) -> np.ndarray | None:
        """The weights, after the last bin."""
        self._hand_over()
        self._bins_left -= 1
        if self._bins_left == self._solving_bins:
            self._work.append(self._thread.submit(self._solved))
            self._solution = self._work[-1]
        if self._bins_left:
            return None
        self._thread.shutdown()
        for each in self._work:
            each.result()
        weights = self._solution.result()
        self._recipe.on_calibrated(
            ReferenceFit(stream=self._recipe.format.stream, weights=base64.b64encode(weights).decode())
        )
        return weights

    def _hand_over(self) -> None:
        collected = self.collector.close()
        if collected and self._bins_left > self._solving_bins:
            self._work.append(self._thread.submit(self._take, collected[0]))

    def _take(self, rows: np.ndarray) -> None:
        samples = rows.T.astype(float, order="C")
        self._is_sound &= (np.abs(samples) < self._recipe.rail).all(axis=1)
        samples[~self._is_sound] = 0
        if self._state is None:
            self._state = signal.sosfilt_zi(self._sections)[:, None] * samples[:, :1]
        filtered, self._state = signal.sosfilt(self._sections, samples, zi=self._state)
        for array, squares in zip(self._arrays, self._squares, strict=True):
            squares += filtered[array] @ filtered[array].T

    def _solved(self) -> np.ndarray:
        """The inverse of the covariance holds every channel's regression on the others at once."""
        weights = np.zeros((len(self._is_sound), array_channels(self._recipe)), "<f4")
        for array, squares in zip(self._arrays, self._squares, strict=True):
            variance = np.diag(squares) * self._is_sound[array]
            used = np.flatnonzero(variance > max(FLAT_SHARE * np.median(variance), 1e-12))
            precision = np.linalg.inv(squares[np.ix_(used, used)] + np.diag(RIDGE * variance[used]))
            own = np.eye(len(used)) - precision / np.diag(precision)
            weights[np.ix_(array.start + used, used)] = np.round(own / STEP) * STEP
        return weights

"""Where on the array, and in which bands, the field potential moves with the control signal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from spikeband.decoders.biofeedback.cursor import Cursor, amplitudes, band_bins, common_average, smoothing_weights
from spikeband.decoders.biofeedback.training import Field
from spikeband.settings.features import LFP_RATE_HZ
from spikeband.store.tables import Table
from spikeband_analysis.evaluation.biofeedback.electrodes import PITCH_MM

STEP = 100  # samples between windows, which overlap by more than half even so
SMOOTHINGS_S = (0.0, 0.4, 0.8)  # those of the paper's figure 8
# Where the low band, which correlates most, and the intermediate band, which anticorrelates most, are looked for.
SEARCHED = {"low": ((0, 21), 1), "intermediate": ((10, 40), -1)}


class ArrayMap(NamedTuple):
    band: str  # control, low or intermediate
    band_hz: tuple[float, float]
    smoothing_s: float
    r: np.ndarray  # by electrode


class Maps(NamedTuple):
    """Correlations with the first control electrode's amplitude in the control band, averaged over the blocks."""

    by_electrode: np.ndarray  # in the same band
    by_band: np.ndarray  # by (bottom, top) frequency bin, over the array. NaN where that overlaps the control band
    array_maps: list[ArrayMap]


def correlation_maps(blocks: Sequence[Table], cursor: Cursor) -> Maps:
    control_hz = float(cursor.band_hz[0]), float(cursor.band_hz[1])
    band = band_bins(control_hz, cursor.window)
    by_block, smoothed = zip(*(_of_block(table, cursor, band) for table in blocks), strict=True)
    r = np.mean(by_block, axis=0)  # (electrodes, bottom, top)
    bottom, top = np.indices(r.shape[1:])
    is_shown = (top >= bottom) & ((top < band.start) | (bottom >= band.stop))
    by_band = np.where(is_shown, r.mean(axis=0), np.nan)

    pairs = zip(SMOOTHINGS_S, np.mean(smoothed, axis=0), strict=True)
    array_maps = [ArrayMap("control", control_hz, smoothing_s, each) for smoothing_s, each in pairs]
    bin_hz = LFP_RATE_HZ / cursor.window
    for name, ((lowest_hz, highest_hz), sign) in SEARCHED.items():
        is_searched = is_shown & (bottom * bin_hz >= lowest_hz) & (top * bin_hz <= highest_hz)
        if is_searched.any():
            best = np.argmax(sign * by_band[is_searched])
            first, last = int(bottom[is_searched][best]), int(top[is_searched][best])
            edges_hz = max(0.0, (first - 0.5) * bin_hz), (last + 0.5) * bin_hz
            array_maps.append(ArrayMap(name, edges_hz, 0.0, r[:, first, last]))
    return Maps(r[:, band.start, band.stop - 1], by_band, array_maps)


def by_distance(r: np.ndarray, distances_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean distance and the mean r of the electrodes in each ring of 0.2 mm."""
    _, ring, counts = np.unique(np.rint(2 * distances_mm / PITCH_MM), return_inverse=True, return_counts=True)
    return np.bincount(ring, distances_mm) / counts, np.bincount(ring, r) / counts


def _of_block(table: Table, cursor: Cursor, band: slice) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """r by electrode for every band; and in the control band by electrode, for each smoothing."""
    field = Field(table)
    signals = field.lfp - common_average(field.lfp, cursor.reference)
    starts = field.whole(np.arange(0, signals.shape[1], STEP), cursor.window)
    own = _running_sums(signals[cursor.electrodes[0]], starts, cursor.window)
    by_band, in_band = [], []
    for samples in signals:
        sums = _running_sums(samples, starts, cursor.window)
        by_band.append(_by_band(sums, own[:, band.stop] - own[:, band.start]))
        in_band.append(sums[:, band.stop] - sums[:, band.start])
    return by_band, [_smoothed_r(np.array(in_band), cursor.electrodes[0], each) for each in SMOOTHINGS_S]


def _smoothed_r(amplitude: np.ndarray, control: int, smoothing_s: float) -> np.ndarray:
    """For centred (electrodes, windows), after the cursor's kind of moving average."""
    weights = smoothing_weights(max(1, round(smoothing_s * LFP_RATE_HZ / STEP)))
    smooth = signal.lfilter(weights, 1, amplitude)
    smooth -= smooth.mean(axis=1, keepdims=True)
    smooth /= np.maximum(np.linalg.norm(smooth, axis=1, keepdims=True), 1e-12)
    return smooth @ smooth[control]


def _running_sums(samples: np.ndarray, starts: np.ndarray, window: int) -> np.ndarray:
    """Of the normalised amplitudes over frequency, centred in time. A band is the difference of two columns."""
    spectra = amplitudes(sliding_window_view(samples, window)[starts])
    sums = np.cumsum(np.pad(spectra / (spectra.mean(axis=0) + 1e-12), ((0, 0), (1, 0))), axis=1)
    return sums - sums.mean(axis=0)


def _by_band(sums: np.ndarray, control: np.ndarray) -> np.ndarray:
    gram, along = sums.T @ sums, control @ sums
    squares = np.diag(gram)[:-1, None] + np.diag(gram)[None, 1:] - 2 * gram[:-1, 1:]
    return (along[None, 1:] - along[:-1, None]) / np.sqrt(np.maximum(squares * (control @ control), 1e-24))

"""Where on the array, and in which bands, the field potential moves with the control signal."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikeband.decoders.biofeedback.cursor import Cursor, amplitudes, band_bins, common_average
from spikeband.decoders.biofeedback.training import Field
from spikeband.store.tables import Table

STEP = 100  # samples between windows, which overlap by more than half even so


def correlation_maps(blocks: Sequence[Table], cursor: Cursor) -> tuple[np.ndarray, np.ndarray]:
    """Correlation with the first control electrode's amplitude in the control band, averaged over the blocks.

    By electrode in the same band; and by (bottom, top) frequency bin, averaged over the electrodes,
    with NaN for a band that overlaps the control band.
    """
    band = band_bins((cursor.band_hz[0], cursor.band_hz[1]), cursor.window)
    maps = []
    for table in blocks:
        field = Field(table)
        signals = field.lfp - common_average(field.lfp, cursor.reference)
        starts = field.whole(np.arange(0, signals.shape[1], STEP), cursor.window)
        sums = (_running_sums(each, starts, cursor.window) for each in signals)
        own = _running_sums(signals[cursor.electrodes[0]], starts, cursor.window)
        maps.append([_by_band(each, own[:, band.stop] - own[:, band.start]) for each in sums])
    by_electrode = np.mean(maps, axis=0)
    bottom, top = np.indices(by_electrode.shape[1:])
    is_shown = (top >= bottom) & ((top < band.start) | (bottom >= band.stop))
    return by_electrode[:, band.start, band.stop - 1], np.where(is_shown, by_electrode.mean(axis=0), np.nan)


def _running_sums(samples: np.ndarray, starts: np.ndarray, window: int) -> np.ndarray:
    """Of the normalised amplitudes over frequency, centred in time. A band is the difference of two columns."""
    spectra = amplitudes(sliding_window_view(samples, window)[starts])
    sums = np.cumsum(np.pad(spectra / (spectra.mean(axis=0) + 1e-12), ((0, 0), (1, 0))), axis=1)
    return sums - sums.mean(axis=0)


def _by_band(sums: np.ndarray, control: np.ndarray) -> np.ndarray:
    gram, along = sums.T @ sums, control @ sums
    squares = np.diag(gram)[:-1, None] + np.diag(gram)[None, 1:] - 2 * gram[:-1, 1:]
    return (along[None, 1:] - along[:-1, None]) / np.sqrt(np.maximum(squares * (control @ control), 1e-24))

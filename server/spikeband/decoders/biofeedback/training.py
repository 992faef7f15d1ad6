"""Sets up a biofeedback cursor in the paper's three steps: select, normalise, rescale."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from spikeband.decoders.biofeedback.cursor import Cursor, amplitudes, band_bins, common_average, smoothing_weights
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.stats.ranges import Ranges, by_channel
from spikeband.decoders.table import Table
from spikeband.errors import SpikebandError
from spikeband.settings import TrainingSettings
from spikeband.settings.features import LFP_RATE_HZ
from spikeband.settings.training import BIOFEEDBACK, MAX_REACH_BINS

# The appendix's signal-to-noise map, in samples at 1 kSps.
MAP_WINDOW, BASELINE_STEP, ACTION_STEP, ACTION_LENGTH = 256, 500, 62, 1500
LOWEST_HZ = 40


class Field:
    """A table's field potentials, and where a window of them is whole."""

    def __init__(self, table: Table) -> None:
        if not (table.settings and table.settings.is_field_potential):
            raise SpikebandError('biofeedback learns from field potentials; record them with features = ["lfp"]')
        self.step = table.settings.values_per_channel
        by_bin = table.features.reshape(len(table), -1, self.step)
        self.lfp = np.ascontiguousarray(by_bin.transpose(1, 0, 2)).reshape(by_bin.shape[1], -1)  # (channels, samples)
        faulty = np.zeros(by_bin.shape[:2], bool) if table.faults is None else table.faults[:, :: self.step] != 0
        self.is_sound = (faulty.mean(axis=0) < 0.05) & (np.ptp(self.lfp, axis=1) > 0)
        is_broken = faulty[:, self.is_sound].any(axis=1) | ~table.follows()
        is_broken[0] = False
        self._breaks = np.concatenate([[0], np.cumsum(np.repeat(is_broken, self.step))])

    def whole(self, starts: np.ndarray, window: int) -> np.ndarray:
        """Those of the windows that lie inside the data and hold no gap or fault."""
        starts = starts[(starts >= 0) & (starts + window <= self.lfp.shape[1])]
        return starts[self._breaks[starts + window] == self._breaks[starts]]

    def windows(self, signals: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose window is whole, and (those rows, signals, window) as the live cursor sees them."""
        starts = self.whole(np.arange(self.step, self.lfp.shape[1] + 1, self.step) - window, window)
        if len(starts) < 20:
            raise SpikebandError(f"too little data: {len(starts)} whole windows of field potential")
        return (starts + window) // self.step - 1, sliding_window_view(signals, window, axis=1)[:, starts].transpose(
            1, 0, 2
        )


def smoothed_feature(field: Field, cursor: Cursor) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a feature, and the paper's f there, by cursor."""
    rows, windows = field.windows(cursor.referenced(field.lfp), cursor.window)
    feature, weights = cursor.log_amplitude(windows), smoothing_weights(cursor.smoothing_bins)
    return rows, signal.lfilter(weights, 1, feature - feature[0], axis=0) + feature[0]


def train(table: Table, method: str, settings: TrainingSettings, base: Decoder | None) -> Decoder:
    field = Field(table)
    field.is_sound[[each for each in settings.mask if each < len(field.is_sound)]] = False
    if BIOFEEDBACK[method].selects:
        cursor = _rescaled(field, _selected(field, table, settings))
    elif not (base and isinstance(base.model, Cursor) and base.channels == table.features.shape[1]):
        raise SpikebandError(f"{method} adjusts a biofeedback decoder for these channels, and none drove this data")
    elif BIOFEEDBACK[method].normalises:
        cursor = _normalised(field, base.model, settings, table.bin_s)
    else:
        cursor = _rescaled(field, base.model)
    is_read = cursor.reference.copy()
    is_read[cursor.electrodes] = True
    ones, history_bins = np.ones(table.features.shape[1]), math.ceil(cursor.window / field.step) - 1
    if history_bins > MAX_REACH_BINS:
        raise SpikebandError(f"training.window_s spans more than {MAX_REACH_BINS} bins")
    note = f"electrodes {cursor.electrodes.tolist()}, {cursor.band_hz[0]:.2f} to {cursor.band_hz[1]:.2f} Hz"
    note += f", window {cursor.window} ms, smoothing {cursor.smoothing_bins * table.bin_s:g} s"
    levels = by_channel(table.features, field.step)[
        field.whole(np.arange(len(table)) * field.step, field.step) // field.step
    ]
    # The cursor reads microvolts, so the z-scores are the features themselves.
    return Decoder(
        id="",
        method="biofeedback",
        bin_s=table.bin_s,
        settings=table.settings,
        lag_bins=0,
        history_bins=history_bins,
        mean=0 * ones,
        spread=ones,
        limit=1e30 * ones,
        active=np.repeat(is_read, field.step),
        rest_position=np.full(len(cursor.electrodes), 0.5),
        is_bounded=True,
        model=cursor,
        notes=(note,),
        usual=Ranges.measured(levels, is_read, is_field=True),
        streams=table.streams,
        excluded=settings.mask,
    )


def _normalised(field: Field, base: Cursor, settings: TrainingSettings, bin_s: float) -> Cursor:
    """Whatever the user has set wins over the earlier cursor, whose scaling then no longer holds."""
    window, smoothing_bins = _lengths(settings, bin_s)
    wanted: dict[str, tuple[str, Any]] = {
        "window_s": ("window", window),
        "smoothing_s": ("smoothing_bins", smoothing_bins),
        "electrodes": ("electrodes", np.array(settings.electrodes or base.electrodes)),
        "lfp_band_hz": ("band_hz", np.array(settings.lfp_band_hz or base.band_hz)),
    }
    given = (wanted[key] for key in wanted.keys() & settings.model_fields_set)
    changes = {name: value for name, value in given if not np.array_equal(value, getattr(base, name))}
    cursor = dataclasses.replace(base, reference=_quietest(field, settings), **changes)
    _check_sound(field, cursor.electrodes)
    normal = amplitudes(field.windows(cursor.referenced(field.lfp), cursor.window)[1]).mean(axis=0) + 1e-12
    cursor = dataclasses.replace(cursor, normal=normal)
    return _rescaled(field, cursor) if changes else cursor


def _lengths(settings: TrainingSettings, bin_s: float) -> tuple[int, int]:
    """The window in samples, and the smoothing in bins."""
    return round(settings.window_s * LFP_RATE_HZ), max(1, round(settings.smoothing_s / bin_s))


def _check_sound(field: Field, electrodes: np.ndarray) -> None:
    if len(electrodes) and (electrodes.max() >= len(field.lfp) or not field.is_sound[electrodes].all()):
        raise SpikebandError(
            f"training.electrodes must be sound channels within 0 to {len(field.lfp) - 1}, unlike {electrodes.tolist()}"
        )


def _quietest(field: Field, settings: TrainingSettings) -> np.ndarray:
    """The channels with least line noise."""
    seconds = field.lfp[:, : field.lfp.shape[1] // LFP_RATE_HZ * LFP_RATE_HZ].reshape(len(field.lfp), -1, LFP_RATE_HZ)
    if not seconds.size or not field.is_sound.any():
        raise SpikebandError("too little data: no channel has a second of sound field potential")
    # By the second, so that a mains frequency that wanders a little still counts in full.
    phase = 2 * np.pi * settings.line_hz / LFP_RATE_HZ * np.arange(LFP_RATE_HZ, dtype=np.float32)
    line_uv = np.hypot(seconds @ np.cos(phase), seconds @ np.sin(phase)).mean(axis=1)
    count = round(settings.reference_share * field.is_sound.sum())
    # An average of one or two channels would mostly add their own signals.
    return np.isin(
        np.arange(len(line_uv)), np.argsort(np.where(field.is_sound, line_uv, np.inf))[: count * (count > 2)]
    )


def _selected(field: Field, table: Table, settings: TrainingSettings) -> Cursor:
    reference = _quietest(field, settings)
    window, smoothing_bins = _lengths(settings, table.bin_s)
    signals = field.lfp - common_average(field.lfp, reference)
    electrodes, band_hz = np.array(settings.electrodes, int), settings.lfp_band_hz
    _check_sound(field, electrodes)
    is_moving = np.zeros(len(table), bool) if table.target is None else table.target[:, 0] == 1
    cues = np.flatnonzero(np.diff(is_moving.astype(int)) == 1) * field.step + field.step
    if not len(electrodes) or band_hz is None:
        candidates = electrodes if len(electrodes) else np.flatnonzero(field.is_sound)
        snr = signal_to_noise(field, signals[candidates], cues)
        width_hz = LFP_RATE_HZ / MAP_WINDOW
        if band_hz is None:
            lowest = math.ceil(LOWEST_HZ / width_hz + 0.5)
            mean = snr.mean(axis=0)[lowest:]
            bottom, top = np.add(np.unravel_index(mean.argmax(), mean.shape), (lowest, 0))
            band_hz = (bottom - 0.5) * width_hz, (top + 0.5) * width_hz
        band = band_bins(band_hz, MAP_WINDOW)
        if not len(electrodes):
            electrodes = candidates[np.argsort(-snr[:, band.start, band.stop - 1])[: settings.cursors]]
    rows, windows = field.windows(signals[electrodes], window)
    normal = amplitudes(windows[~is_moving[rows]]).mean(axis=0) + 1e-12
    unset = np.zeros(len(electrodes))
    return Cursor(reference, electrodes, np.array(band_hz), field.step, window, smoothing_bins, normal, unset, unset)


def signal_to_noise(field: Field, signals: np.ndarray, cues: np.ndarray) -> np.ndarray:
    """The appendix's SNR at its best time after the cue: (signals, bottom bin, top bin), 0 where top < bottom."""
    cues = field.whole(cues, ACTION_LENGTH)
    starts = field.whole(np.arange(0, signals.shape[1], BASELINE_STEP), MAP_WINDOW)
    starts = starts[~((starts[:, None] + MAP_WINDOW > cues) & (starts[:, None] < cues + ACTION_LENGTH)).any(axis=1)]
    if len(cues) < 4 or len(starts) < 4:
        raise SpikebandError(
            f"choosing an electrode and band needs a cued block, and this has {len(cues)} whole cues; "
            "or set training.electrodes and training.lfp_band_hz"
        )
    action_starts = np.arange(0, ACTION_LENGTH - MAP_WINDOW + 1, ACTION_STEP)[:, None] + cues
    maps = []
    for samples in signals:
        windows = sliding_window_view(samples, MAP_WINDOW)
        baseline, action = amplitudes(windows[starts]), amplitudes(windows[action_starts])
        normal = baseline.mean(axis=0) + 1e-12
        (action_mean, action_sd), (_, baseline_sd) = _band_sums(action / normal - 1), _band_sums(baseline / normal - 1)
        maps.append(np.triu((np.abs(action_mean) / (action_sd + baseline_sd + 1e-12)).max(axis=0)))
    return np.array(maps)


def _band_sums(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation over the windows of every band's sum, from (…, windows, frequencies).

    A band's sum is a difference of two running sums, so its variance follows from their covariance.
    """
    sums = np.concatenate([np.zeros_like(values[..., :1]), np.cumsum(values, axis=-1)], axis=-1)
    mean = sums.mean(axis=-2, keepdims=True)
    covariance = (sums - mean).swapaxes(-1, -2) @ (sums - mean) / (values.shape[-2] - 1)
    own = np.diagonal(covariance, axis1=-2, axis2=-1)
    variance = own[..., :-1, None] + own[..., None, 1:] - 2 * covariance[..., :-1, 1:]
    return mean[..., 1:] - mean[..., 0, :-1, None], np.sqrt(np.maximum(variance, 0))


def _rescaled(field: Field, cursor: Cursor) -> Cursor:
    low, high = np.percentile(smoothed_feature(field, cursor)[1], (5, 95), axis=0)
    if not (high > low).all():
        raise SpikebandError("the feature does not vary, so it cannot be scaled")
    return dataclasses.replace(cursor, low=low, high=high)

"""Whether spikes on the control electrode, rather than the field potential, moved the cursor."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import signal, stats

from spikeband.decoders.biofeedback.cursor import Cursor
from spikeband.engine.engine import Engine
from spikeband.protocol.wire import Block
from spikeband.store.decoder_files import Decoder
from spikeband.store.flat_binary import FlatFile
from spikeband.store.session.reader import Session
from spikeband_analysis.evaluation.biofeedback import control
from spikeband_analysis.evaluation.biofeedback.control import Attempt

THRESHOLD_SD = 3.5
SHAPE_S, RESPONSE_S = (0.0005, 0.0011), (1 / 60, 0.05)
PIECE_ROWS = 1 << 14


def amplitude_limit_sd(crossings: int, as_published: bool = False) -> float:
    """The peak-to-peak size that a mean of this many chance crossings stays below, with 95% confidence.

    The appendix takes the trough's variance about √(2/π), the mean of the peak, and gets 20.75.
    About the trough's own mean, -3.75, it is 0.057.
    """
    trough, peak = stats.truncnorm(-np.inf, -THRESHOLD_SD), stats.halfnorm()
    variance = trough.var() + peak.var() + as_published * (trough.mean() - peak.mean()) ** 2
    return float(peak.mean() - trough.mean() + math.sqrt(variance / crossings) * stats.t.ppf(0.95, crossings - 1))


def find_units(voltage: np.ndarray, rate_hz: float) -> list[dict[str, Any]]:
    """Clusters of threshold crossings, each with its rows and whether it is too large to be chance.

    A Gaussian mixture on the first two principal components stands in for the paper's contour clustering.
    """
    from sklearn.decomposition import PCA
    from sklearn.mixture import GaussianMixture

    sections = signal.butter(4, (250, min(7500, 0.45 * rate_hz)), "bandpass", fs=rate_hz, output="sos")
    filtered = signal.sosfiltfilt(sections.astype(np.float32), voltage)
    filtered /= max(filtered.std(dtype=float), 1e-12)
    margin = round(RESPONSE_S[1] * rate_hz)
    rows = np.flatnonzero((filtered[1:] < -THRESHOLD_SD) & (filtered[:-1] >= -THRESHOLD_SD)) + 1
    rows = rows[
        (np.diff(rows, prepend=-margin) > SHAPE_S[1] * rate_hz) & (rows > margin) & (rows < len(voltage) - margin)
    ]
    if len(rows) < 30:
        return []
    shapes = filtered[rows[:, None] + np.arange(-round(SHAPE_S[0] * rate_hz), round(SHAPE_S[1] * rate_hz))].astype(
        float
    )
    points = PCA(2, random_state=0).fit_transform(shapes)
    mixtures = (GaussianMixture(count, random_state=0).fit(points) for count in range(1, 5))
    labels, units = min(mixtures, key=lambda mixture: mixture.bic(points)).predict(points), []
    for label in np.unique(labels):
        if (count := int((labels == label).sum())) >= 10:
            size, limit = float(np.ptp(shapes[labels == label].mean(axis=0))), amplitude_limit_sd(count)
            sizes = {"amplitude_sd": size, "limit_sd": limit, "published_limit_sd": amplitude_limit_sd(count, True)}
            units.append({"crossings": count, **sizes, "is_spike": size > limit, "rows": rows[labels == label]})
    return units


def subtract_mean_spike(voltage: np.ndarray, rows: np.ndarray, rate_hz: float) -> None:
    """In place, between the mean response's first and last zero crossings, so that it leaves no step."""
    offsets = np.arange(-round(RESPONSE_S[0] * rate_hz), round(RESPONSE_S[1] * rate_hz))
    response = np.array([voltage[rows + offset].mean() for offset in offsets])
    response -= np.median(response)
    zeros = np.flatnonzero(np.diff(np.signbit(response)))
    for index in range(zeros[0] + 1, zeros[-1] + 1) if len(zeros) else ():
        voltage[rows + offsets[index]] -= response[index]


def check(session: Session, blocks: Sequence[Sequence[Attempt]], decoder: Decoder) -> dict[str, Any] | str:
    """The first cursor's units and its RIC without them, or why that cannot be worked out."""
    cursor, bin_s = decoder.model, session.settings.bin_s
    assert isinstance(cursor, Cursor)
    attempts = [attempt for block in blocks for attempt in block]
    updates = {
        each.seq: (each.epoch, each.bin)
        for each in session.updates(attempts[0].first_seq, attempts[-1].first_seq + len(attempts[-1].cursor))
    }
    epoch, first_bin = updates[attempts[0].first_seq]
    files = [file for file in session.raw_files() if file.description.epoch == epoch]
    if len(files) != 1 or files[0].format.kind != "broadband" or files[0].format.rate_hz < 10_000:
        return "it needs the broadband samples of one stream; record the session with --record-raw"
    rate_hz = files[0].format.rate_hz
    voltage, stretches = _referenced(files[0], cursor, max(0, int((first_bin * bin_s - 2) * rate_hz)))
    units = find_units(voltage, rate_hz)
    for unit in units:
        rows = unit.pop("rows")
        if unit["is_spike"]:
            subtract_mean_spike(voltage, rows, rate_hz)
    if not any(unit["is_spike"] for unit in units):
        return {"units": units}
    positions = _cursor_from(voltage, stretches, files[0], decoder, session)
    pairs = [
        [
            (
                each,
                [
                    positions.get(updates.get(seq, (0, -1))[1])
                    for seq in range(each.first_seq, each.first_seq + len(each.cursor))
                ],
            )
            for each in block
            if updates[each.first_seq][0] == epoch
        ]
        for block in blocks
    ]
    pairs = [kept for block in pairs if (kept := [(each, trace) for each, trace in block if None not in trace])]
    if not pairs:
        return "the raw samples do not cover the test blocks"
    before = control.measure(
        [[Attempt(each.target[:1], each.cursor[:, :1], 0) for each, _ in block] for block in pairs], bin_s
    )
    after = control.measure(
        [[Attempt(each.target[:1], np.array(trace)[:, None], 0) for each, trace in block] for block in pairs], bin_s
    )
    return {
        "units": units,
        "ric": before["ric"],
        "ric_without_spikes": after["ric"],
        "p_value": control.change_p(before, after),
    }


def _referenced(file: FlatFile, cursor: Cursor, from_sample: int) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The first control electrode less the common average, and each stretch's first sample and length."""
    weights = (-1.0 * cursor.reference / max(1, cursor.reference.sum())).astype(np.float32)
    weights[cursor.electrodes[0]] += 1
    pieces, stretches = [], []
    for first_sample, row, length in file.segments():
        if (skipped := max(0, from_sample - first_sample)) < length:
            stretches.append((first_sample + skipped, length - skipped))
            for start in range(row + skipped, row + length, PIECE_ROWS):
                pieces.append(np.nan_to_num(file.read(start, min(start + PIECE_ROWS, row + length))) @ weights)
    return np.concatenate(pieces or [np.zeros(100, np.float32)]) * np.float32(file.format.scale), stretches


def _cursor_from(
    voltage: np.ndarray, stretches: list[tuple[int, int]], file: FlatFile, decoder: Decoder, session: Session
) -> dict[int, float]:
    """The live path on that one signal: the cursor by bin."""
    cursor = decoder.model
    assert isinstance(cursor, Cursor)
    alone = {
        "reference": np.zeros(1, bool),
        "electrodes": np.zeros(1, int),
        **{key: getattr(cursor, key)[:1] for key in ("normal", "low", "high")},
    }
    statistics = {key: getattr(decoder, key)[: cursor.samples_a_bin] for key in ("mean", "spread", "limit")}
    active = np.ones(cursor.samples_a_bin, bool)
    single = dataclasses.replace(
        decoder,
        **statistics,
        active=active,
        usual=None,
        streams=(),
        rest_position=decoder.rest_position[:1],
        model=dataclasses.replace(cursor, **alone),
    )
    engine, row = Engine(session.settings.model_copy(update={"guard": False}), single), 0
    positions: dict[int, float] = {}
    format = dataclasses.replace(file.format, channels=1, dtype="float32", scale=1.0)
    for first_sample, length in stretches:
        for start in range(0, length, 64 * PIECE_ROWS):
            piece = voltage[row + start : row + min(length, start + 64 * PIECE_ROWS), None]
            positions |= {
                each.bin: each.position[0]
                for each in engine.process(Block(format, first_sample + start, piece))
                if each.position
            }
        row += length
    return positions

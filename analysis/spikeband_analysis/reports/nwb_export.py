"""A session as an NWB file."""

import json
import math
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from hdmf.backends.hdf5 import H5DataIO
from hdmf.data_utils import GenericDataChunkIterator
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.ecephys import ElectricalSeries
from pynwb.epoch import TimeIntervals
from pynwb.file import Subject

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Trial
from spikeband.store import archive
from spikeband.store.flat_binary import FlatFile
from spikeband.store.session.reader import Session, stacked
from spikeband_clients.tasks.scoring import MEASURES

EPOCH_PAUSE_S = 1.0
_TRIAL_COLUMNS = {
    "block": "the block's name",
    "outcome": "success, timeout or interrupted",
    "source": "hand, or the id of the decoder that drove the fingers",
    "radius": "the target's half width, in finger range",
    "hold_s": "the required hold, in seconds",
    "started_inside": "whether the fingers began inside the target",
    "assist": "the share of the movement that the computer supplied",
    "open_loop": "whether this was a replay, in which nobody steered",
    **{
        measure: f"{measure}, as spikeband's methods page defines it; NaN where it does not apply"
        for measure in MEASURES
    },
}


class _Pieces(GenericDataChunkIterator):  # type: ignore[misc]
    """Rows that are read only as they are written."""

    def __init__(self, read: Callable[[int, int], np.ndarray], rows: int) -> None:
        self._read, self._rows, self._first = read, rows, read(0, 1)
        chunk = (min(rows, max(1, (1 << 20) // self._first.nbytes)), *self._first.shape[1:])
        super().__init__(chunk_shape=chunk, buffer_shape=(min(rows, 8 * chunk[0]), *chunk[1:]))

    def _get_data(self, selection: tuple[slice, ...]) -> np.ndarray:
        return self._read(selection[0].start, selection[0].stop)

    def _get_maxshape(self) -> tuple[int, ...]:
        return (self._rows, *self._first.shape[1:])

    def _get_dtype(self) -> np.dtype:
        return self._first.dtype


def _data(read: Callable[[int, int], np.ndarray], rows: int) -> H5DataIO:
    return H5DataIO(_Pieces(read, rows), compression="gzip", compression_opts=1, shuffle=True)


def export(session: Session, out: Path, subject: dict[str, str]) -> None:
    """Time is the sample clock. After a restart of the source it carries on a second after the last bin."""
    bin_s, targets = session.settings.bin_s, session.targets()
    keys = ("seq", "epoch", "bin", "t", "quality", "source", "position", "velocity", "hand")
    rows = [[getattr(update, key) for key in keys] for update in session.updates()]
    if not rows:
        raise SpikebandError(f"the session in {session.folder} has no bins")
    log = dict(zip(keys, zip(*rows, strict=True), strict=True))
    seqs, offsets = np.array(log["seq"]), _epoch_offsets(log["epoch"], log["t"], bin_s)
    times = np.array([offsets[epoch] + t for epoch, t in zip(log["epoch"], log["t"], strict=True)])
    is_regular = len(times) < 2 or np.allclose(np.diff(times), bin_s, rtol=1e-6)
    timing = {"starting_time": float(times[0]), "rate": 1 / bin_s} if is_regular else {"timestamps": times}

    nwb = NWBFile(
        session_description="Brain-computer interface session recorded by spikeband",
        identifier=str(uuid.uuid4()),
        session_start_time=session.started,
        subject=Subject(**subject),
        notes="\n".join(f"seq {event.seq}: {event.detail['text']}" for event in session.events("note")) or None,
        data_collection=json.dumps(
            {"settings": session.settings.model_dump(mode="json"), "versions": session.versions}
        ),
    )

    def features(start: int, stop: int) -> np.ndarray:
        return np.array([each.features for each in session.updates(int(seqs[start]), int(seqs[stop - 1]))])

    is_power = session.is_extracted and session.settings.features == ("sbp",)
    about = "spiking-band power" if is_power else "features as published; see data_collection for their settings"
    units = {"unit": "volts", "conversion": 1e-6} if is_power else {"unit": "a.u."}
    if session.settings.features == ("lfp",):
        about = f"field potentials at 1 kSps: {session.settings.values_per_channel} samples of each channel in turn"
        units = {"unit": "volts", "conversion": 1e-6}
    nwb.create_processing_module("ecephys", "neural features; each time is a bin's end").add(
        TimeSeries(name="features", data=_data(features, len(seqs)), description=about, **units, **timing)
    )
    by_finger = {
        "position": (log["position"], "range", "the published position, from 0 (extended) to 1 (flexed)"),
        "velocity": (log["velocity"], "range/s", "the published velocity"),
        "hand": (log["hand"], "range", "the measured hand"),
        "target": ([targets.get(seq) for seq in log["seq"]], "range", "the target on show"),
    }
    for name, (values, unit, about) in by_finger.items():
        if (data := stacked(values)) is not None:
            if "behavior" not in nwb.processing:
                nwb.create_processing_module("behavior", "one column a finger group; NaN where there is no value")
            nwb.processing["behavior"].add(TimeSeries(name=name, data=data, unit=unit, description=about, **timing))
    _add_spans(nwb, "sources", "what drove the fingers", log["source"], times, bin_s, None)
    _add_spans(nwb, "flagged_bins", "what was wrong with these bins", log["quality"], times, bin_s, "ok")
    _add_trials(nwb, session.trials(), offsets)
    regions: dict[str, Any] = {}
    for file in session.raw_files():
        _add_raw(nwb, file, offsets.get(file.description.epoch, float(times[-1]) + EPOCH_PAUSE_S), regions)
    with archive.replacing(out) as partial, NWBHDF5IO(partial, "w") as io:
        io.write(nwb)


def _epoch_offsets(epochs: tuple[int, ...], times: tuple[float, ...], bin_s: float) -> dict[int, float]:
    offsets, end = {epochs[0]: 0.0}, 0.0
    for epoch, t in zip(epochs, times, strict=True):
        end = t + offsets.setdefault(epoch, end + EPOCH_PAUSE_S + bin_s - t)
    return offsets


def _add_spans(
    nwb: NWBFile, name: str, about: str, values: tuple, times: np.ndarray, bin_s: float, skip: object
) -> None:
    starts = [row for row, value in enumerate(values) if row == 0 or value != values[row - 1]]
    spans = [(a, b) for a, b in zip(starts, [*starts[1:], len(values)], strict=True) if values[a] != skip]
    if spans:
        table = TimeIntervals(name=name, description=about)
        table.add_column("value", about)
        for start, stop in spans:
            table.add_row(
                start_time=float(times[start] - bin_s),
                stop_time=float(times[stop - 1]),
                value=values[start],
                check_ragged=False,
            )
        nwb.add_time_intervals(table)


def _add_trials(nwb: NWBFile, trials: list[Trial], offsets: dict[int, float]) -> None:
    trials = [trial for trial in trials if trial.end_t > trial.start_t and trial.epoch in offsets]
    if not trials:
        return
    for name, about in _TRIAL_COLUMNS.items():
        nwb.add_trial_column(name, about)
    nwb.add_trial_column("target", "the target's centre, by finger group", index=True)
    for trial in trials:
        cells = {name: math.nan if getattr(trial, name) is None else getattr(trial, name) for name in _TRIAL_COLUMNS}
        offset = offsets[trial.epoch]
        nwb.add_trial(start_time=offset + trial.start_t, stop_time=offset + trial.end_t, target=trial.target, **cells)


def _add_raw(nwb: NWBFile, file: FlatFile, offset_s: float, regions: dict[str, Any]) -> None:
    """One series for a run. With gaps it has a time stamp for every sample."""
    format, segments = file.format, np.array(list(file.segments()), dtype=float).reshape(-1, 3)
    if not len(segments):
        return
    name = f"raw_{file.path.stem}"
    about = f"stream {format.stream!r} ({format.kind}), epoch {file.description.epoch}"

    def stamps(start: int, stop: int) -> np.ndarray:
        rows = np.arange(start, stop)
        first_sample, row, _ = segments[np.searchsorted(segments[:, 1], rows, "right") - 1].T
        return offset_s + (first_sample + rows - row) / format.rate_hz

    timing: dict[str, Any] = {"timestamps": _data(stamps, file.rows)}
    if len(segments) == 1:
        timing = {"starting_time": float(stamps(0, 1)[0]), "rate": float(format.rate_hz)}
    data = _data(file.read, file.rows)
    if format.kind == "features":
        nwb.add_acquisition(
            TimeSeries(name=name, data=data, unit="a.u.", description=about, conversion=float(format.scale), **timing)
        )
        return
    if format.stream not in regions:
        device = nwb.create_device(name=f"source_{len(regions)}", description=f"the source of stream {format.stream!r}")
        group = nwb.create_electrode_group(f"array_{len(regions)}", about, "unknown", device)
        first = len(nwb.electrodes or ())
        for _ in range(format.channels):
            nwb.add_electrode(group=group, location="unknown")
        regions[format.stream] = list(range(first, first + format.channels))
    electrodes = nwb.create_electrode_table_region(regions[format.stream], about)
    nwb.add_acquisition(
        ElectricalSeries(
            name=name, data=data, electrodes=electrodes, description=about, conversion=format.scale * 1e-6, **timing
        )
    )

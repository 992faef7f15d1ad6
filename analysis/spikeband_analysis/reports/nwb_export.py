"""A session as an NWB file."""

import itertools
import json
import math
import uuid
from collections.abc import Callable, Iterator
from datetime import timedelta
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
from spikeband.settings.metadata import Metadata
from spikeband.store import archive
from spikeband.store.flat_binary import FlatFile
from spikeband.store.session.reader import Session
from spikeband.store.session.rows import IS_ASKED, stacked
from spikeband_analysis.reports.nwb_columns import Columns, as_text, flat
from spikeband_clients.tasks.scoring import MEASURES

EPOCH_PAUSE_S = 1.0
INDEXED_BINS = 256
_BY_FINGER = {
    "position": ("range", "the published position, from 0 (extended) to 1 (flexed)"),
    "velocity": ("range/s", "the published velocity"),
    "hand": ("range", "the measured hand"),
    "target": ("range", "the target on show"),
}
# Tables of the times in which a value stayed the same: that value in SQL, and what it is.
_SPANS = {
    "sources": ("source", "what drove the fingers"),
    "flagged_bins": ("nullif(quality, 'ok')", "what was wrong with these bins"),
    "clicks": ("CASE WHEN pressed THEN 'pressed' END", "when the button was down"),
    "press_requests": (f"CASE WHEN {IS_ASKED} THEN 'press' END", "when the task asked for a press"),
}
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
        chunk = (min(rows, 16_384, max(1, (1 << 20) // self._first.nbytes)), *self._first.shape[1:])
        super().__init__(chunk_shape=chunk, buffer_shape=(min(rows, 2 * chunk[0]), *chunk[1:]))

    def _get_data(self, selection: tuple[slice, ...]) -> np.ndarray:
        return self._read(selection[0].start, selection[0].stop)

    def _get_maxshape(self) -> tuple[int, ...]:
        return (self._rows, *self._first.shape[1:])

    def _get_dtype(self) -> np.dtype:
        return self._first.dtype


def _data(read: Callable[[int, int], np.ndarray], rows: int) -> H5DataIO:
    return H5DataIO(_Pieces(read, rows), compression="gzip", compression_opts=1, shuffle=True)


class _Survey:
    """One pass over the log, which keeps only what does not grow with every bin."""

    def __init__(self, session: Session) -> None:
        self.bins, self.is_regular, self.first_s, self.last_s = 0, True, 0.0, 0.0
        self.offsets: dict[int, float] = {}  # what each epoch adds to its own times
        self.sizes = dict.fromkeys(("features", "faults", *_BY_FINGER), 0)  # in bytes, in the last bin that has a value
        self.spans: dict[str, list[list[Any]]] = {name: [] for name in _SPANS}  # start, stop and value
        self._session, self._seqs = session, []
        bin_s, before = session.settings.bin_s, [None] * len(_SPANS)
        columns = [*(value for value, _ in _SPANS.values()), *(f"length({name})" for name in self.sizes)]
        for seq, epoch, t, *row in session.column(f"seq, epoch, t, {', '.join(columns)}"):
            values, sizes = row[: len(_SPANS)], row[len(_SPANS) :]
            time = t + self.offsets.setdefault(epoch, self.last_s + EPOCH_PAUSE_S + bin_s - t if self.bins else 0.0)
            self.is_regular &= not self.bins or math.isclose(time - self.last_s, bin_s, rel_tol=1e-6, abs_tol=1e-8)
            self.sizes.update((name, size) for name, size in zip(self.sizes, sizes, strict=True) if size)
            for spans, old, new in zip(self.spans.values(), before, values, strict=True):
                if new is not None:
                    spans += [[time - bin_s, time, new]] * (new != old)
                    spans[-1][1] = time
            self._seqs += [seq] * (self.bins % INDEXED_BINS == 0)
            self.first_s = self.first_s if self.bins else time
            self.bins, self.last_s, before = self.bins + 1, time, values

    def rows(self, columns: str, start: int, stop: int) -> Iterator[tuple]:
        index, skipped = divmod(int(start), INDEXED_BINS)
        return itertools.islice(
            self._session.column(columns, self._seqs[index], skipped + int(stop - start)), skipped, None
        )


def export(session: Session, out: Path, subject: dict[str, str], metadata: Metadata, shift_days: int = 0) -> None:
    """Time is the sample clock. After a restart of the source it carries on a second after the last bin."""
    bin_s, log = session.settings.bin_s, _Survey(session)
    if not log.bins:
        raise SpikebandError(f"the session in {session.folder} has no bins")

    def stored(column: str, width: int, dtype: str = "<f8", blank: float = np.nan) -> H5DataIO:
        return _data(
            lambda start, stop: stacked([row[0] for row in log.rows(column, start, stop)], width, dtype, blank),
            log.bins,
        )

    def times(start: int, stop: int) -> np.ndarray:
        return np.array([log.offsets[epoch] + t for epoch, t in log.rows("epoch, t", start, stop)])

    timing = (
        {"starting_time": log.first_s, "rate": 1 / bin_s} if log.is_regular else {"timestamps": _data(times, log.bins)}
    )
    fields = session.training_rows("kalman")[0].fields
    started = session.started + timedelta(days=shift_days)
    # A folder's name often holds the date, and the subject is described once, as it was checked.
    left_out = {"metadata", *(("session", "decoder", "keys", "run", "console") if shift_days else ())}
    nwb = NWBFile(
        session_description=metadata.description or "Brain-computer interface session recorded by spikeband",
        experiment_description=metadata.description or None,
        experimenter=[each.strip() for each in metadata.experimenter.split(";") if each.strip()] or None,
        institution=metadata.institution or None,
        keywords=["brain-computer interface"],
        identifier=str(uuid.uuid4()),
        session_start_time=started,
        file_create_date=started if shift_days else None,
        subject=Subject(**subject),
        notes="\n".join(f"seq {event.seq}: {event.detail['text']}" for event in session.events("note")) or None,
        data_collection=json.dumps(
            {"settings": session.settings.model_dump(mode="json", exclude=left_out), "versions": session.versions}
            | {key: fields[key] for key in ("streams", "target_radius")}
            | {"features": fields["settings"] and fields["settings"].model_dump(mode="json")}
        ),
    )

    is_power = session.is_extracted and session.settings.is_sbp
    about = "spiking-band power" if is_power else "features as published; see data_collection for their settings"
    units = {"unit": "volts", "conversion": 1e-6} if is_power else {"unit": "a.u."}
    if session.settings.is_field_potential:
        about = f"field potentials at 1 kSps: {session.settings.values_per_channel} samples of each channel in turn"
        units = {"unit": "volts", "conversion": 1e-6}
    features = TimeSeries(
        name="features",
        data=stored("features", log.sizes["features"] // 4, "<f4"),
        description=about,
        **units,
        **timing,
    )
    nwb.create_processing_module("ecephys", "neural features; each time is a bin's end").add(features)
    timing = timing if log.is_regular else {"timestamps": features}
    if log.sizes["faults"]:
        about = "for each feature: 1 not finite, 2 railed, 4 missing, 8 calibrating, 64 a plug-in failed"
        nwb.processing["ecephys"].add(
            TimeSeries(
                name="faults",
                data=stored("faults", log.sizes["faults"], "u1", 0),
                unit="n/a",
                description=about,
                **timing,
            )
        )
    if len(log.offsets) > 1:
        numbers = _data(lambda start, stop: np.array([row[0] for row in log.rows("bin", start, stop)]), log.bins)
        about = "the bin's number, which begins again when the source restarts"
        nwb.processing["ecephys"].add(TimeSeries(name="bin", data=numbers, unit="n/a", description=about, **timing))
    for name, (unit, about) in _BY_FINGER.items():
        if fingers := log.sizes[name] // 8:
            if "behavior" not in nwb.processing:
                nwb.create_processing_module("behavior", "one column a finger group; NaN where there is no value")
            series = TimeSeries(name=name, data=stored(name, fingers), unit=unit, description=about, **timing)
            nwb.processing["behavior"].add(series)
    if log.spans["clicks"]:
        about = "1 while the button was down"
        data = _data(lambda *rows: np.array([row[0] or 0 for row in log.rows("pressed", *rows)], np.uint8), log.bins)
        nwb.processing["behavior"].add(TimeSeries(name="pressed", data=data, unit="n/a", description=about, **timing))
    for name, (_, about) in _SPANS.items():
        _add_spans(nwb, name, about, log.spans[name])
    _add_trials(nwb, session.each_trial(), log.offsets)
    _add_events(nwb, session, log.offsets)
    regions: dict[str, Any] = {}
    for file in session.raw_files():
        # A stream with its own clock starts in step. Its drift is left in.
        shifts = session.shifts().get((file.format.stream, file.description.epoch), {})
        offset_s = log.offsets.get(file.description.epoch, log.last_s + EPOCH_PAUSE_S) + bin_s * next(
            iter(shifts.values()), 0
        )
        _add_raw(nwb, file, offset_s, regions)
    with archive.replacing(out) as partial, NWBHDF5IO(partial, "w") as io:
        io.write(nwb)


def _add_spans(nwb: NWBFile, name: str, about: str, spans: list[list[Any]]) -> None:
    if spans:
        table = TimeIntervals(name=name, description=about)
        table.add_column("value", about)
        for start, stop, value in spans:
            table.add_row(start_time=start, stop_time=stop, value=value, check_ragged=False)
        nwb.add_time_intervals(table)


def _add_events(nwb: NWBFile, session: Session, offsets: dict[int, float]) -> None:
    """An event lasts as long as its `duration_s`, or else for a microsecond, since an interval cannot be empty."""
    table = TimeIntervals(name="events", description="markers from the task, the operator and the rig")
    table.add_column("label", "the event's name")
    table.add_column("content", "its data, as key=value pairs")
    columns = Columns()
    details = (each.detail for each in session.events("event") if each.detail["epoch"] in offsets)
    for start, name, data in sorted(
        ((offsets[each["epoch"]] + (each["t"] or 0), each["name"], each["data"]) for each in details),
        key=lambda row: row[0],
    ):
        length = data.get("duration_s") if isinstance(data, dict) else None
        stop = start + max(length if isinstance(length, int | float) else 0, 1e-6)
        table.add_row(start_time=start, stop_time=stop, label=name, content=as_text(flat(data)), check_ragged=False)
        columns.add_row(data if isinstance(data, dict) else {})
    if len(table):
        columns.add_to(table, "the event's")
        nwb.add_time_intervals(table)


def _add_trials(nwb: NWBFile, trials: Iterator[Trial], offsets: dict[int, float]) -> None:
    trials = (trial for trial in trials if trial.end_t > trial.start_t and trial.epoch in offsets)
    if not (first := next(trials, None)):
        return
    for name, about in _TRIAL_COLUMNS.items():
        nwb.add_trial_column(name, about)
    nwb.add_trial_column("more", "the live settings and the lab's own fields, as key=value pairs")
    columns = Columns()
    nwb.add_trial_column("target", "the target's centre, by finger group", index=True)
    for trial in itertools.chain([first], trials):
        cells = {name: math.nan if getattr(trial, name) is None else getattr(trial, name) for name in _TRIAL_COLUMNS}
        design = {"condition": trial.condition, "paired_round": trial.paired_round}
        more = design | trial.settings | (trial.model_extra or {})
        cells["more"] = as_text(flat(more))
        columns.add_row(more)
        offset = offsets[trial.epoch]
        nwb.add_trial(
            start_time=offset + trial.start_t,
            stop_time=offset + trial.end_t,
            target=trial.target,
            check_ragged=False,
            **cells,
        )
    columns.add_to(nwb.trials, "the protocol's condition, the live setting or the lab's own field")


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

"""NWB files: raw series, and binned ones such as the LINK data set's (Temmar et al. 2025).

They are read as plain HDF5, so a file with extensions that are not installed opens all the same.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.protocol.wire import StreamFormat
from spikeband.store import archive
from spikeband_clients.recordings import timing
from spikeband_clients.recordings.choices import Choices, microvolts_per, one_of, select
from spikeband_clients.recordings.columns import Columns, tracks_of
from spikeband_clients.recordings.recording import Cue, Recording, Stretch, Track
from spikeband_clients.recordings.tables.variables import ROLES, Parts, plain

SLOWEST_RAW_HZ = 1000
POSITION_STALE_S = 1.0
FINGERS = ("index", "mrs")  # LINK's finger groups, in the order of its paper


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _number(value: Any) -> float:
    """Through text, so that a float32 1e-6 is still 1e-6."""
    return float(str(np.ravel(value)[0]))


class _Series:
    def __init__(self, group: h5py.Group) -> None:
        self.group, self.data, self.stamps = group, group["data"], group.get("timestamps")
        self.name = plain(group.name.rpartition("/")[2])
        self.length = len(self.data) if self.stamps is None else min(len(self.data), len(self.stamps))
        self.width = self.data.shape[1] if self.data.ndim == 2 else 1
        self.unit = _text(self.data.attrs.get("unit", ""))
        self.conversion, self.offset = (
            _number(self.data.attrs.get(*each)) for each in (("conversion", 1), ("offset", 0))
        )
        self.start_s = float(group["starting_time"][()] if self.stamps is None else self.stamps[0])
        self.is_electrical = _text(group.attrs.get("neurodata_type")) == "ElectricalSeries" or "electrodes" in group
        self.is_counts = self.name == "thresholdcrossings"  # which LINK labels as volts

    @cached_property
    def rate_hz(self) -> float:
        """NaN if the time stamps have no regular step."""
        if self.stamps is None:
            return _number(self.group["starting_time"].attrs.get("rate", np.nan)) or np.nan
        try:
            return timing.rate_of(self.stamps)
        except SpikebandError:
            return np.nan

    @property
    def is_features(self) -> bool:
        return bool(re.fullmatch(ROLES["features"], self.name)) and not self.rate_hz > SLOWEST_RAW_HZ

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.data[start:stop].reshape(-1, self.width)

    def times(self) -> np.ndarray:
        return (
            self.start_s + np.arange(self.length) / self.rate_hz if self.stamps is None else self.stamps[: self.length]
        )

    def microvolts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's gain and offset, or NaN."""
        unit, each = microvolts_per(self.unit) or np.nan, self.group.get("channel_conversion")
        if each is not None and each.shape != (self.width,):
            raise SpikebandError(f"{self.group.name} has {self.width} channels, but not as many conversions")
        gain = np.ones(self.width) if each is None else np.array([_number(value) for value in each[()]])
        return gain * float(f"{self.conversion * unit:.15g}"), np.full(self.width, self.offset * unit)

    def whole(self) -> np.ndarray:
        if self.data.nbytes > archive.TABLE_BYTES:
            raise SpikebandError(f"{self.group.name} is over the limit of {archive.TABLE_BYTES:,} bytes for a table")
        return self.read(0, self.length)


class NwbFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.series: dict[str, _Series] = {}
        try:
            self.file = h5py.File(path, "r", locking=False, rdcc_nbytes=16 * limits.MIB)
            self.file.visititems(self._visit)
        except PermissionError:
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise SpikebandError(f"{path} is truncated, damaged or not an NWB file: {error}") from None

    def _visit(self, name: str, node: Any) -> None:
        if isinstance(node, h5py.Group) and ("timestamps" in node or "starting_time" in node):
            data, stamps = node.get("data"), node.get("timestamps")
            is_numbers = isinstance(data, h5py.Dataset) and data.dtype.kind in "iuf" and data.ndim in (1, 2)
            if is_numbers and data.size and (stamps is None or stamps.size):
                self.series[name] = _Series(node)

    def contents(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "channels": each.width, "rate_hz": each.rate_hz, "unit": each.unit}
            for name, each in self.series.items()
        ]

    def recording(self, choices: Choices) -> Recording:
        electrical = {name: each for name, each in self.series.items() if each.is_electrical}
        likely = (
            [name for name, each in electrical.items() if each.rate_hz > 2500 and "lfp" not in name.casefold()]
            or [name for name, each in self.series.items() if each.is_features]
            or list(electrical)
        )
        wanted, _, columns = (choices.stream or choices.features or "").partition(":")
        series = self.series[name := self._named(wanted or None, likely, "--stream")]
        if not series.rate_hz > 0:
            raise SpikebandError(f"{self.path}: {name} has no rate, and its time stamps have no regular step")
        is_binned = series.is_features or series.is_counts or series.rate_hz < SLOWEST_RAW_HZ or choices.features
        recording = (
            self._binned(series, columns, choices) if is_binned and not choices.kind else self._raw(series, choices)
        )
        recording.details["stream"] = name
        if series.length < len(series.data):
            recording.warnings.append(f"{name} has time stamps for only its first {series.length:,} samples")
        return recording

    def _named(self, wanted: str | None, likely: list[str], option: str) -> str:
        """A series by its path or its own name."""
        own = [name for name in self.series if name.rpartition("/")[2].casefold() == (wanted or "").casefold()]
        return own[0] if len(own) == 1 else one_of(list(self.series), wanted, likely, "series", option)

    def _raw(self, series: _Series, choices: Choices) -> Recording:
        runs = [(0, 0, series.length)]
        if series.stamps is not None:
            stamps = timing.Lazy(series.length, lambda start, stop: series.stamps[start:stop])
            runs = list(timing.runs(stamps, 1 / series.rate_hz))
        gain, offset = series.microvolts()
        names, stretches = list(map(str, range(series.width))), [Stretch(*run, series.read) for run in runs]
        tracks = tracks_of(Columns(series.rate_hz, series.data.dtype.name, names, gain, stretches, offset), choices)
        if not choices.hand and (fingers := self._fingers(choices.position)):

            def hand(start: int, stop: int) -> np.ndarray:
                rows = np.arange(start, stop)
                return _held(
                    fingers,
                    series.start_s + rows / series.rate_hz if series.stamps is None else series.stamps[start:stop],
                )

            format = StreamFormat(
                "hand", "hand", series.rate_hz, sum(each.shape[1] for _, _, each in fingers), "float32"
            )
            tracks.append(Track(format, [Stretch(*run, hand) for run in runs], series.width))
        cues = [Cue(start - series.start_s, stop - series.start_s, target) for start, stop, target in self._trials()]
        return Recording("NWB, raw", [tracks], cues)

    def _binned(self, series: _Series, columns: str, choices: Choices) -> Recording:
        parts, times, features = Parts(), series.times(), series.whole()
        if not (series.is_counts or choices.scale):
            gain, offset = series.microvolts()
            is_voltage = np.isfinite(gain).all()
            features = features * gain + offset if is_voltage else features * series.conversion + series.offset
        features = features[:, select(columns, series.width, option="--features")] if columns else features
        parts.add("features", series.group.name[1:], features)
        parts.add("time", "time", times)
        if not choices.position_file and (fingers := self._fingers(choices.position)):
            parts.add(
                "position", ", ".join(name for name, _, _ in fingers), _held(fingers, times, 0.25 / series.rate_hz)
            )
        if trials := self._trials([name for name, _, _ in self._fingers(choices.position)] if choices.position else ()):
            target = np.full((len(times), len(trials[0].target)), np.nan)
            for start, stop, shown in trials:
                target[(start - 1e-6 <= times) & (times <= stop + 1e-6)] = shown
            parts.add("target", "trials", target)
        return parts.recording(self.path, "NWB, binned", choices)

    def _fingers(self, wanted: str | None) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Name, times and values of each series of positions."""
        by_name = {each.name: name for name, each in self.series.items()}
        if wanted:
            names, _, columns = wanted.partition(":")
            chosen = [self._named(name.strip(), [], "--position") for name in names.split(",")]
        else:
            columns, chosen = "", [by_name[key] for finger in FINGERS if (key := f"{finger}position") in by_name]
            chosen = chosen or [by_name[key] for key in ("hand", "position", "fingerposition") if key in by_name][:1]
        fingers = []
        for name in chosen:
            series = self.series[name]
            values = series.whole() * series.conversion + series.offset
            values = values[:, select(columns, series.width, option="--position")] if columns else values
            fingers.append((name, series.times(), values))
        return fingers

    def _trials(self, only: Sequence[str] = ()) -> list[Cue]:
        """In the file's own time. `only` names the position series whose targets are wanted."""
        trials = self.file.get("intervals/trials", {})
        fingers = [name.rpartition("/")[2].removesuffix("_position") for name in only] or FINGERS
        columns = [trials[key][()] for finger in fingers if (key := f"{finger}_target_position") in trials]
        if columns:
            targets, starts = np.column_stack(columns).astype(float).tolist(), trials["start_time"][()]
        elif "target_index" in trials and len(set(np.diff(trials["target_index"][()], prepend=0))) == 1:
            # As `export` writes them. There a trial starts at the end of a bin, which is not yet its own.
            starts = trials["start_time"][()] + 1e-5
            targets = trials["target"][()].reshape(len(starts), -1).tolist()
        else:
            return []
        cues = map(Cue, starts.tolist(), trials["stop_time"][()].tolist(), targets)
        return sorted(cue for cue in cues if np.isfinite([cue.start_t, cue.stop_t, *cue.target]).all())


def _held(fingers: list[tuple[str, np.ndarray, np.ndarray]], times: np.ndarray, slack_s: float = 1e-9) -> np.ndarray:
    """The latest positions at these times, or NaN where there is no recent one."""
    columns = []
    for _, stamps, values in fingers:
        if np.array_equal(stamps, times):
            columns.append(values)
            continue
        latest = np.searchsorted(stamps, times + slack_s, "right") - 1
        is_known = (latest >= 0) & (times - stamps[latest] <= POSITION_STALE_S)
        columns.append(np.where(is_known[:, None], values[latest], np.nan))
    return np.hstack(columns)

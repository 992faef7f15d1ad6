"""NWB files: raw series, binned ones such as the LINK data set's (Temmar et al. 2025), and sorted units alone.

They are read as plain HDF5, so a file with extensions that are not installed opens all the same.
"""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import FeatureSettings
from spikeband.store import archive
from spikeband_clients.recordings import agreement, steps, timing, units
from spikeband_clients.recordings.choices import Choices, select
from spikeband_clients.recordings.columns import Columns, tracks_of
from spikeband_clients.recordings.nwb.exported import FEATURES, Exported
from spikeband_clients.recordings.nwb.hand import Hand, hand_in, named
from spikeband_clients.recordings.nwb.series import SLOWEST_RAW_HZ, Series, text
from spikeband_clients.recordings.recording import Cue, Recording, Stretch, Track
from spikeband_clients.recordings.tables.binned import recording_of
from spikeband_clients.recordings.tables.parts import Parts, is_bounded

FINGERS = ("index", "mrs")  # LINK's finger groups, in the order of its paper
UNITS = "units"


class NwbFile:
    def __init__(self, path: Path) -> None:
        self.path, self.warnings = path, list[str]()
        self.series: dict[str, Series] = {}
        try:
            self.file = units.opened_hdf5(path)
            self.file.visititems(self._visit)
        except PermissionError:
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise SpikebandError(f"{path} is truncated, damaged or not an NWB file: {error}") from None
        self._exported = Exported.of(self.file, self.series)

    def _visit(self, name: str, node: Any) -> None:
        if isinstance(node, h5py.Group) and ("timestamps" in node or "starting_time" in node):
            data, stamps = node.get("data"), node.get("timestamps")
            is_numbers = isinstance(data, h5py.Dataset) and data.dtype.kind in "iuf" and data.ndim in (1, 2)
            if is_numbers and data.size and (stamps.size if stamps is not None else "starting_time" in node):
                self.series[name] = Series(node)

    def contents(self) -> list[dict[str, Any]]:
        rows = [(name, each.width, each.rate_hz, each.unit) for name, each in self.series.items()]
        if "units/spike_times" in self.file:
            rows.append((UNITS, len(self.file["units/id"]), np.nan, "spike times"))
        return [dict(zip(("name", "channels", "rate_hz", "unit"), row, strict=True)) for row in rows]

    def recording(self, choices: Choices) -> Recording:
        wanted, _, columns = (choices.stream or choices.features or "").partition(":")
        likely = self._likely(choices)
        if "units/spike_times" in self.file and (wanted == UNITS or not (wanted or likely)):
            name, recording = UNITS, self._counted(choices)
        else:
            series = self.series[name := named(self.series, wanted or None, likely, "--stream")].checked(self.warnings)
            if not series.rate_hz > 0:
                raise SpikebandError(f"{self.path}: {name} has no rate, and its time stamps have no regular step")
            is_binned = series.is_features or series.is_counts or series.rate_hz < SLOWEST_RAW_HZ or choices.features
            if self._exported and name == FEATURES and not (columns or choices.position or choices.position_file):
                recording = recording_of(self._exported.table(), "NWB, a spikeband session", choices)
            elif is_binned and not choices.kind:
                recording = self._binned(series, columns, choices)
            else:
                recording = self._raw(series, choices)
        recording.details["stream"] = name
        recording.warnings = [*self.warnings, *recording.warnings]
        return recording

    def _likely(self, choices: Choices) -> list[str]:
        electrical = {
            name: each
            for name, each in self.series.items()
            if each.is_electrical and "spikeevent" not in each.type.casefold()
        }
        is_asked = (
            choices.kind
            or choices.hand
            or (choices.settings and choices.settings.model_fields_set & FeatureSettings.model_fields.keys())
        )
        if self._exported and not (electrical and is_asked):  # as from a session, the features that were logged
            return [FEATURES]
        return (
            [name for name, each in electrical.items() if each.rate_hz > 2500 and "lfp" not in name.casefold()]
            or [name for name, each in self.series.items() if each.is_features]
            or [name for name in electrical if "lfp" not in name.casefold() or "units/spike_times" not in self.file]
        )

    def _hand(self, choices: Choices, neural: agreement.Span) -> Hand | None:
        if choices.hand or choices.position_file:
            return None
        if self._exported and not choices.position:
            return self._exported.hand()
        hand = hand_in(self.series, choices.position, self.warnings)
        for name, times, _, _ in hand.parts if hand else ():
            span = agreement.Span(name, times[0], times[-1], self.series[name].rate_hz)
            agreement.compare_spans(neural, span, self.warnings)
        return hand

    def _raw(self, series: Series, choices: Choices) -> Recording:
        runs = [steps.Run(0, 0, series.length)]
        if series.stamps is not None:
            runs = timing.runs(series.stamps, 1 / series.rate_hz, say=steps.saying(series.path, self.warnings))
        gain, offset = series.microvolts(self.warnings)
        stretches = [Stretch(*run, series.read) for run in runs]
        columns = Columns(series.rate_hz, series.data.dtype.name, series.channel_names(), gain, stretches, offset)
        stated = (
            re.search(r"\((band|broadband)\), epoch", text(series.group.attrs.get("description", "")))
            if self._exported
            else None
        )
        tracks, clock = tracks_of(columns, choices, stated[1] if stated else None), _clock(series, runs)
        shown = [(clock(np.array([start, stop])), target) for start, stop, target in self._trials(series.span)]
        cues = [Cue(float(times[0]), float(times[1]), target) for times, target in shown]
        recording = Recording("NWB, raw", [tracks], cues, details=columns.described(choices), clock=clock)
        recording.details["clock"] = "its rate" if series.stamps is None else "its time stamps"
        if hand := self._hand(choices, series.span):
            format = StreamFormat("hand", "hand", series.rate_hz, hand.fingers, "float32")
            tracks.append(
                Track(
                    format,
                    [Stretch(*run, lambda start, stop: hand.at(series.times(start, stop))) for run in runs],
                    series.width,
                )
            )
            recording.details["read_from"] = {"position": ", ".join(hand.names)}
            recording.is_bounded = is_bounded([each.values for each in hand.parts], hand.are_fingers())
        return recording

    def _binned(self, series: Series, chosen: str, choices: Choices) -> Recording:
        features, names = series.whole(), series.channel_names()
        if not (series.is_counts or choices.scale):
            gain, offset = series.microvolts(self.warnings)
            is_voltage = np.isfinite(gain).all()
            features = features * gain + offset if is_voltage else features * series.conversion + series.offset
        columns = Columns(series.rate_hz, "float32", names, np.ones(len(names)))
        kept = (
            select(chosen, len(names), names, "--features")
            if chosen
            else columns.neural(Choices(channels=choices.channels))
        )
        parts, times = Parts(), series.times()
        parts.add("features", series.path, features[:, kept])
        parts.add("time", "time", times)
        parts.left_out = [name for column, name in enumerate(names) if column not in kept]
        choices = choices if chosen else dataclasses.replace(choices, channels=None)
        recording = self._table(parts, times, 0.25 / series.rate_hz, series.span, "NWB, binned", choices)
        [track] = recording.neural()
        runs = [each[:3] for each in track.stretches]
        recording.clock = timing.clock_of(parts.arrays["time"].ravel(), runs, track.format.rate_hz)
        return recording

    def _counted(self, choices: Choices) -> Recording:
        """Each unit's spikes a bin, over the time in which there are any."""
        bin_s = choices.bin_s or (choices.settings or FeatureSettings()).bin_s
        trains = [times for times, _ in units.in_nwb(self.file)]
        if not (spikes := [each for each in trains if len(each)]):
            raise SpikebandError(f"{self.path} has no voltages, no features and no spikes")
        first_s = np.floor(min(each.min() for each in spikes) / bin_s + 1e-7) * bin_s
        bins = int((max(each.max() for each in spikes) - first_s) / bin_s + 1e-7) + 1
        if 4 * bins * len(trains) > archive.TABLE_BYTES:
            raise SpikebandError(f"the spikes in {self.path} span {bins:,} bins; are their times in seconds?")
        parts, starts = Parts(), first_s + bin_s * np.arange(bins)
        counts = units.counts([each - first_s for each in trains], np.arange(bins), bin_s).astype(np.float32)
        parts.add(
            "features",
            "the units' spike times",
            np.where(units.is_observed(self.file, starts + bin_s / 2), counts, np.nan),
        )
        parts.add("bin_s", "bin_s", np.array([bin_s]))
        span = agreement.Span(
            "the units' table",
            first_s,
            first_s + bins * bin_s,
        )
        recording = self._table(parts, starts + bin_s, -1e-6, span, "NWB, sorted units", choices)
        recording.clock = lambda times: times - first_s
        return recording

    def _table(
        self, parts: Parts, times: np.ndarray, slack_s: float, span: agreement.Span, description: str, choices: Choices
    ) -> Recording:
        if hand := self._hand(choices, span):
            parts.add("position", ", ".join(hand.names), hand.at(times, slack_s))
            parts.are_fingers = hand.are_fingers()
        if trials := self._trials(span, hand.names if hand and choices.position else ()):
            target = np.full((len(times), len(trials[0].target)), np.nan)
            for start, stop, shown in trials:
                target[(start - 1e-6 <= times) & (times <= stop + 1e-6)] = shown
            parts.add("target", "trials", target)
        return parts.recording(self.path, description, choices)

    def _trials(self, neural: agreement.Span, only: Sequence[str] = ()) -> list[Cue]:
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
        kept = sorted(cue for cue in cues if np.isfinite([cue.start_t, cue.stop_t, *cue.target]).all())
        if kept and (kept[-1].start_t > neural.stop_s or kept[0].stop_t < neural.start_s):
            span = agreement.Span("the table of trials", kept[0].start_t, kept[-1].stop_t)
            agreement.compare_spans(neural, span, self.warnings)
        return kept


def _clock(series: Series, runs: list[steps.Run]) -> Callable[[np.ndarray], np.ndarray]:
    if series.stamps is None:
        return lambda times: times - series.start_s
    return timing.clock_of(series.stamps, runs, series.rate_hz)

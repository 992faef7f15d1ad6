"""Opens a recording with the reader that recognises it."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.store.tables import Table
from spikeband_clients.recordings import known, plugin
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.recording import Recording
from spikeband_clients.recordings.tables.variables import NpzFile
from spikeband_clients.recordings.unread import refuse_if_known

LEVELS_UV = 0.2, 500.0


def reader_for(path: Path) -> Any:
    if not path.exists():
        raise SpikebandError(f"{path} does not exist")
    if path.name.startswith("._"):
        refuse_if_known(path)
    ours = [name for name in registry.names("readers") if registry.is_ours("readers", name)]
    for name in registry.names("readers")[len(ours) :]:  # a plug-in comes first, since it may know a .mat of its own
        if reader := plugin.reader_for(name, path):
            return reader
    formats = [*(registry.load("readers", name) for name in ours), known.THROUGH_NEO]
    for format in sorted(formats, key=lambda each: each.rank):
        if format.recognises(path):
            return format.reader()
    refuse_if_known(path)
    raise SpikebandError(f"the folder {path} holds no session or recording that spikeband knows; name a file in it")


def contents_of(path: Path) -> list[dict[str, Any]]:
    """The streams or variables to choose from, in a format that has several."""
    reader = reader_for(path)
    return reader(path).contents() if isinstance(reader, type) else []


def open_recording(path: Path, choices: Choices | None = None) -> Recording:
    choices, reader = choices or Choices(), reader_for(path)
    if choices.position_file:
        choices = replace(choices, other_positions=partial(_positions_in, choices.position_file, choices.position))
    recording = reader(path).recording(choices) if isinstance(reader, type) else reader(path, choices)
    if recording.table and choices.hand:
        raise SpikebandError("--hand takes an analog channel of a raw recording; in a table, give --position")
    _refuse_unused(path, recording, choices)
    if choices.start_s or choices.stop_s is not None:
        _cut(recording, choices.start_s, choices.stop_s)
    if not recording.samples:
        raise SpikebandError(
            f"{path} holds no samples" + (" in that span" if choices.start_s or choices.stop_s else "")
        )
    if choices.bounded is not None or choices.hand:
        recording.is_bounded = choices.bounded is not False
    _check_level(path, recording)
    recording.warnings = list(dict.fromkeys(recording.warnings))
    return recording


def _check_level(path: Path, recording: Recording) -> None:
    """A net under every reader: a wrong unit or gain is seldom wrong by a little."""
    track = next(each for each in recording.neural() if each.samples)
    if track.format.kind == "features" or (longest := max(track.stretches, key=lambda each: each.length)).length < 100:
        return
    middle = longest.first_sample + longest.length // 2
    samples = next(track.samples_between(middle, middle + 2000).blocks(1.0)).samples.astype(float)
    with np.errstate(all="ignore"):
        levels = (
            np.abs(np.diff(samples, axis=0)).mean(axis=0) * abs(track.format.scale) if len(samples) > 1 else np.empty(0)
        )
    if len(levels := levels[np.isfinite(levels) & (levels > 0)]):
        recording.details["level_uv"] = level = float(np.median(levels))
        if not LEVELS_UV[0] <= level <= LEVELS_UV[1]:
            recording.warnings.append(
                f"the typical channel of {path} moves by {level:.3g} µV from sample to sample, which no electrode "
                "does. Is the unit right? --scale gives another"
            )


def _positions_in(path: Path, wanted: str | None) -> tuple[str, np.ndarray]:
    reader: Any = NpzFile if path.suffix.lower() == ".npz" and path.exists() else reader_for(path)
    if not hasattr(reader, "positions"):
        raise SpikebandError(f"--position-file takes a .mat, .csv or .npz file, not {path}")
    origin, array = reader(path).positions(wanted)
    return f"{path.name}: {origin}", array


def _refuse_unused(path: Path, recording: Recording, choices: Choices) -> None:
    """An option that does nothing would leave the user believing in it."""
    unused = [] if recording.description.startswith("flat") else ["rate_hz", "channel_count", "dtype"]
    if not recording.table:
        unused += ["bin_s", "features", "position_file"] + ["position"] * (not recording.description.startswith("NWB"))
    hints = {"bin_s": "; for other bins give --set bin_s=…", "features": "; --channels chooses channels"}
    for name in unused:
        if getattr(choices, name) is not None:
            flag = "--" + name.replace("_", "-")
            raise SpikebandError(f"{flag} does not apply to {path} ({recording.description}){hints.get(name, '')}")


def _cut(recording: Recording, start_s: float, stop_s: float | None) -> None:
    recording.epochs = [[track.between(start_s, stop_s) for track in tracks] for tracks in recording.epochs]
    end_s = np.inf if stop_s is None else stop_s
    recording.cues = [cue for cue in recording.cues if start_s <= cue.start_t and cue.stop_t <= end_s + 1e-9]
    if whole := recording.table:

        def part() -> Table:
            table = whole()
            times = (table.bin_numbers + 1e-6) * table.bin_s
            return table.rows((start_s <= times) & (times < end_s))

        recording.table = part

"""Opens a recording with the reader that recognises it."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.store.tables import Table
from spikeband_clients.recordings import plugin
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.recording import Recording
from spikeband_clients.recordings.tables.variables import NpzFile


def reader_for(path: Path) -> Any:
    if not path.exists():
        raise SpikebandError(f"{path} does not exist")
    ours = [name for name in registry.names("readers") if registry.is_ours("readers", name)]
    for name in registry.names("readers")[len(ours) :]:  # a plug-in comes first, since it may know a .mat of its own
        if reader := plugin.reader_for(name, path):
            return reader
    for format in sorted((registry.load("readers", name) for name in ours), key=lambda each: each.rank):
        if format.recognises(path):
            return format.reader()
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
    return recording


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

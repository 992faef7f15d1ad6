"""Open Ephys's binary format.

neo needs the GUI's own folder names and every .npy file, passes over lost samples, and refuses a truncated file.
"""

import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.settings import text
from spikeband_clients.recordings import agreement, timing
from spikeband_clients.recordings.columns import Columns, electrodes, is_named_otherwise, unit_sizes
from spikeband_clients.recordings.folders import DEPTH, found
from spikeband_clients.recordings.recording import Stretch, rows_in
from spikeband_clients.recordings.signals.parts import Part, Streams
from spikeband_clients.recordings.steps import Run

STRUCTURE = "structure.oebin"
ELECTRODE = 0  # a channel's type, in the versions that state one


class OpenEphys(Streams):
    description = "Open Ephys binary"
    clock = "the sample numbers beside the data; without them, one unbroken run"

    def find(self) -> dict[str, list[Callable[[], Part]]]:
        path, streams = self.path.resolve(), dict[str, list[Callable[[], Part]]]()
        above = (each / STRUCTURE for each in (path, *path.parents) if (each / STRUCTURE).is_file())
        self._named: list[str] = []
        for structure in found(path, STRUCTURE, DEPTH) or [next(above)]:
            node = next((f"{each.name}#" for each in structure.parents[:3] if each.name.startswith("Record Node")), "")
            for stream in json.loads(text.decode(structure.read_bytes()))["continuous"]:
                folder = structure.parent / "continuous" / stream["folder_name"].replace("\\", "/")
                if (folder / "continuous.dat").is_file():
                    streams.setdefault(node + folder.name, []).append(partial(self._part, folder, stream))
                    self._named += [node + folder.name] * (folder in (path, path.parent))
                else:
                    self.warnings.append(f"{structure} lists the stream {folder.name}, whose continuous.dat is missing")
        return streams

    def likely(self) -> list[str]:
        return self._named or [name for name in self.streams if not re.search("lfp$|daq|adc$", name, re.IGNORECASE)]

    def _part(self, folder: Path, stream: dict[str, Any]) -> Part:
        data, channels = folder / "continuous.dat", stream["channels"]
        rate_hz = agreement.meant_rate(data, float(stream["sample_rate"]), self.warnings)
        names = [str(each["channel_name"]) for each in channels]
        # Where it states no unit, a headstage's bit_volts are µV and all others volts.
        unit = unit_sizes(
            each.get("units") or ("V" if is_named_otherwise(name) else "uV")
            for each, name in zip(channels, names, strict=True)
        )
        gain = np.array([float(str(np.float32(each["bit_volts"]))) for each in channels]) * unit
        rows, read = rows_in(data, ("<i2", (len(names),)), self.warnings)
        numbers, seconds = _stamps(folder)
        stamps = numbers or seconds
        count = int(stream.get("num_channels", len(names)))
        if count != len(names) and not (stamps and len(stamps) == rows):
            raise SpikebandError(f"{STRUCTURE} states {count} channels for {data}, but describes {len(names)}")
        runs, start_s, lead_s = [Run(0, 0, rows)], 0.0, 0.0
        if stamps:
            agreement.compare_widths(data, len(names), len(stamps), self.warnings)
            runs = agreement.stamped_runs(data, stamps, 1 if numbers else 1 / rate_hz, rows, self.warnings)
            start_s = float(stamps[:1][0]) / (rate_hz if numbers else 1)
        if seconds:
            lead_s = float(seconds[:1][0]) - start_s
            if (step_s := timing.usual_step(seconds)) > 0:
                agreement.compare_rates(data, {STRUCTURE: rate_hz, "its time stamps": 1 / step_s}, self.warnings)
        is_neural = electrodes(names, unit) & [each.get("type", ELECTRODE) == ELECTRODE for each in channels]
        columns = Columns(rate_hz, "int16", names, gain, [Stretch(*run, read) for run in runs], is_neural=is_neural)
        return Part(data, columns, start_s, str(folder.parents[2]), lead_s)


def _stamps(folder: Path) -> tuple[timing.Lazy | None, timing.Lazy | None]:
    """The sample numbers, and the times on the clock that the streams share."""
    numbers, seconds = _npy(folder / "sample_numbers.npy"), _npy(folder / "timestamps.npy")
    if seconds and seconds[:1].dtype.kind != "f":  # before version 0.6 the sample numbers had that name
        numbers, seconds = numbers or seconds, _npy(folder / "synchronized_timestamps.npy")
    return numbers, seconds if seconds and seconds[:1][0] >= 0 else None  # -1 while a stream is not synchronised


def _npy(path: Path) -> timing.Lazy | None:
    """The GUI writes the row count last, so after a crash the header is wrong. The file's size tells."""
    try:
        with path.open("rb") as file:
            is_first = np.lib.format.read_magic(file) == (1, 0)
            dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(file)[2]
            offset = file.tell()
    except (FileNotFoundError, ValueError, EOFError):
        return None
    rows, read = rows_in(path, dtype, [], offset) if dtype.kind in "iuf" else (0, None)
    return timing.Lazy(rows, read) if read and rows else None

"""Acquisition systems' own files, through neo."""

import logging
import mmap
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from neo import rawio

from spikeband.errors import SpikebandError
from spikeband_clients.sources import timing
from spikeband_clients.sources.choices import Choices, microvolts_per, one_of
from spikeband_clients.sources.columns import Columns, tracks_of
from spikeband_clients.sources.recording import Reader, Recording, Stretch

_NOT_NEURAL = re.compile(
    r"sync|aux|adc|analog|digital|supply|temperature|stim|nidq|obx|\.lf$|-lfp$|\bdc amp", re.IGNORECASE
)


class NeoFile:
    """One recording. A format's subclass opens it, and mends what neo does not know about that format."""

    description = ""
    default_unit = ""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        logging.getLogger("neo").setLevel(logging.ERROR)
        try:
            with warnings.catch_warnings(action="ignore"):
                self.reader = self.open()
                self.reader.parse_header()
        except (SpikebandError, PermissionError):
            raise
        except Exception as error:
            raise SpikebandError(f"cannot read {path} as {self.description}: {error or type(error).__name__}") from None
        if self.reader.block_count() > 1:
            raise SpikebandError(f"{path} holds {self.reader.block_count()} experiments; name the folder of one")
        self.streams: list[str] = [str(name) for name in self.reader.header["signal_streams"]["name"]]

    def open(self) -> Any:
        raise NotImplementedError

    def recording(self, choices: Choices) -> Recording:
        likely = [name for name in self.streams if self.segments(self.streams.index(name))]
        likely = [name for name in likely if not _NOT_NEURAL.search(name)] or likely
        stream = self.streams.index(one_of(self.streams, choices.stream, likely, "stream", "--stream"))
        origin_s = self.start_s(stream)
        columns, analog = self.columns(stream, origin_s), None
        if choices.hand:
            wanted = choices.hand[0].rsplit(":", 2)[0].casefold()
            holders = [
                index for index in range(len(self.streams)) if wanted in map(str.casefold, self.channels(index)["name"])
            ]
            if holders and stream not in holders:
                analog = self.columns(holders[0], origin_s)
        recording = Recording(self.description, [tracks_of(columns, choices, analog=analog)], warnings=self.warnings)
        left_out = set(range(len(columns.names))) - set(columns.neural(Choices(channels=choices.channels)))
        recording.details = {
            "stream": self.streams[stream],
            "left_out": [columns.names[each] for each in sorted(left_out)],
        }
        return recording

    def contents(self) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "channels": len(channels := self.channels(stream)),
                "rate_hz": float(self.reader.get_signal_sampling_rate(stream)),
                "unit": ", ".join(sorted({str(unit) or self.default_unit or "none" for unit in channels["units"]})),
            }
            for stream, name in enumerate(self.streams)
        ]

    def channels(self, stream: int) -> np.ndarray:
        header = self.reader.header
        return header["signal_channels"][
            header["signal_channels"]["stream_id"] == header["signal_streams"]["id"][stream]
        ]

    def columns(self, stream: int, origin_s: float) -> Columns:
        channels, rate_hz = self.channels(stream), float(self.reader.get_signal_sampling_rate(stream))
        unit = np.array([microvolts_per(str(each) or self.default_unit) or np.nan for each in channels["units"]])
        stretches: list[Stretch] = []
        for segment in self.segments(stream):
            first = round((self.reader.get_signal_t_start(0, segment, stream) - origin_s) * rate_hz)
            # A segment whose clock was reset follows the one before, after a gap of one sample.
            end = stretches[-1].first_sample + stretches[-1].length if stretches else 0
            first = first if first >= end else end + bool(stretches)
            read = self.rows(segment, stream)
            stretches += [Stretch(first + at, row, length, read) for at, row, length in self.runs(segment, stream)]
        # Among channels in µV, those in mV or V are analog inputs.
        is_neural = unit == 1 if (unit == 1).any() else None
        names, dtype = [str(name) for name in channels["name"]], np.dtype(channels["dtype"][0]).name
        return Columns(rate_hz, dtype, names, channels["gain"] * unit, stretches, channels["offset"] * unit, is_neural)

    def segments(self, stream: int) -> list[int]:
        """All of them, unless the user named one file among several."""
        segments = list(range(self.reader.segment_count(0)))
        if self.path.suffix.lower() in (".bin", ".meta", ".dat"):
            named = self.path.resolve().with_suffix("")
            return [
                each
                for each in segments
                if (file := self.data_file(each, stream)) and file.resolve().with_suffix("") == named
            ]
        return segments

    def start_s(self, stream: int) -> float:
        return self.reader.get_signal_t_start(0, (self.segments(stream) or [0])[0], stream)

    def runs(self, segment: int, stream: int) -> Iterator[tuple[int, int, int]]:
        """Sample number within the segment, row and length of each unbroken run."""
        yield 0, 0, self.length(segment, stream)

    def length(self, segment: int, stream: int) -> int:
        stated = self.reader.get_signal_size(0, segment, stream)
        if not (file := self.data_file(segment, stream)):
            return stated
        buffer = self._buffer(segment, stream)
        rows, spare = divmod(
            file.stat().st_size - buffer["file_offset"],
            buffer["shape"][1] * np.dtype(buffer["dtype"]).itemsize,
        )
        if rows < stated or spare:
            self.warnings.append(f"{file} is truncated; reading its {min(rows, stated):,} whole samples")
        return min(rows, stated)

    def data_file(self, segment: int, stream: int) -> Path | None:
        return Path(self._buffer(segment, stream)["file_path"]) if self.reader.has_buffer_description_api() else None

    def rows(self, segment: int, stream: int) -> Reader:
        def read(start: int, stop: int) -> np.ndarray:
            rows = np.array(self.reader.get_analogsignal_chunk(0, segment, start, stop, stream))
            self.release()
            return rows

        return read

    def release(self) -> None:
        """Drop the pages of neo's memory maps, which would otherwise count as memory in use."""
        if not hasattr(self, "_maps"):
            self._maps = list({id(each): each for each in _memory_maps(vars(self.reader))}.values())
        for each in self._maps:
            timing.release(each)

    def _buffer(self, segment: int, stream: int) -> dict[str, Any]:
        return self.reader.get_analogsignal_buffer_description(
            0, segment, self.reader.header["signal_streams"]["buffer_id"][stream]
        )


def _memory_maps(value: Any, depth: int = 5) -> Iterator[mmap.mmap]:
    while isinstance(value, np.ndarray):
        value = value.base
    if isinstance(value, mmap.mmap):
        yield value
    elif depth and isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _memory_maps(each, depth - 1)


class OpenEphys(NeoFile):
    description = "Open Ephys binary"
    default_unit = "uV"  # its format states bit_volts in µV for headstage channels, and may leave the unit empty

    def open(self) -> Any:
        folder = self.path
        if folder.is_file():
            folder = next(each for each in folder.resolve().parents if (each / "structure.oebin").exists())
        return rawio.OpenEphysBinaryRawIO(str(folder.resolve()))

    def runs(self, segment: int, stream: int) -> Iterator[tuple[int, int, int]]:
        """The GUI notes lost samples only in the sample numbers beside the data, which neo passes over."""
        length, file = self.length(segment, stream), self.data_file(segment, stream)
        assert file
        for name in ("sample_numbers.npy", "timestamps.npy"):
            numbers = timing.mapped_npy(file.with_name(name))
            if numbers is not None and numbers.dtype.kind in "iu" and len(numbers):
                return timing.runs(numbers[:length], 1, length)
        return iter([(0, 0, length)])


class SpikeGlx(NeoFile):
    description = "SpikeGLX"

    def open(self) -> Any:
        return rawio.SpikeGLXRawIO(str((self.path if self.path.is_dir() else self.path.parent).resolve()))

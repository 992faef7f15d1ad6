"""Acquisition systems' own files, through neo."""

import io
import logging
import mmap
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from neo import rawio
from neo.rawio import intanrawio, openephysbinaryrawio, spikeglxrawio

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import timing
from spikeband_clients.recordings.choices import Choices, hand_is_among, one_of
from spikeband_clients.recordings.columns import Columns, electrodes, tracks_of, unit_sizes
from spikeband_clients.recordings.recording import Reader, Recording, Stretch, truncated

_NOT_NEURAL = re.compile(
    r"sync|aux|adc|analog|digital|supply|temperature|stim|nidq|obx|\.lf$|-lfp$|\bdc amp", re.IGNORECASE
)


class NeoFile:
    """One recording. A format's subclass opens it, and mends what neo does not know about that format."""

    description = ""
    default_unit = ""
    scale_hint = ""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        logging.getLogger("neo").setLevel(logging.ERROR)
        try:
            with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()), _whole_records():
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
        holders = [each for each in range(len(self.streams)) if hand_is_among(self.channels(each)["name"], choices)]
        if holders and stream not in holders:
            analog = self.columns(holders[0], origin_s)
        tracks = tracks_of(columns, choices, analog=analog)
        left_out = columns.left_out(replace(choices, hand=()) if analog else choices)
        details = {"stream": self.streams[stream], "left_out": left_out}
        return Recording(self.description, [tracks], warnings=list(dict.fromkeys(self.warnings)), details=details)

    def contents(self) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "channels": len(self.channels(stream)),
                "rate_hz": float(self.reader.get_signal_sampling_rate(stream)),
                "unit": ", ".join(sorted({unit or "none" for unit in self.units(stream)})),
            }
            for stream, name in enumerate(self.streams)
        ]

    def channels(self, stream: int) -> np.ndarray:
        header = self.reader.header
        return header["signal_channels"][
            header["signal_channels"]["stream_id"] == header["signal_streams"]["id"][stream]
        ]

    def units(self, stream: int) -> list[str]:
        return [str(unit) or self.default_unit for unit in self.channels(stream)["units"]]

    def columns(self, stream: int, origin_s: float) -> Columns:
        channels, rate_hz = self.channels(stream), float(self.reader.get_signal_sampling_rate(stream))
        unit = unit_sizes(self.units(stream))
        stretches: list[Stretch] = []
        for segment in self.segments(stream):
            first = round((self.reader.get_signal_t_start(0, segment, stream) - origin_s) * rate_hz)
            # A segment whose clock was reset follows the one before, after a gap of one sample.
            if stretches and first < (end := stretches[-1].first_sample + stretches[-1].length):
                first = end + 1
            read = self.rows(segment, stream)
            stretches += [Stretch(first + at, row, length, read) for at, row, length in self.runs(segment, stream)]
        names, dtype = [str(name) for name in channels["name"]], np.dtype(channels["dtype"][0]).name
        gain, offset = channels["gain"] * unit, channels["offset"] * unit
        return Columns(rate_hz, dtype, names, gain, stretches, offset, electrodes(names, unit), self.scale_hint)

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
            file.stat().st_size - buffer["file_offset"], buffer["shape"][1] * np.dtype(buffer["dtype"]).itemsize
        )
        if rows < stated or spare:
            self.warnings.append(truncated(file, min(rows, stated)))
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


def _whole_shape(filename: str, dtype: Any, num_channels: int, offset: int = 0) -> tuple[int, int]:
    return (Path(filename).stat().st_size - offset) // (np.dtype(dtype).itemsize * num_channels), num_channels


class _NumpyOfWholeRecords:
    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def memmap(self, filename: str, dtype: Any, offset: int = 0, shape: Any = None, **options: Any) -> np.ndarray:
        shape = shape or _whole_shape(filename, dtype, 1, offset)[:1]
        return np.memmap(filename, dtype=dtype, offset=offset, shape=shape, **options)


@contextmanager
def _whole_records() -> Iterator[None]:
    """neo refuses a file that ends within a record, and has no option for it. Here it rounds down instead."""
    with ExitStack() as stack:
        for module, name, lenient in (
            (openephysbinaryrawio, "get_memmap_shape", _whole_shape),
            (spikeglxrawio, "get_memmap_shape", _whole_shape),
            (intanrawio, "np", _NumpyOfWholeRecords()),
        ):
            stack.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, lenient)
        yield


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

    def length(self, segment: int, stream: int) -> int:
        """A file cut at the end of a sample shows only against the size in its .meta."""
        length, file = super().length(segment, stream), self.data_file(segment, stream)
        assert file
        stated = spikeglxrawio.read_meta_file(file.with_suffix(".meta")).get("fileSizeBytes", 0)
        if file.stat().st_size < int(stated):
            self.warnings.append(truncated(file, length))
        return length

    def open(self) -> Any:
        return rawio.SpikeGLXRawIO(str((self.path if self.path.is_dir() else self.path.parent).resolve()))

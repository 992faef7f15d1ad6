"""The formats that we have no reader for, through the public interface of neo's raw readers."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from neo import rawio

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import steps
from spikeband_clients.recordings.choices import abridged
from spikeband_clients.recordings.columns import Columns, electrodes, unit_sizes
from spikeband_clients.recordings.known import NEO_FORMATS, neo_files
from spikeband_clients.recordings.recording import Stretch, end_to_end
from spikeband_clients.recordings.signals.parts import Part, Streams

# neo refuses a Neuralynx file with gaps unless it is told from what size on they count.
_OPTIONS = {"Neuralynx": {"gap_tolerance_ms": 0.02}}


class ThroughNeo(Streams):
    clock = "the start of each of neo's segments"

    def find(self) -> dict[str, list[Callable[[], Part]]]:
        files = neo_files(self.path)
        name, reader_name = NEO_FORMATS[files[0].suffix.lower()]
        self.description, reader = f"{name}, through neo", getattr(rawio, f"{reader_name}RawIO")
        # Where each channel has its own file, the recording is their folder.
        sources = sorted({each.parent if reader.rawmode == "one-dir" else each for each in files})
        if len(sources) > 1:
            names = abridged([str(each.relative_to(self.path)) for each in sources])
            raise SpikebandError(f"{self.path} holds several recordings; name one of {names}")
        self._source: Path = sources[0]
        with self._asking_neo():
            self._neo = reader(str(self._source), **_OPTIONS.get(reader_name, {}))
            self._neo.parse_header()
        if self._neo.block_count() > 1:
            self.warnings.append(f"{self._source} holds {self._neo.block_count()} recordings; the first is read")
        self._names = [str(each) for each in self._neo.header["signal_streams"]["name"]]
        if len(set(self._names)) < len(self._names):
            self._names = [f"{each} {index}" for index, each in enumerate(self._names)]
        return {each: [partial(self._part, index)] for index, each in enumerate(self._names)}

    def likely(self) -> list[str]:
        """The fastest, and of those the widest."""
        sizes = [
            (self._neo.get_signal_sampling_rate(index), self._neo.signal_channels_count(index))
            for index in range(len(self._names))
        ]
        return [name for name, size in zip(self._names, sizes, strict=True) if size == max(sizes)]

    def _part(self, stream: int) -> Part:
        neo, rate_hz = self._neo, float(self._neo.get_signal_sampling_rate(stream))
        channels = neo.header["signal_channels"]
        channels = channels[channels["stream_id"] == neo.header["signal_streams"]["id"][stream]]
        segments = range(neo.segment_count(0))
        starts_s = [float(neo.get_signal_t_start(0, each, stream)) for each in segments]
        lengths = [int(neo.get_signal_size(0, each, stream)) for each in segments]
        found, row, end_s = [], 0, 0.0
        for start_s, length in zip(starts_s, lengths, strict=True):
            if length:
                found.append(steps.Step(row, (start_s - end_s) * rate_hz))
                row, end_s = row + length, start_s + length / rate_hz
        runs = steps.settled(found, row, steps.saying(self._source, self.warnings))
        read = end_to_end([(lengths[each], partial(self._read, stream, each)) for each in segments])
        names, unit = channels["name"].tolist(), unit_sizes(channels["units"])
        columns = Columns(rate_hz, str(channels["dtype"][0]), names, channels["gain"] * unit)
        columns.stretches = [Stretch(*run, read) for run in runs]
        columns.offset_uv, columns.is_neural = channels["offset"] * unit, electrodes(names, unit)
        return Part(self._source, columns, starts_s[0])

    def _read(self, stream: int, segment: int, start: int, stop: int) -> Any:
        with self._asking_neo():
            return self._neo.get_analogsignal_chunk(0, segment, start, stop, stream)

    @contextmanager
    def _asking_neo(self) -> Iterator[None]:
        """Its readers raise errors of any type, and log what they patch over, such as gaps filled with zeros."""
        log, logger = BufferingHandler(1000), logging.getLogger("neo")
        log.setLevel(logging.WARNING)
        handlers, logger.handlers = logger.handlers, [log]
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                yield
        except PermissionError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            raise SpikebandError(f"cannot read {self._source} as {self.description}: {reason}") from None
        finally:
            logger.handlers = handlers
        said = [each.getMessage() for each in log.buffer]
        said += [str(each.message) for each in caught if each.category is UserWarning]
        self.warnings += [f"neo says of {self._source}: {each}" for each in said]

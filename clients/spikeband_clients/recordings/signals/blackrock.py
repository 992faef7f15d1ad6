"""Blackrock NSx files, versions 2.1 to 3.0, and Ripple's NFx, which has floats in the same layout.

The layouts are neo's. Its reader is not used, because it holds every PTP time stamp in memory, hides short
gaps, drops the last sample of a 2.1 file and fails on a truncated one.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from neo.rawio.blackrockrawio import NSX_BASIC_HEADER_TYPES, NSX_DATA_HEADER_TYPES, NSX_EXT_HEADER_TYPES

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import agreement, steps, timing
from spikeband_clients.recordings.choices import Choices, one_of
from spikeband_clients.recordings.columns import Columns, electrodes, unit_sizes
from spikeband_clients.recordings.folders import NSX, found
from spikeband_clients.recordings.recording import (
    PIECE_BYTES,
    Reader,
    Recording,
    Stretch,
    end_to_end,
    rows_in,
    truncated,
)
from spikeband_clients.recordings.signals.parts import Part, Streams

BASE_RATE_HZ = 30_000
FLOATS = np.dtype("<f4")
FRONT_END_CHANNELS = 128  # on the processors that wrote version 2.1; higher ids are analog inputs


class Blackrock(Streams):
    """One NSx file, or the files of a folder or beside a .nev."""

    description = "Blackrock NSx"
    clock = "the packets' time stamps"

    def find(self) -> dict[str, list[Callable[[], Part]]]:
        path = self.path
        files = [
            each
            for each in found(path if path.is_dir() else path.parent, NSX)
            if path.is_dir() or each.stem == path.stem
        ]
        if not files:
            raise SpikebandError(f"{path} holds only events, and no NSx file with samples lies beside it")
        return {file.name: [partial(self._part, file)] for file in files}

    def likely(self) -> list[str]:
        return [name for name in self.streams if name == self.path.name] or [
            name for name in self.streams if name[-1] in "56"
        ]

    def recording(self, choices: Choices) -> Recording:
        name = one_of(list(self.streams), choices.stream, self.likely() or list(self.streams), "file", "--stream")
        # Only a file of the same recording may hold the hand.
        self.streams = {each: parts for each, parts in self.streams.items() if Path(each).stem == Path(name).stem}
        recording = super().recording(replace(choices, stream=name))
        file = Nsx((self.path if self.path.is_dir() else self.path.parent) / name)
        recording.description = f"{'Ripple NFx' if file.dtype == FLOATS else self.description} {file.version}"
        return recording

    def _part(self, path: Path) -> Part:
        columns = (file := Nsx(path)).columns()
        self.warnings += file.warnings
        return Part(path, columns, file.first_stamp / file.clock_hz)


class _Packet(NamedTuple):
    """Or, with PTP, a series of packets of one sample."""

    length: int
    read: Reader
    times: Reader  # in seconds from the file's first stamp
    is_each_stamped: bool = False


class Nsx:
    def __init__(self, path: Path) -> None:
        self.path, self.size = path, path.stat().st_size
        self.warnings: list[str] = []
        start = self._records("u1", 0, 10).tobytes()
        self.version = "2.1" if start[:8] == b"NEURALSG" else f"{start[8]}.{start[9]}"
        if (
            start[:8] not in (b"NEURALSG", b"NEURALCD", b"BRSMPGRP", b"NEUCDFLT")
            or self.version not in NSX_BASIC_HEADER_TYPES
        ):
            raise SpikebandError(f"{path} is not a Blackrock NSx file of version 2.1 to 3.0")
        header = self._records(NSX_BASIC_HEADER_TYPES[self.version], 0, 1)[0]
        self.channels = self._records(NSX_EXT_HEADER_TYPES[self.version], header.nbytes, int(header["channel_count"]))
        self.offset = header.nbytes + self.channels.nbytes
        self.clock_hz = BASE_RATE_HZ if self.version == "2.1" else int(header["timestamp_resolution"])
        if not (len(self.channels) and header["period"] and self.clock_hz):
            raise SpikebandError(f"{path} is damaged: its header states no channels or no rate")
        self.dtype = FLOATS if start[:8] == b"NEUCDFLT" else np.dtype("<i2")
        self.rate_hz, self.row_bytes = BASE_RATE_HZ / int(header["period"]), self.dtype.itemsize * len(self.channels)
        self.packet = np.dtype(NSX_DATA_HEADER_TYPES[self.version] or NSX_DATA_HEADER_TYPES["2.2"])
        if self.version == "2.1":
            ids = self.channels["electrode_id"].tolist()
            self.names = [f"chan{id}" if id <= FRONT_END_CHANNELS else f"ainp{id - FRONT_END_CHANNELS}" for id in ids]
            self.units = [""] * len(ids)
        else:
            self._compare_header_size(int(header["bytes_in_headers"]))
            self.names, self.units = (_texts(self.channels[key]) for key in ("electrode_label", "units"))
        first = self._packet_at(self.offset)
        self.first_stamp = int(first["timestamp"]) if first is not None and self.version != "2.1" else 0

    def _compare_header_size(self, stated: int) -> None:
        """The channel count implies a size too. The samples start where a packet does."""
        if stated == self.offset:
            return
        implied = f"its {len(self.channels)} channels take {self.offset:,}"
        self.warnings.append(f"{self.path} states a header of {stated:,} bytes, but {implied}")
        first = self._packet_at(stated)
        if first is not None and first["header_flag"] == 1:
            self.offset = stated

    def columns(self) -> Columns:
        read = end_to_end([(each.length, each.read) for each in self._packets])
        stretches, unit = [Stretch(*run, read) for run in self.runs], unit_sizes(self.units)
        if self.version == "2.1":
            return Columns(self.rate_hz, "int16", self.names, unit, stretches, scale_hint="usually 0.25")
        low, high, least, most = (
            self.channels[f"{end}_val"].astype(float)
            for end in ("min_digital", "max_digital", "min_analog", "max_analog")
        )
        span = np.where(high == low, np.nan, high - low)
        gain, offset = (most - least) / span * unit, (least * high - most * low) / span * unit
        if self.dtype == FLOATS:  # they are in the channel's unit already
            gain, offset = unit, 0 * unit
        is_analog = (self.channels["electrode_id"] > FRONT_END_CHANNELS) & (unit != 1) & (unit == 1).any()
        is_neural = electrodes(self.names, unit) & ~is_analog
        return Columns(self.rate_hz, self.dtype.name, self.names, gain, stretches, offset, is_neural)

    @cached_property
    def times(self) -> timing.Lazy:
        """Of each sample, in seconds from the first stamp."""
        pieces = [(each.length, each.times) for each in self._packets]
        return timing.Lazy(sum(length for length, _ in pieces), end_to_end(pieces))

    @cached_property
    def runs(self) -> list[steps.Run]:
        say, period = steps.saying(self.path, self.warnings), 1 / self.rate_hz
        found, row, last_s = [], 0, 0.0
        for packet in self._packets:
            times = timing.Lazy(packet.length, packet.times)
            found.append(steps.Step(row, (times[:1][0] - last_s) / period - 1))
            if packet.is_each_stamped:
                agreement.check_period(self.path, times, period)
                found += [each._replace(row=row + each.row) for each in timing.lasting_steps(times, period, say)]
            row, last_s = row + packet.length, times[-1:][0]
        return steps.settled(found, row, say)

    @cached_property
    def _packets(self) -> list[_Packet]:
        """Those that hold samples."""
        if self.version != "2.1":
            return [each for each in self._walk() if each.length]
        # Some writers put a later version's packet header before the samples.
        first, rest = self._packet_at(self.offset), self.size - self.offset - self.packet.itemsize
        is_packed = first is not None and first["header_flag"] == 1 and rest == _count(first) * self.row_bytes
        offset = self.offset + is_packed * self.packet.itemsize
        count, read = rows_in(self.path, (self.dtype, (len(self.names),)), self.warnings, offset)
        return [_Packet(count, read, self._counting(0))] if count else []

    def _walk(self) -> Iterator[_Packet]:
        """A packet spans the time between two pauses. With PTP, each sample is a packet with its own time stamp."""
        offset, total, is_whole = self.offset, 0, True
        while is_whole and (packet := self._packet_at(offset)) is not None:
            if packet["header_flag"] != 1:
                self.warnings.append(f"{self.path} is damaged at byte {offset:,}; reading its {total:,} samples before")
                return
            if (singles := self._singles(offset)) > 1:
                yield self._stamped_samples(offset, singles)
                offset, total = offset + singles * self._single.itemsize, total + singles
                continue
            count, offset = _count(packet), offset + self.packet.itemsize
            room, following = (self.size - offset) // self.row_bytes, self._packet_at(offset)
            # The count is written last, so it is still 0 if the recording program was killed.
            if count > room or (count == 0 and following is not None and following["header_flag"] != 1):
                count, is_whole = room, False
            yield _Packet(count, self._reader(offset), self._counting(int(packet["timestamp"])))
            offset, total = offset + count * self.row_bytes, total + count
        if not is_whole or offset < self.size:
            self.warnings.append(truncated(self.path, total))

    def _counting(self, stamp: int) -> Reader:
        start_s = (stamp - self.first_stamp) / self.clock_hz
        return lambda start, stop: start_s + np.arange(start, stop) / self.rate_hz

    def _singles(self, offset: int) -> int:
        """How many whole packets of one sample follow one another from here."""
        most, count, step = (self.size - offset) // self._single.itemsize, 0, 1
        while count < most:
            packets = self._records(self._single, offset + count * self._single.itemsize, min(step, most - count))[
                "packet"
            ]
            if len(odd := np.flatnonzero((packets["nb_data_points"] != 1) | (packets["header_flag"] != 1))):
                return count + int(odd[0])
            count, step = count + len(packets), min(8 * step, 1 + PIECE_BYTES // self._single.itemsize)
        return count

    @cached_property
    def _single(self) -> np.dtype:
        return np.dtype([("packet", self.packet), ("samples", self.dtype, (len(self.names),))])

    def _stamped_samples(self, offset: int, count: int) -> _Packet:
        step = max(1, PIECE_BYTES // self._single.itemsize)

        def records(start: int, stop: int) -> np.ndarray:
            return self._records(self._single, offset + start * self._single.itemsize, stop - start)

        def times(start: int, stop: int) -> np.ndarray:
            pieces = (records(row, min(row + step, stop)) for row in range(start, stop, step))
            stamps = np.concatenate([each["packet"]["timestamp"].astype(np.int64) for each in pieces])
            return (stamps - self.first_stamp) / self.clock_hz

        return _Packet(count, lambda start, stop: records(start, stop)["samples"], times, is_each_stamped=True)

    def _reader(self, offset: int) -> Reader:
        row = np.dtype((self.dtype, (len(self.names),)))
        return lambda start, stop: self._records(row, offset + start * self.row_bytes, stop - start)

    def _packet_at(self, offset: int) -> Any:
        return self._records(self.packet, offset, 1)[0] if offset + self.packet.itemsize <= self.size else None

    def _records(self, dtype: Any, offset: int, count: int) -> np.ndarray:
        if offset + count * np.dtype(dtype).itemsize > self.size:
            raise SpikebandError(f"{self.path} ends within its header: it is truncated, or is no NSx file")
        return np.fromfile(self.path, np.dtype(dtype), count, offset=offset)


def _count(packet: Any) -> int:
    return int(packet["nb_data_points"])


def _texts(fields: np.ndarray) -> list[str]:
    """What follows a field's first NUL is left-over memory."""
    return [field.partition(b"\0")[0].decode("latin-1").removeprefix("Â").strip() for field in fields]

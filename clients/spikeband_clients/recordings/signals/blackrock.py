"""Blackrock NSx files, versions 2.1 to 3.0.

The layouts are neo's. Its reader is not used, because it holds every PTP time stamp in memory, hides short
gaps, drops the last sample of a 2.1 file and fails on a truncated one.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from neo.rawio.blackrockrawio import NSX_BASIC_HEADER_TYPES, NSX_DATA_HEADER_TYPES, NSX_EXT_HEADER_TYPES

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import timing
from spikeband_clients.recordings.choices import Choices, hand_is_among, one_of
from spikeband_clients.recordings.columns import Columns, electrodes, tracks_of, unit_sizes
from spikeband_clients.recordings.recording import PIECE_BYTES, Reader, Recording, Stretch, truncated

BASE_RATE_HZ = 30_000
FRONT_END_CHANNELS = 128  # on the processors that wrote version 2.1; higher ids are analog inputs


class Blackrock:
    """One NSx file, or the files of a folder or beside a .nev."""

    def __init__(self, path: Path) -> None:
        self.path = path
        files = sorted((path if path.is_dir() else path.parent).glob("*.[nN][sS][1-9]"))
        self.files = {file.name: file for file in files if path.is_dir() or file.stem == path.stem}
        if not self.files:
            raise SpikebandError(f"{path} holds only events, and no NSx file with samples lies beside it")

    def contents(self) -> list[dict[str, Any]]:
        files = [_Nsx(self.path)] if self.path.name in self.files else map(_Nsx, self.files.values())
        return [
            {
                "name": file.path.name,
                "channels": len(file.names),
                "rate_hz": file.rate_hz,
                "unit": ", ".join(sorted({unit or "none" for unit in file.units})),
            }
            for file in files
        ]

    def recording(self, choices: Choices) -> Recording:
        names = list(self.files)
        likely = [name for name in names if name == self.path.name] or [name for name in names if name[-1] in "56"]
        file = _Nsx(self.files[one_of(names, choices.stream, likely or names, "file", "--stream")])
        columns, analog = file.columns(file.first_s), None
        if choices.hand and not hand_is_among(file.names, choices):
            others = (_Nsx(each) for each in self.files.values() if each.stem == file.path.stem)
            if holder := next((each for each in others if hand_is_among(each.names, choices)), None):
                analog = holder.columns(file.first_s)
                file.warnings += holder.warnings
        tracks = tracks_of(columns, choices, analog=analog)
        left_out = columns.left_out(replace(choices, hand=()) if analog else choices)
        details = {"stream": file.path.name, "left_out": left_out}
        return Recording(f"Blackrock NSx {file.version}", [tracks], warnings=file.warnings, details=details)


class _Nsx:
    def __init__(self, path: Path) -> None:
        self.path, self.size = path, path.stat().st_size
        self.warnings: list[str] = []
        start = self._records("u1", 0, 10).tobytes()
        self.version = "2.1" if start[:8] == b"NEURALSG" else f"{start[8]}.{start[9]}"
        if start[:8] not in (b"NEURALSG", b"NEURALCD", b"BRSMPGRP") or self.version not in NSX_BASIC_HEADER_TYPES:
            raise SpikebandError(f"{path} is not a Blackrock NSx file of version 2.1 to 3.0")
        header = self._records(NSX_BASIC_HEADER_TYPES[self.version], 0, 1)[0]
        self.channels = self._records(NSX_EXT_HEADER_TYPES[self.version], header.nbytes, int(header["channel_count"]))
        self.offset = header.nbytes + self.channels.nbytes
        self.clock_hz = BASE_RATE_HZ if self.version == "2.1" else int(header["timestamp_resolution"])
        if not (len(self.channels) and header["period"] and self.clock_hz):
            raise SpikebandError(f"{path} is damaged: its header states no channels or no rate")
        self.rate_hz, self.row_bytes = BASE_RATE_HZ / int(header["period"]), 2 * len(self.channels)
        self.packet = np.dtype(NSX_DATA_HEADER_TYPES[self.version] or NSX_DATA_HEADER_TYPES["2.2"])
        if self.version == "2.1":
            ids = self.channels["electrode_id"].tolist()
            self.names = [f"chan{id}" if id <= FRONT_END_CHANNELS else f"ainp{id - FRONT_END_CHANNELS}" for id in ids]
            self.units = [""] * len(ids)
        else:
            self.offset = int(header["bytes_in_headers"])
            self.names, self.units = (_texts(self.channels[key]) for key in ("electrode_label", "units"))
        first = self._packet_at(self.offset)
        self.first_stamp = int(first["timestamp"]) if first is not None and self.version != "2.1" else 0
        self.first_s = self.first_stamp / self.clock_hz

    def columns(self, origin_s: float) -> Columns:
        shift = round((self.first_s - origin_s) * self.rate_hz)
        stretches = [each._replace(first_sample=each.first_sample + shift) for each in self._stretches()]
        unit = unit_sizes(self.units)
        if self.version == "2.1":
            return Columns(self.rate_hz, "int16", self.names, unit, stretches, scale_hint="usually 0.25")
        low, high, least, most = (
            self.channels[f"{end}_val"].astype(float)
            for end in ("min_digital", "max_digital", "min_analog", "max_analog")
        )
        span = np.where(high == low, np.nan, high - low)
        gain, offset = (most - least) / span * unit, (least * high - most * low) / span * unit
        is_analog = (self.channels["electrode_id"] > FRONT_END_CHANNELS) & (unit != 1) & (unit == 1).any()
        is_neural = electrodes(self.names, unit) & ~is_analog
        return Columns(self.rate_hz, "int16", self.names, gain, stretches, offset, is_neural)

    def _stretches(self) -> list[Stretch]:
        first, stride = self._packet_at(self.offset), self.packet.itemsize + self.row_bytes
        if self.version == "2.1":
            # Some writers put a later version's packet header before the samples.
            rest = self.size - self.offset - self.packet.itemsize
            is_packed = first is not None and first["header_flag"] == 1 and rest == _count(first) * self.row_bytes
            offset = self.offset + is_packed * self.packet.itemsize
            return [Stretch(0, 0, self._whole(offset, self.row_bytes), self._reader(offset))]
        second = self._packet_at(self.offset + stride)
        if first is not None and second is not None and _count(first) == _count(second) == 1:
            return self._stamped_samples()
        return list(self._packets())

    def _packets(self) -> Iterator[Stretch]:
        """One packet for each span between pauses."""
        offset, end, total, stamp, count = self.offset, 0, 0, self.first_stamp, 0
        is_whole = True
        while (packet := self._packet_at(offset)) is not None:
            if packet["header_flag"] != 1:
                self.warnings.append(f"{self.path} is damaged at byte {offset:,}; reading its {total:,} samples before")
                return
            lost = round((int(packet["timestamp"]) - stamp) * self.rate_hz / self.clock_hz - count)
            stamp, count, offset = int(packet["timestamp"]), _count(packet), offset + self.packet.itemsize
            room, following = (self.size - offset) // self.row_bytes, self._packet_at(offset)
            # The count is written last, so it is still 0 if the recording program was killed.
            if count > room or (count == 0 and following is not None and following["header_flag"] != 1):
                count, is_whole = room, False
            # After a reset of the clock the pause's length is unknown, and becomes a gap of one sample.
            first = end + (lost if lost >= 0 else lost < -1)
            yield Stretch(first, 0, count, self._reader(offset))
            offset, end, total = offset + count * self.row_bytes, first + count, total + count
            if not is_whole:
                break
        if not is_whole or offset < self.size:
            self.warnings.append(truncated(self.path, total))

    def _stamped_samples(self) -> list[Stretch]:
        """With PTP, each sample is a packet with its own time stamp."""
        record = np.dtype([("packet", self.packet), ("samples", "<i2", (len(self.names),))])
        step = max(1, PIECE_BYTES // record.itemsize)

        def records(start: int, stop: int) -> np.ndarray:
            return self._records(record, self.offset + start * record.itemsize, stop - start)

        def stamps(start: int, stop: int) -> np.ndarray:
            pieces = [records(row, min(row + step, stop))["packet"].copy() for row in range(start, stop, step)]
            packets = np.concatenate(pieces)
            if len(odd := np.flatnonzero(packets["nb_data_points"] != 1)):
                raise SpikebandError(f"{self.path} is damaged at sample {start + odd[0]:,}")
            return packets["timestamp"]

        def samples(start: int, stop: int) -> np.ndarray:
            return records(start, stop)["samples"]

        runs = timing.runs(timing.Lazy(self._whole(self.offset, record.itemsize), stamps), self.clock_hz / self.rate_hz)
        return [Stretch(*run, samples) for run in runs]

    def _whole(self, offset: int, row_bytes: int) -> int:
        rows, spare = divmod(self.size - offset, row_bytes)
        if spare:
            self.warnings.append(truncated(self.path, rows))
        return rows

    def _reader(self, offset: int) -> Reader:
        row = np.dtype(("<i2", (len(self.names),)))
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

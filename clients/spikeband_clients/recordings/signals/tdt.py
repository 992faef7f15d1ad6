"""Tucker-Davis Technologies: a block with its .tsq index, or a streamer's .sev files alone.

The index's layout is neo's. Its reader holds the whole index, needs files that hold no samples, and reads no lone .sev.
"""

import re
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from neo.rawio.tdtrawio import EVTYPE_MASK, EVTYPE_STREAM, data_formats_map, tsq_dtype

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import agreement, steps, timing
from spikeband_clients.recordings.choices import abridged
from spikeband_clients.recordings.columns import Columns
from spikeband_clients.recordings.folders import DEPTH, found
from spikeband_clients.recordings.recording import Reader, Stretch, end_to_end, rows_in, truncated
from spikeband_clients.recordings.signals.parts import Part, Streams, side_by_side

_SEV_NAME = re.compile(r"(?:.*_)?(?P<store>[^_]+)_ch(?P<channel>\d+)(?:-(?P<hour>\d+)h)?", re.IGNORECASE)
_SEV_HEADER = struct.Struct("<Q3sB4s4H2BH12x")
HINT = "1e6 for a store of floats in volts"
EVENTS = 1 << 14  # of the index at a time
HEADER_WORDS = 10
IN_SEV_FILES = 0x10  # a flag in an event's type. Its offset is then none in the .tev


class Tdt(Streams):
    description = "TDT"
    clock = "the index's time stamps; without an index, one unbroken run"

    def find(self) -> dict[str, list[Callable[[], Part]]]:
        depth, folder = (DEPTH, self.path) if self.path.is_dir() else (0, self.path.parent)
        indexes, files = found(folder, "*.tsq", depth), found(folder, "*.sev", depth)
        indexes = [each for each in indexes if each.stem == self.path.stem] or indexes
        if len(blocks := sorted({*map(str, indexes)} or {str(each.parent) for each in files})) > 1:
            raise SpikebandError(f"{folder} holds several TDT blocks; name one of {abridged(blocks)}")
        self._stores = _stores(indexes[0]) if indexes else {}
        self._sev: dict[str, dict[int, dict[int, Path]]] = {}  # by store, hour and channel
        for file in files:
            if match := _SEV_NAME.fullmatch(file.stem):
                by_channel = self._sev.setdefault(match["store"], {}).setdefault(int(match["hour"] or 0), {})
                if by_channel.setdefault(int(match["channel"]), file) != file:
                    raise SpikebandError(f"{file} and {by_channel[int(match['channel'])]} are the same channel")
        by_store = {name: partial(self._from_tev, name) for name in self._stores}
        return {
            name: [each]
            for name, each in (by_store | {name: partial(self._from_sev, name) for name in self._sev}).items()
        }

    def likely(self) -> list[str]:
        named = _SEV_NAME.fullmatch(self.path.stem)
        return [named["store"]] if named and named["store"] in self.streams else list(self.streams)

    def _from_tev(self, name: str) -> Part:
        store = self._stores[name]
        if store.is_in_sev_files:
            raise SpikebandError(f"the samples of {name} are in .sev files, which are missing beside {store.index}")
        if not (data := store.index.with_suffix(".tev")).exists():
            raise SpikebandError(f"{data} is missing, and with it the samples of {name}")
        if (chunks := store.whole_chunks(data.stat().st_size)) < store.counts[-1].max():
            self.warnings.append(truncated(data, chunks * store.points))
        store.check_channels(chunks)
        runs = store.runs(chunks * store.points, self.warnings)
        stretches = [Stretch(*run, partial(store.read, data)) for run in runs]
        return Part(data, _columns(name, store.rate_hz, store.dtype, store.channels, stretches), store.start_s)

    def _from_sev(self, name: str) -> Part:
        hours, store = self._sev[name], self._stores.get(name)
        first = next(iter(hours[min(hours)].values()))
        rate_hz, dtype, count, _ = self._sev_format(name, first)
        if sorted(hours) != list(range(min(hours), max(hours) + 1)):
            raise SpikebandError(f"{first.parent} lacks an hour of {name}, and .sev files do not say when they began")
        numbers = range(1, 1 + max(count, *(max(each) for each in hours.values())))
        absent = {
            number - 1: f"the .sev file of channel {number}"
            for number in numbers
            for each in hours.values()
            if number not in each
        }
        stretches, total = [], 0
        for hour in sorted(hours):
            opened = {number: rows_in(file, dtype, [], _SEV_HEADER.size) for number, file in hours[hour].items()}
            lengths = {hours[hour][number]: rows for number, (rows, _) in opened.items()}
            read = side_by_side([opened[each][1] if each in opened else None for each in numbers], dtype)
            stretches.append(Stretch(total, 0, agreement.shortest(first.parent, lengths, self.warnings), read))
            total += max(lengths.values())  # so that the next hour keeps its time
        if min(hours):
            self.warnings.append(f"{first.parent} lacks the hours of {name} before hour {min(hours)}")
        elif store and total == sum(each.length for each in stretches):
            indexed = int(store.counts[-1].max()) * store.points
            if abs(total - indexed) >= store.points:
                agreement.compare_lengths(f"{name} in {first.parent}", total, indexed, self.warnings)
            read = end_to_end([(each.length, each.read) for each in stretches])
            stretches = [Stretch(*run, read) for run in store.runs(total, self.warnings)]
        if any(b"gap" in each.read_bytes().lower() for each in found(first.parent, f"{name}*_log.txt")):
            self.warnings.append(f"the streamer's log in {first.parent} tells of a gap, which the samples do not show")
        columns = _columns(name, rate_hz, dtype, len(numbers), stretches)
        columns.absent = absent
        return Part(first, columns, store.start_s if store else 0.0)

    def _sev_format(self, name: str, first: Path) -> "_SevFormat":
        """Each file states it, and so does the index."""
        store, format = self._stores.get(name), _sev_header(first)
        for file in (file for hour in self._sev[name].values() for file in hour.values()):
            own = _sev_header(file)
            if own and format and own[:2] != format[:2]:
                raise SpikebandError(f"{first} and {file} are not one recording: their rates or types of number differ")
            if own and own.size > file.stat().st_size:
                self.warnings.append(f"{file.parent} has .sev files of {name} that are shorter than their headers say")
        if format and store:
            agreement.compare_rates(name, {first.name: format.rate_hz, "the index": store.rate_hz}, self.warnings)
            return format._replace(channels=max(format.channels, store.channels))
        if store:
            return _SevFormat(store.rate_hz, store.dtype, store.channels)
        if not format:
            raise SpikebandError(
                f"{first} has an empty header, so its rate is unknown; copy the block's .tsq beside it"
            )
        return format


class _SevFormat(NamedTuple):
    rate_hz: float
    dtype: np.dtype
    channels: int
    size: int = 0  # of the file, in bytes


def _sev_header(path: Path) -> _SevFormat | None:
    """None if it is empty, as old streamers leave it."""
    with path.open("rb") as file:
        header = file.read(_SEV_HEADER.size).ljust(_SEV_HEADER.size, b"\0")
    size, mark, version, _, _, count, _, _, format, decimate, power = _SEV_HEADER.unpack(header)
    if mark.upper() != b"SEV" or not version:
        return None
    return _SevFormat(25e6 * 2.0 ** (power - 12) / decimate, np.dtype(data_formats_map[format & 7]), count, size)


def _columns(name: str, rate_hz: float, dtype: np.dtype, count: int, stretches: list[Stretch]) -> Columns:
    """The format has no units."""
    names = [f"{name} {number}" for number in range(1, count + 1)]
    return Columns(rate_hz, dtype.name, names, np.full(count, np.nan), stretches, scale_hint=HINT)


class _Store:
    """Its samples come in chunks, each with an event in the index. Only a count for each piece of that is kept."""

    def __init__(self, index: Path, pieces: int, read: Reader, first: np.void) -> None:
        self.index, self._pieces, self._read, self._name = index, pieces, read, first["evname"]
        self.dtype = np.dtype(data_formats_map[int(first["dataformat"])])
        self.is_in_sev_files = bool(first["evtype"] & IN_SEV_FILES)
        self.points = (int(first["size"]) - HEADER_WORDS) * 4 // self.dtype.itemsize
        self.rate_hz, self.start_s = float(first["frequency"]), float(first["timestamp"])
        self.channels = max(int(self._events(piece)["channel"].max(initial=0)) for piece in range(pieces))
        counts = [
            np.bincount(self._events(piece)["channel"], minlength=self.channels + 1)[1:] for piece in range(pieces)
        ]
        self.counts = np.cumsum([[0] * self.channels, *counts], axis=0)  # of each channel's chunks before each piece

    def whole_chunks(self, size: int) -> int:
        """How many every channel has within a data file of this size."""
        counts = np.zeros(self.channels + 1, int)
        for events in map(self._events, range(self._pieces)):
            counts += np.bincount(
                events["channel"][events["offset"] + self.points * self.dtype.itemsize <= size], minlength=len(counts)
            )
        return int(counts[1:].min())

    def check_channels(self, chunks: int) -> None:
        """An event that is missing from one channel would shift all its later samples."""
        if chunks and np.ptp(self._chunks(chunks - 1, chunks, self.channels)["timestamp"]) > self._chunk_s / 2:
            short = int(self.counts[-1].argmin()) + 1
            raise SpikebandError(f"{self.index} is damaged: it lacks events of channel {short} that the others have")

    def runs(self, rows: int, warnings: list[str]) -> list[steps.Run]:
        chunks, name = (
            min(int(self.counts[-1, 0]), rows // self.points),
            f"{self._name.decode('latin-1')} in {self.index}",
        )
        if not chunks:
            return [steps.Run(0, 0, rows)]
        stamps = timing.Lazy(chunks, lambda start, stop: self._chunks(start, stop, 1)["timestamp"][:, 0])
        agreement.check_period(name, stamps, self._chunk_s)
        return timing.chunked_runs(stamps, self.points, self.rate_hz, rows, steps.saying(name, warnings))

    @property
    def _chunk_s(self) -> float:
        return self.points / self.rate_hz

    def read(self, data: Path, start: int, stop: int) -> np.ndarray:
        offsets = self._chunks(start // self.points, -(-stop // self.points), self.channels)["offset"]
        chunks = np.empty((*offsets.shape, self.points), self.dtype)
        with data.open("rb", buffering=0) as file:
            for offset, chunk in zip(offsets.ravel().tolist(), chunks.reshape(-1, self.points), strict=True):
                file.seek(offset)
                file.readinto(chunk.data)
        return chunks.transpose(0, 2, 1).reshape(-1, self.channels)[start % self.points :][: stop - start]

    def _chunks(self, start: int, stop: int, channels: int) -> np.ndarray:
        """Their events, as (chunks, channels)."""
        first = int(np.searchsorted(self.counts[:, :channels].max(axis=1), start, "right")) - 1
        end = int(np.searchsorted(self.counts[:, :channels].min(axis=1), stop))
        events = np.concatenate([each[each["channel"] <= channels] for each in map(self._events, range(first, end))])
        skipped = start - self.counts[first]
        return np.column_stack(
            [events[events["channel"] == each + 1][skipped[each] :][: stop - start] for each in range(channels)]
        )

    def _events(self, piece: int) -> np.ndarray:
        events = _stream_events(self._read, piece)
        return events[events["evname"] == self._name]


def _stream_events(read: Reader, piece: int) -> np.ndarray:
    events = read(piece * EVENTS, (piece + 1) * EVENTS)
    return events[(events["evtype"] & EVTYPE_MASK == EVTYPE_STREAM) & (events["channel"] > 0)]


def _stores(index: Path) -> dict[str, _Store]:
    count, read = rows_in(index, tsq_dtype, [])
    pieces, firsts = -(-count // EVENTS), dict[bytes, np.void]()
    for events in (_stream_events(read, piece) for piece in range(pieces)):
        for name, row in zip(*np.unique(events["evname"], return_index=True), strict=True):
            firsts.setdefault(name, events[row].copy())
    return {name.decode("latin-1"): _Store(index, pieces, read, first) for name, first in firsts.items()}

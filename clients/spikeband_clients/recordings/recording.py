"""A recording of any format, as numbered stretches of samples that are read in pieces."""

import bisect
import dataclasses
import heapq
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikeband.features.bin_clock import exact
from spikeband.protocol import limits
from spikeband.protocol.wire import DTYPES, Block, StreamFormat
from spikeband.store.flat_binary import BlankedSpans
from spikeband.store.tables import Table

PIECE_BYTES = 2 * limits.MIB
Reader = Callable[[int, int], np.ndarray]


class Stretch(NamedTuple):
    """Samples with no gap among them: rows `row` onward of what `read(start, stop)` reads."""

    first_sample: int
    row: int
    length: int
    read: Reader


class Cue(NamedTuple):
    """A target, and when it was on show."""

    start_t: float
    stop_t: float
    target: list[float]


@dataclass(frozen=True)
class Track:
    """One stream of a recording."""

    format: StreamFormat
    stretches: Sequence[Stretch]
    stored_channels: int = 0  # how many the file reads for each row, if that is more than the stream has
    blanked: BlankedSpans | None = None

    @property
    def samples(self) -> int:
        return sum(stretch.length for stretch in self.stretches)

    def blocks(self, block_s: float) -> Iterator[Block]:
        dtype = DTYPES[self.format.dtype]
        most = max(1, PIECE_BYTES // (max(self.format.channels, self.stored_channels) * dtype.itemsize))
        rows = min(most, max(1, round(block_s * self.format.rate_hz)), limits.BINS_PER_BLOCK)
        piece_rows = most // rows * rows
        for first_sample, row, length, read in self.stretches:
            for done in range(0, length, piece_rows):
                piece = np.ascontiguousarray(read(row + done, row + min(done + piece_rows, length)), dtype)
                for start in range(0, len(piece), rows):
                    first, samples = first_sample + done + start, piece[start : start + rows]
                    blank = self.blanked.within(row + done + start, len(samples), first) if self.blanked else ()
                    yield Block(self.format, first, samples, blank=blank)

    def between(self, start_s: float, stop_s: float | None) -> "Track":
        low = math.ceil(exact(start_s) * exact(self.format.rate_hz))
        high = 2**64 if stop_s is None else math.ceil(exact(stop_s) * exact(self.format.rate_hz))
        return self.samples_between(low, high)

    def samples_between(self, low: int, high: int) -> "Track":
        stretches = []
        for first, row, length, read in self.stretches:
            if (start := max(first, low)) < (stop := min(first + length, high)):
                stretches.append(Stretch(start, row + start - first, stop - start, read))
        return dataclasses.replace(self, stretches=stretches)

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], **format: Any) -> "Track":
        """The same stretches with every piece changed, and with those fields of the format replaced."""

        def reading(read: Reader) -> Reader:
            return lambda start, stop: change(read(start, stop))

        stretches = [stretch._replace(read=reading(stretch.read)) for stretch in self.stretches]
        return dataclasses.replace(self, format=dataclasses.replace(self.format, **format), stretches=stretches)


def numbered(numbers: np.ndarray, read: Reader, first_row: int = 0) -> list[Stretch]:
    """The stretches of rows that have these sample numbers."""
    edges = [0, *(np.flatnonzero(np.diff(numbers) != 1) + 1).tolist(), len(numbers)]
    return [Stretch(int(numbers[a]), first_row + a, b - a, read) for a, b in pairwise(edges) if b > a]


def truncated(path: object, samples: int) -> str:
    return f"{path} is truncated; reading its {samples:,} whole samples"


@cache
def warn_once(message: str) -> None:
    """Where there is no recording to hold the warning."""
    print(f"warning: {message}", file=sys.stderr)


def rows_in(path: Path, dtype: Any, warnings: list[str], offset: int = 0) -> tuple[int, Reader]:
    """A file of equal records: how many are whole, and their reader. A memory map would count as memory in use."""
    record = np.dtype(dtype)
    rows, spare = divmod(max(0, path.stat().st_size - offset), record.itemsize)
    if spare:
        warnings.append(truncated(path, rows))
    return rows, lambda start, stop: np.fromfile(path, record, stop - start, offset=offset + start * record.itemsize)


def end_to_end(pieces: Sequence[tuple[int, Reader]]) -> Reader:
    """One reader for pieces of so many rows, each with its own."""
    edges = [0, *accumulate(length for length, _ in pieces)]

    def read(start: int, stop: int) -> np.ndarray:
        parts = [
            pieces[at][1](max(start, edges[at]) - edges[at], min(stop, edges[at + 1]) - edges[at])
            for at in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop))
            if pieces[at][0]
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    return read


def sliced(rows: Any) -> Reader:
    return lambda start, stop: rows[start:stop]


def hand_track(position: np.ndarray, rate_hz: float, numbers: np.ndarray) -> Track:
    return Track(
        StreamFormat("hand", "hand", rate_hz, position.shape[1], "float32"), numbered(numbers, sliced(position))
    )


def cues_of(target: np.ndarray, bin_s: float, numbers: np.ndarray) -> list[Cue]:
    """The runs of one target in (bins, fingers), where NaN is none."""
    edges = [0, *(np.flatnonzero((target[1:] != target[:-1]).any(axis=1)) + 1).tolist(), len(target)]
    runs = ((a, b) for a, b in pairwise(edges) if b > a and np.isfinite(target[a]).all())
    return [Cue(int(numbers[a]) * bin_s, int(numbers[b - 1] + 1) * bin_s, target[a].tolist()) for a, b in runs]


@dataclass
class Recording:
    description: str  # its format, in words
    epochs: list[list[Track]]  # the streams of each run of the source; a file has one run
    cues: Sequence[Cue] = ()
    target_radius: float = Table.target_radius
    table: Callable[[], Table] | None = None  # for a file that holds features
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # what else `inspect` shows
    is_bounded: bool | None = None  # whether the positions are fingers, if the file or the user says
    clock: Callable[[np.ndarray], np.ndarray] | None = None  # from the file's own times to those of the sample numbers

    def neural(self) -> list[Track]:
        return [track for tracks in self.epochs for track in tracks if track.format.kind != "hand"]

    @property
    def samples(self) -> int:
        return sum(track.samples for track in self.neural())

    def blocks(self, block_s: float) -> Iterator[Block]:
        """Every stream's blocks in the order of `due_s`."""
        for tracks in self.epochs:
            yield from heapq.merge(*(_ended(track).blocks(block_s) for track in tracks), key=due_s)


def _ended(track: Track) -> Track:
    """Where a hand was not recorded it is unknown. The server would hold its last sample for a second."""
    if track.format.kind != "hand" or track.format.dtype != "float32":
        return track
    unknown, stretches = sliced(np.full((1, track.format.channels), np.nan, np.float32)), []
    for each, following in zip(track.stretches, [*track.stretches[1:], None], strict=False):
        end = each.first_sample + each.length
        stretches += [each, *[Stretch(end, 0, 1, unknown)] * (not following or following.first_sample > end)]
    return dataclasses.replace(track, stretches=stretches)


def due_s(block: Block) -> float:
    """When a rig would send it: once its last sample exists. The hand goes first, to be there for its bin."""
    if block.format.kind == "hand":
        return block.first_sample / block.format.rate_hz
    return (block.first_sample + len(block.samples)) / block.format.rate_hz

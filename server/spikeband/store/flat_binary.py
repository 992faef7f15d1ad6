"""Flat binary samples, as spike sorters read them, with a JSON description beside the file."""

import bisect
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from spikeband.errors import SpikebandError
from spikeband.protocol.wire import DTYPES, Spans, StreamFormat
from spikeband.settings import text
from spikeband.settings.mistakes import explain
from spikeband.store import archive

BLANK_SUFFIX = ".blank"  # beside the samples: the start and stop of each span that a header left out, as uint64
Index = Annotated[int, Field(ge=0)]


class Description(BaseModel):
    model_config = ConfigDict(extra="forbid")

    version: Literal[1] = 1
    stream: str = "neural"
    kind: str = "broadband"
    rate_hz: float
    channels: int
    dtype: str = "int16"
    scale: float
    rail: float | None = None
    # (row in the file, its sample number) for the first row and for each row after a gap
    segments: list[tuple[Index, Index]] = Field(default=[(0, 0)], min_length=1)
    epoch: int = 0
    behaviour: str | None = None  # a table beside the file, with hand positions and targets
    origin: str | None = None

    def format(self) -> StreamFormat:
        return StreamFormat(self.stream, self.kind, self.rate_hz, self.channels, self.dtype, self.scale, rail=self.rail)

    def stretches(self, rows: int) -> Iterator[tuple[int, int, int]]:
        """First sample number, first row and row count of each unbroken stretch of a file with so many rows."""
        for (row, first_sample), (end, _) in zip(self.segments, [*self.segments[1:], (rows, 0)], strict=True):
            if min(end, rows) > row:
                yield first_sample, row, min(end, rows) - row

    def save(self, samples: Path) -> None:
        with archive.replacing(samples.with_suffix(".json")) as partial:
            partial.write_text(self.model_dump_json(exclude_none=True) + "\n", "utf-8")

    @classmethod
    def beside(cls, samples: Path) -> "Description":
        path = samples.with_suffix(".json")
        try:
            return cls.model_validate_json(text.decode(path.read_bytes()))
        except ValidationError as error:
            raise SpikebandError(f"{path}: {explain(error)}") from None


class BlankedSpans:
    """The samples that a recording's sender had left out."""

    def __init__(self, samples: Path, description: Description) -> None:
        self._segments = description.segments
        path = samples.with_suffix(BLANK_SUFFIX)
        numbers = np.fromfile(path, "<u8") if path.exists() else np.empty(0, np.uint64)
        spans = numbers[: len(numbers) // 2 * 2].reshape(-1, 2)
        self._starts, self._stops = spans[np.argsort(spans[:, 0])].T.copy()
        self._reached = np.maximum.accumulate(self._stops)

    def within(self, row: int, count: int, first_sample: int) -> Spans:
        """Those in so many unbroken rows of the file, numbered so that `row` is `first_sample`."""
        if not len(self._starts):
            return ()
        segment = bisect.bisect_right(self._segments, row, key=lambda each: each[0]) - 1
        segment_row, segment_sample = self._segments[segment]
        first = segment_sample + row - segment_row
        low = np.searchsorted(self._reached, np.uint64(first), "right")
        high = np.searchsorted(self._starts, np.uint64(first + count))
        spans = zip(self._starts[low:high].tolist(), self._stops[low:high].tolist(), strict=True)
        inside = ((max(start - first, 0), min(stop - first, count)) for start, stop in spans if stop > first)
        return tuple((first_sample + start, first_sample + stop) for start, stop in inside)


class FlatFile:
    """Reads rows with plain reads: a memory map would count every page it touched as memory in use."""

    def __init__(self, path: Path, description: Description) -> None:
        self.path, self.description, self.format = path, description, description.format()
        self._dtype = DTYPES[self.format.dtype]
        self._row_bytes = self.format.channels * self._dtype.itemsize
        self.rows = path.stat().st_size // self._row_bytes

    def read(self, start: int, stop: int) -> np.ndarray:
        values = np.fromfile(
            self.path, self._dtype, (stop - start) * self.format.channels, offset=start * self._row_bytes
        )
        return values.reshape(-1, self.format.channels)

    def segments(self) -> Iterator[tuple[int, int, int]]:
        return self.description.stretches(self.rows)

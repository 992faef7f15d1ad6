"""Flat binary samples, as spike sorters read them, with a JSON description beside the file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from spikeband.errors import SpikebandError
from spikeband.protocol.wire import DTYPES, StreamFormat
from spikeband.settings import text
from spikeband.settings.mistakes import explain
from spikeband.store import archive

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

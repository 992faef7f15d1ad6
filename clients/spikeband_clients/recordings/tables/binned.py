"""Tables as recordings: a `features` stream, with the hand and the targets where the table has them."""

import dataclasses
import zipfile
from collections.abc import Callable, Generator
from itertools import pairwise
from pathlib import Path

import numpy as np

from spikeband.protocol import limits
from spikeband.protocol.wire import StreamFormat
from spikeband.store import archive
from spikeband.store.tables import KEYS, Table
from spikeband_clients.recordings.choices import Choices, select
from spikeband_clients.recordings.recording import Reader, Recording, Track, cues_of, hand_track, numbered, sliced


def recording_of(table: Table, description: str, choices: Choices) -> Recording:
    table = _chosen(table, choices)
    features = table.features if table.faults is None else np.where(table.faults, np.nan, table.features)
    return _recording(description, table, sliced(features), features.shape[1], lambda: table, choices)


def read_table(path: Path, choices: Choices) -> Recording:
    """The features stay in the file until they are needed."""
    with archive.opened(path, "table", archive.TABLE_BYTES) as file:
        held = archive.names(file)
        rows = _ArchivedRows.find(path, file) if "faults" not in held else None
        if rows is None or choices.channels or choices.scale or choices.bounded is not None:
            return recording_of(Table.load(path), "table", choices)
        arrays = archive.read(file, set(KEYS) - {"features"})
    outline = Table.from_arrays(arrays | {"features": np.zeros((rows.shape[0], 1), np.float32)}, path, held)
    return _recording("table", outline, rows.read, rows.shape[1], lambda: Table.load(path), choices)


def _chosen(table: Table, choices: Choices) -> Table:
    if choices.bounded is not None:
        table = dataclasses.replace(table, is_bounded=choices.bounded)
    if choices.channels:
        columns = select(choices.channels, table.features.shape[1])
        faults = None if table.faults is None else table.faults[:, columns]
        table = dataclasses.replace(table, features=table.features[:, columns], faults=faults, settings=None)
    return dataclasses.replace(table, features=table.features * choices.scale) if choices.scale else table


def _recording(
    description: str, table: Table, read: Reader, width: int, whole: Callable[[], Table], choices: Choices
) -> Recording:
    numbers, rate_hz = table.bin_numbers, 1 / table.bin_s
    name = choices.name or (table.streams[0] if len(table.streams) == 1 else "neural")
    format = StreamFormat(name, "features", rate_hz, width, "float32")
    edges = [0, *(np.flatnonzero(np.diff(numbers) <= 0) + 1).tolist(), len(table)]
    epochs = []
    for start, stop in pairwise(edges):
        epochs.append([Track(format, numbered(numbers[start:stop], read, start))])
        if table.position is not None:
            epochs[-1].append(hand_track(table.position[start:stop], rate_hz, numbers[start:stop]))
    cues = () if table.target is None else cues_of(table.target[: edges[1]], table.bin_s, numbers)
    return Recording(description, epochs, cues, table.target_radius, whole, is_bounded=table.is_bounded)


class _ArchivedRows:
    """Rows of the features in an .npz, read forward without unpacking the rest."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> None:
        self.shape, self._path, self._dtype, self._offset = shape, path, dtype, offset
        self._pieces = self._serve()
        next(self._pieces)

    @classmethod
    def find(cls, path: Path, file: zipfile.ZipFile) -> "_ArchivedRows | None":
        """None unless the features are large, and plain rows of numbers."""
        if "features" not in archive.names(file) or file.getinfo("features.npy").file_size < 4 * limits.MIB:
            return None
        with file.open("features.npy") as member:
            if np.lib.format.read_magic(member) != (1, 0):
                return None
            shape, is_by_column, dtype = np.lib.format.read_array_header_1_0(member)
            is_whole = (
                member.tell() + np.prod(shape, dtype=float) * dtype.itemsize == file.getinfo("features.npy").file_size
            )
            is_plain = len(shape) == 2 and not is_by_column and dtype.kind in "iuf" and is_whole
            return cls(path, shape, dtype, member.tell()) if is_plain else None

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._pieces.send((start, stop))

    def _serve(self) -> Generator[np.ndarray, tuple[int, int], None]:
        """A generator, because it keeps the archive open between reads and closes it when dropped."""
        row_bytes = self.shape[1] * self._dtype.itemsize
        rows: np.ndarray = np.empty(0)
        with archive.opened(self._path, "table", archive.TABLE_BYTES) as file, file.open("features.npy") as member:
            while True:
                start, stop = yield rows
                member.seek(self._offset + start * row_bytes)
                rows = np.frombuffer(member.read((stop - start) * row_bytes), self._dtype).reshape(-1, self.shape[1])

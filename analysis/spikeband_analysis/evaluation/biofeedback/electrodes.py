"""Where each channel's electrode lies on the array."""

import math
from pathlib import Path

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings.tables import cells
from spikeband_clients.recordings.tables.sheet import Sheet

PITCH_MM = 0.4  # a Utah array's
AXES = ("x_mm", "y_mm")


def square_grid(channels: int) -> np.ndarray:
    """(channels, 2) in mm, with the channels in order, row by row from the top."""
    rows, columns = np.divmod(np.arange(channels), math.ceil(math.sqrt(channels)))
    return PITCH_MM * np.column_stack([columns, rows.max() - rows])


def read(path: Path) -> np.ndarray:
    """(channels, 2) in mm, from a CSV file with a row a channel. They are in order, unless a column numbers them."""
    sheet = Sheet(path, cells.read_rows(path), lambda name: _plain(name) in AXES)
    names = [_plain(name) for name in sheet.names]
    if any(names.count(axis) != 1 for axis in AXES):
        raise SpikebandError(f"{path} needs a column x_mm and a column y_mm, with a row for each channel")
    for axis in AXES:
        sheet.require(names.index(axis), np.isfinite(sheet.numbers(names.index(axis))), "position")
    places = np.column_stack([sheet.numbers(names.index(axis)) for axis in AXES])
    if "channel" not in names:
        return places
    numbers = sheet.numbers(names.index("channel"))
    if not (np.diff(np.sort(numbers)) == 1).all():
        raise SpikebandError(f"{path}: the column channel must number each channel once, with none left out")
    return places[np.argsort(numbers)]


def _plain(name: str) -> str:
    """So that X (mm) is x_mm."""
    return "_".join(name.casefold().replace("(", " ").replace(")", " ").split())

"""A table: binned features, with the positions and targets that go with them."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.settings import FeatureSettings

PIECE_VALUES = 500_000
_BY_FINGER = ("position", "target", "decoded_velocity")
BY_ROW = ("features", "bin", "faults", *_BY_FINGER, "pressed")


@dataclass(frozen=True, repr=False)
class Table:
    """Every array has one row a bin. NaN stands for a position or target that is not known."""

    features: np.ndarray
    bin_s: float
    position: np.ndarray | None = None
    bin: np.ndarray | None = None  # bin numbers, if they are not simply 0, 1, 2 …
    faults: np.ndarray | None = None  # not 0 where a feature was railed, missing or not finite
    target: np.ndarray | None = None
    target_radius: float = 0.075
    decoded_velocity: np.ndarray | None = None  # per second, if a decoder drove the position
    settings: FeatureSettings | None = None  # if it is known how the features were made
    streams: tuple[str, ...] = ()  # the names of those that they came from, if they are known
    is_bounded: bool | None = None  # whether the positions are fingers, from 0 to 1; None if only their values tell
    pressed: np.ndarray | None = None  # whether the subject was asked to click

    def __post_init__(self) -> None:
        if not isinstance(self.bin_s, numbers.Real) and np.shape(self.bin_s) != ():
            raise SpikebandError("the second argument is bin_s, one number, as in Table(features, 0.05, position)")
        if not 0.0005 <= self.bin_s <= 10:
            raise SpikebandError(f"bin_s must be from 0.0005 to 10 seconds, not {self.bin_s:g}")
        for name in BY_ROW:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, self._checked(name))
        if self.faults is not None and self.faults.shape != self.features.shape:
            raise SpikebandError("faults and features differ in shape")
        if len({getattr(self, name).shape for name in _BY_FINGER if getattr(self, name) is not None}) > 1:
            raise SpikebandError("position and target differ in their number of fingers")

    def _checked(self, name: str) -> np.ndarray:
        array = np.asarray(getattr(self, name))
        if array.dtype.kind not in "biuf":
            raise SpikebandError(f"{name} must hold real numbers, not {array.dtype}")
        if name == "pressed":
            if not is_one_bit_a_row(array, len(self.features)):
                raise SpikebandError("pressed must have one 0 or 1 for each row of features")
            return array.astype(bool).ravel()
        if array.ndim == 1 and name != "bin":
            array = array[:, None]
        most = limits.FINGERS if name in _BY_FINGER else limits.CHANNELS
        if array.ndim != (1 if name == "bin" else 2) or (array.ndim == 2 and not 0 < array.shape[1] <= most):
            raise SpikebandError(f"{name} must have a row a bin and 1 to {most:,} columns, not {array.shape}")
        if len(array) != len(self.features):
            raise SpikebandError(f"{name} has {len(array):,} rows but features has {len(self.features):,}")
        dtype = {"features": np.float32, "bin": np.int64, "faults": np.uint8}.get(name, np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(array, dtype)

    def __len__(self) -> int:
        return len(self.features)

    def __repr__(self) -> str:
        parts = [f"{len(self):,} bins of {self.bin_s:g} s", f"{self.features.shape[1]:,} features"]
        parts += [f"{name} of {getattr(self, name).shape[1]}" for name in _BY_FINGER if getattr(self, name) is not None]
        parts += [] if self.pressed is None else ["presses"]
        return f"Table({', '.join(parts)})"

    @property
    def bin_numbers(self) -> np.ndarray:
        return np.arange(len(self)) if self.bin is None else self.bin

    def follows(self) -> np.ndarray:
        """For each row, whether it is the very next bin after the row before."""
        return np.diff(self.bin_numbers, prepend=self.bin_numbers[:1]) == 1

    def velocity(self) -> np.ndarray:
        """The forward difference of position, (bins, fingers), in range **per bin**; NaN before a gap and at the end.

        `Decoder.decode` gives velocities per second, so divide by `bin_s` to compare the two.

        Raises:
            SpikebandError: If the table has no positions.

        Example:
            >>> per_second = table.velocity() / table.bin_s
        """
        if self.position is None:
            raise SpikebandError("the data has no finger positions to learn from or compare with")
        velocity = np.full_like(self.position, np.nan)
        with np.errstate(invalid="ignore"):
            velocity[:-1] = np.where(self.follows()[1:, None], np.diff(self.position, axis=0), np.nan)
        return velocity

    def rows(self, selection: slice | np.ndarray) -> Self:
        """Some of the rows, by a slice, indices or a mask. They keep their bin numbers, so no fit spans a cut.

        Example:
            >>> first_minute = table.rows(slice(round(60 / table.bin_s)))
        """
        present = {name: getattr(self, name) for name in BY_ROW if getattr(self, name) is not None}
        present["bin"] = self.bin_numbers
        return dataclasses.replace(self, **{name: array[selection] for name, array in present.items()})

    def pieces(self) -> Iterator[Self]:
        rows = piece_rows(self.features.shape[1])
        return (self.rows(slice(start, start + rows)) for start in range(0, len(self), rows))

    @classmethod
    def joined(cls, pieces: Sequence["Table"]) -> Self:
        """One table of pieces that have the same arrays. Only their faults and presses may be left out."""
        first = pieces[0]
        arrays: dict[str, Any] = {}
        for name in BY_ROW:
            if name == "faults" and any(each.faults is not None for each in pieces):
                parts = [
                    np.zeros(each.features.shape, np.uint8) if each.faults is None else each.faults for each in pieces
                ]
                arrays[name] = np.concatenate(parts)
            elif name == "pressed" and any(each.pressed is not None for each in pieces):
                parts = [np.zeros(len(each), bool) if each.pressed is None else each.pressed for each in pieces]
                arrays[name] = np.concatenate(parts)
            elif getattr(first, name) is not None:
                arrays[name] = np.concatenate([getattr(each, name) for each in pieces])
        return cls(**vars(first) | arrays)


class Rows(Protocol):
    """A table that need not fit in memory. Its pieces are in order, have bin numbers, and can be read again."""

    def __len__(self) -> int: ...
    def pieces(self) -> Iterator[Table]: ...


def is_one_bit_a_row(array: np.ndarray, rows: int) -> bool:
    is_vector = array.shape in ((rows,), (rows, 1), (1, rows))
    return is_vector and array.dtype.kind in "biuf" and bool(np.isin(array, (0, 1)).all())


def piece_rows(width: int) -> int:
    return max(512, min(8192, PIECE_VALUES // width))


def sampled(rows: Rows, most_values: int) -> Table:
    """All of the rows if they fit, and else whole pieces from all over them."""
    pieces: list[Table] = []
    for index, piece in enumerate(rows.pieces()):
        step = math.ceil(len(rows) * piece.features.shape[1] / most_values)
        if index % step == 0:
            pieces.append(piece)
    return pieces[0].joined(pieces)

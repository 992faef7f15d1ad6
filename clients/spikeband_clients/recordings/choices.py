"""What the user can say about a file that the file does not say itself."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol import limits

MICROVOLTS = {"v": 1e6, "volt": 1e6, "mv": 1e3, "millivolt": 1e3, "uv": 1.0, "microvolt": 1.0, "nv": 1e-3}


@dataclass(frozen=True)
class Choices:
    stream: str | None = None
    name: str | None = None
    channels: str | None = None
    kind: str | None = None
    scale: float | None = None
    rate_hz: float | None = None
    channel_count: int | None = None
    dtype: str | None = None
    hand: tuple[str, ...] = ()
    features: str | None = None
    position: str | None = None
    position_file: Path | None = None
    bin_s: float | None = None
    bounded: bool | None = None
    start_s: float = 0.0
    stop_s: float | None = None
    settings: Any = field(default=None, compare=False)  # the command's, for a plug-in that has a section
    # Reads `position_file`: where the positions came from, and their array. `open_recording` fills it in.
    other_positions: Callable[[], tuple[str, np.ndarray]] | None = None


def hand_is_among(names: Iterable[str], choices: Choices) -> bool:
    """Whether --hand names one of these channels."""
    return bool(choices.hand) and choices.hand[0].rsplit(":", 2)[0].strip().casefold() in map(str.casefold, names)


def microvolts_per(unit: str) -> float | None:
    return MICROVOLTS.get(unit.strip().replace("µ", "u").replace("μ", "u").lower().removesuffix("s"))


def select(selection: str, count: int, names: Sequence[str] = (), option: str = "--channels") -> list[int]:
    """Column numbers from a list such as 0-31,40 or ainp1,ainp2, in the order given."""
    folded = [name.strip().casefold() for name in names]
    chosen: list[int] = []
    for part in (part.strip() for part in selection.split(",")):
        if match := re.fullmatch(r"([0-9]{1,9})(?:\s*-\s*([0-9]{1,9}))?", part):
            first, last = int(match[1]), int(match[2] or match[1])
            if not first <= last < min(count, limits.CHANNELS):
                raise SpikebandError(f"{option} {part}: the numbers must rise, and lie within 0-{count - 1}")
            chosen += range(first, last + 1)
        elif part.casefold() in folded:
            chosen.append(folded.index(part.casefold()))
        else:
            known = f", or names: {abridged(names)}" if names else ""
            raise SpikebandError(f"{option} has no {part!r}; give numbers or ranges within 0-{count - 1}{known}")
    if len(set(chosen)) < len(chosen):
        raise SpikebandError(f"{option} {selection} names a column twice")
    return chosen


def abridged(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 24 else [*names[:12], "…", *names[-11:]])


def one_of(names: Sequence[str], wanted: str | None, likely: Sequence[str], what: str, option: str) -> str:
    """The wanted name, in any letter case or by a part that only it has; unasked, the only likely one."""
    if wanted is None:
        matches = list(likely)
    else:
        matches = [name for name in names if name == wanted]
        matches = matches or [name for name in names if name.casefold() == wanted.casefold()]
        matches = matches or [name for name in names if wanted.casefold() in name.casefold()]
    if len(matches) != 1:
        problem = f"cannot tell which {what} to read" if wanted is None else f"{wanted!r} does not name one {what}"
        raise SpikebandError(f"{problem}; choose with {option} from: {abridged(names) or 'none'}")
    return matches[0]


@dataclass(frozen=True)
class HandCalibration:
    """Analog channels as finger positions, each with its readings when extended and when flexed."""

    columns: list[int]
    extended: np.ndarray
    flexed: np.ndarray

    @classmethod
    def parse(cls, specifications: Sequence[str], count: int, names: Sequence[str] = ()) -> "HandCalibration":
        columns, ends = [], []
        for each in specifications:
            channel, *readings = cls.readings(each)
            if len(column := select(channel, count, names, "--hand")) > 1:
                raise SpikebandError(f"--hand {each} names several channels; repeat --hand for each finger")
            columns += column
            ends.append(readings)
        return cls(columns, *np.array(ends).T)

    @staticmethod
    def readings(specification: str) -> tuple[str, float, float]:
        """The channel, and its readings when extended and when flexed."""
        try:
            channel, *ends = specification.rsplit(":", 2)
            extended, flexed = map(float, ends)
        except ValueError:
            raise SpikebandError(
                f"--hand takes CHANNEL:EXTENDED:FLEXED, such as ainp1:200:3100, not {specification!r}"
            ) from None
        if not np.isfinite([extended, flexed]).all() or extended == flexed:
            raise SpikebandError(f"--hand {specification}: the two readings must be different numbers")
        return channel, extended, flexed

    def positions(self, readings: np.ndarray) -> np.ndarray:
        """From (samples, these channels) in the unit of the calibration."""
        return ((readings - self.extended) / (self.flexed - self.extended)).astype("<f4")

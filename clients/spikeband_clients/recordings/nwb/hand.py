"""The positions in an NWB file, each on its own clock."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import steps
from spikeband_clients.recordings.choices import one_of, select
from spikeband_clients.recordings.nwb.series import Series
from spikeband_clients.recordings.tables import names as naming

HELD_STEPS, MOST_HELD_S = 2.5, 1.0  # a position counts for so many of its own steps
_LENGTH = re.compile(r"([cmk]?m|(centi|milli)?met(er|re)|px|pixel|deg|degree|rad|radian|inch|in|newton|n)(e?s)?")


class Measured(NamedTuple):
    name: str
    times: np.ndarray
    values: np.ndarray  # (times, fingers)
    unit: str

    def at(self, times: np.ndarray, slack_s: float, held_s: float) -> np.ndarray:
        if np.array_equal(self.times, times):
            return self.values
        latest = np.searchsorted(self.times, times + slack_s, "right") - 1
        is_known = (latest >= 0) & (times - self.times[latest] <= held_s)
        return np.where(is_known[:, None], self.values[latest], np.nan)


class Hand:
    def __init__(self, parts: list[Measured]) -> None:
        self.parts, self.names = parts, [each.name for each in parts]
        self.fingers = sum(each.values.shape[1] for each in parts)
        periods = (np.diff(np.unique(each.times)) for each in parts)
        self._held_s = [min(MOST_HELD_S, HELD_STEPS * np.median(each)) if len(each) else 0.0 for each in periods]

    def at(self, times: np.ndarray, slack_s: float = 1e-9) -> np.ndarray:
        """The latest positions at these times, or NaN where the hand was not recorded."""
        return np.hstack(
            [each.at(times, slack_s, held_s) for each, held_s in zip(self.parts, self._held_s, strict=True)]
        )

    def are_fingers(self) -> bool | None:
        """As far as the file says. Metres are a SpatialSeries' default, which a finger's name outweighs."""
        if (by_name := naming.are_fingers([each.rpartition("/")[2] for each in self.names])) is not None:
            return by_name
        units = {each.unit.strip().casefold() for each in self.parts}
        return False if any(map(_LENGTH.fullmatch, units)) else True if units <= {"range", "flexion"} else None


def hand_in(series: Mapping[str, Series], wanted: str | None, warnings: list[str]) -> Hand | None:
    names, _, columns = (wanted or "").partition(":")
    chosen = [each for name in names.split(",") for each in _named(series, name.strip())] if names else _likely(series)
    parts = []
    for own in (series[name].checked(warnings) for name in chosen):
        values, times = own.whole() * own.conversion + own.offset, own.times().astype(float)
        values = values[:, select(columns, own.width, option="--position")] if columns else values
        order = np.flatnonzero(np.isfinite(times))
        if (np.diff(times[order]) < 0).any():
            steps.saying(own.path, warnings)("are not all in order; the positions are sorted by them")
        order = order[np.argsort(times[order], kind="stable")]
        if not len(order):
            raise SpikebandError(f"{own.path} has neither a rate nor time stamps")
        parts.append(Measured(own.path, times[order], values[order], own.unit))
    return Hand(parts) if parts else None


def named(series: Mapping[str, Series], wanted: str | None, likely: list[str], option: str) -> str:
    """A series by its path or its own name."""
    own = [name for name in series if name.rpartition("/")[2].casefold() == (wanted or "").casefold()]
    return own[0] if len(own) == 1 else one_of(list(series), wanted, likely, "series", option)


def _named(series: Mapping[str, Series], wanted: str) -> list[str]:
    """A container stands for all of its series."""
    is_series = any(name.rpartition("/")[2].casefold() == wanted.casefold() for name in series)
    held = [name for name in series if f"/{name}".casefold().rpartition("/")[0].endswith(f"/{wanted.casefold()}")]
    return _ordered(held) if held and not is_series else [named(series, wanted, [], "--position")]


def _ordered(paths: list[str]) -> list[str]:
    return [paths[each] for each in naming.ordered([path.rpartition("/")[2] for path in paths])]


def _likely(series: Mapping[str, Series]) -> list[str]:
    """Nothing where two readings are plausible."""
    own = {name: each for name, each in series.items() if not each.is_electrical}
    fingers = [
        name
        for name, each in own.items()
        if naming.role(each.name) == "position" and each.width == 1 and naming.place(each.name) is not None
    ]
    if fingers and len({own[name].name for name in fingers}) == len(fingers):
        return _ordered(fingers)
    for pattern in ("hand", "position", r"(finger|hand)s?pos(itions?)?", r"(cursor)?pos(itions?)?"):
        if len(names := [name for name, each in own.items() if re.fullmatch(pattern, each.name)]) == 1:
            return names
        inside = [
            name for name in own if re.fullmatch(pattern, naming.plain(name.rpartition("/")[0].rpartition("/")[2]))
        ]
        if not names and (len(inside) == 1 or (inside and all(own[name].width == 1 for name in inside))):
            return _ordered(inside)
    return []

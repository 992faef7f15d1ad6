"""Where each electrode lies, from a Blackrock .cmp, a probeinterface .json or a .csv."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.settings import text
from spikeband_clients.recordings.tables.cells import Row, read_rows
from spikeband_clients.recordings.tables.sheet import Sheet

BANK_CHANNELS = 32
_NAMES = {"col": "x", "column": "x", "c": "x", "row": "y", "r": "y", "b": "bank", "e": "elec", "electrode": "elec"}
_NAMES |= {"term": "elec", "label": "name", "l": "name", "ch": "channel", "chan": "channel"}
_UNIT = re.compile(r"\s*[(\[].*|[\s_]+[uµμmc]m$")
# Across, upward and out of the plane, for a probe in the plane xy, xz or yz.
_PLANES = [np.eye(3)[list(order)] for order in ((0, 1, 2), (0, 2, 1), (1, 2, 0))]
SAME_PLACE = 1e-4  # of a probe's size. Turning it back leaves errors of rounding


class Electrode(NamedTuple):
    channel: int
    name: str
    x: float
    y: float  # upward
    probe: int = 0


def read(path: Path) -> list[dict[str, Any]]:
    """Each electrode's channel and name, and its cell in a grid whose first row is the top one."""
    readers = {".cmp": _blackrock, ".json": _probes, ".csv": _table}
    if path.suffix.lower() not in readers:
        raise SpikebandError(f"a layout is a .cmp, a probeinterface .json or a .csv, unlike {path.name}")
    try:
        electrodes = sorted(readers[path.suffix.lower()](path))
    except SpikebandError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise SpikebandError(f"{path} cannot be read as a layout: {reason}") from None
    if not electrodes or not all(each.channel >= 0 and math.isfinite(each.x + each.y) for each in electrodes):
        raise SpikebandError(f"{path} has no electrodes, or one without a channel or a place")
    columns, rows = sorted({(each.probe, each.x) for each in electrodes}), sorted({-each.y for each in electrodes})
    cells = [(columns.index((each.probe, each.x)) + each.probe, rows.index(-each.y)) for each in electrodes]
    for what, values in (("channel", [each.channel for each in electrodes]), ("place", cells)):
        names: dict[object, str] = {}
        for each, value in zip(electrodes, values, strict=True):
            if value in names:
                raise SpikebandError(f"{path} gives the electrodes {names[value]} and {each.name} the same {what}")
            names[value] = each.name
    return [
        {"channel": each.channel, "name": each.name, "column": column, "row": row}
        for each, (column, row) in zip(electrodes, cells, strict=True)
    ]


def _key(name: str) -> str:
    name = _UNIT.sub("", name.strip().lower())
    return _NAMES.get(name, name)


def _blackrock(path: Path) -> Iterator[Electrode]:
    """A comment may name the columns, and the first line that is no comment describes the array."""
    keys = ["x", "y", "bank", "elec", "name"]
    for line in map(str.strip, text.decode(path.read_bytes()).splitlines()):
        cells = line.lstrip("/").split()
        if line.startswith("//"):
            keys = (
                [*map(_key, cells)] if {"x", "y", "bank", "elec"} <= {*map(_key, cells)} and len(cells) <= 6 else keys
            )
        elif (row := dict(zip(keys, cells, strict=False))).get("elec", "").isdecimal() and len(row["bank"]) == 1:
            channel = BANK_CHANNELS * (ord(row["bank"].upper()) - ord("A")) + int(row["elec"]) - 1
            yield Electrode(channel, row.get("name", str(channel)), float(row["x"]), float(row["y"]))


def _probes(path: Path) -> Iterator[Electrode]:
    """Each plane of each probe is a panel of its own."""
    count = panels = 0
    for probe in json.loads(text.decode(path.read_bytes()))["probes"]:
        places = _flattened(probe)
        channels = probe.get("device_channel_indices") or range(count, count + len(places))
        names = probe.get("contact_ids") or [""] * len(places)
        for channel, name, (x, y, plane) in zip(channels, names, places.tolist(), strict=True):
            if channel >= 0:  # else it is not connected
                yield Electrode(int(channel), str(name or channel), x, y, panels + plane)
        count, panels = count + len(places), panels + int(places[:, 2].max()) + 1


def _flattened(probe: dict[str, Any]) -> np.ndarray:
    """Each contact's column, row and plane, seen from the side that gives the smallest grid.

    A probe's contacts turn with it, so their axes show its own. But they can also be turned by themselves.
    """
    places, frames = _in_space(probe["contact_positions"]), list(_PLANES)
    if not np.isfinite(places).all():
        raise ValueError("a contact has no place")
    if axes := probe.get("contact_plane_axes"):
        across, upward = _in_space(axes[0])
        frames.append(np.array([across, upward, np.cross(across, upward)]))
    least = SAME_PLACE * np.ptp(places, axis=0).max()
    grids = [np.column_stack([_ranks(places @ axis, least) for axis in frame]) for frame in frames]
    return min(grids, key=lambda grid: (grid[:, 2].max(), np.prod(grid.max(axis=0) + 1)))


def _in_space(vectors: list[list[float]]) -> np.ndarray:
    return np.array([[*each, 0.0][:3] for each in vectors], float).reshape(-1, 3)


def _ranks(values: np.ndarray, least: float) -> np.ndarray:
    """From 0 for the lowest. Values that differ by less than `least` share one."""
    order, ranks = np.argsort(values), np.empty(len(values), int)
    ranks[order] = np.cumsum(np.r_[0, np.diff(values[order]) > least])
    return ranks


def _table(path: Path) -> Iterator[Electrode]:
    """The columns x and y, and optionally channel and name."""
    rows = [row for row in read_rows(path) if not row.cells[0].startswith("#") or "x" in map(_key, row.cells)]
    if len(rows) < 2:
        return
    width = max(len(row.cells) for row in rows)  # a line may end before its name
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    sheet = Sheet(path, rows, lambda name: _key(name) in ("x", "y"))
    keys = [*map(_key, sheet.names)]
    for key in ("x", "y", "channel"):
        if keys.count(key) > 1 or (key not in keys and key != "channel"):
            problem = f"has more than one {key!r}" if key in keys else f"lacks {key!r}"
            raise SpikebandError(f"{path} {problem} among its columns, which are {', '.join(sheet.names)}")
    places = {key: sheet.numbers(keys.index(key)) for key in "xy"}
    for key, values in places.items():
        sheet.require(keys.index(key), np.isfinite(values), "place")
    channels = np.arange(len(sheet.rows))
    if "channel" in keys:
        channels = sheet.numbers(keys.index("channel"))
        is_whole = np.isfinite(channels) & (channels == np.floor(channels))
        sheet.require(keys.index("channel"), is_whole & (channels >= 0), "channel number")
    for row, channel, x, y in zip(sheet.rows, map(int, channels), places["x"], places["y"], strict=True):
        name = row.cells[keys.index("name")] if "name" in keys else ""
        yield Electrode(channel, name or str(channel), float(x), float(y))

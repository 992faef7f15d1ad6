"""Where each electrode lies, from a Blackrock .cmp, a probeinterface .json or a .csv."""

import csv
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from spikeband.errors import SpikebandError
from spikeband.settings import text

BANK_CHANNELS = 32
_NAMES = {"col": "x", "column": "x", "c": "x", "row": "y", "r": "y", "b": "bank", "e": "elec", "electrode": "elec"}
_NAMES |= {"term": "elec", "label": "name", "l": "name"}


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
        electrodes = sorted(readers[path.suffix.lower()](text.decode(path.read_bytes())))
    except (ValueError, LookupError, TypeError, csv.Error) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise SpikebandError(f"{path} cannot be read as a layout: {reason}") from None
    if not electrodes or not all(each.channel >= 0 and math.isfinite(each.x + each.y) for each in electrodes):
        raise SpikebandError(f"{path} has no electrodes, or one without a channel or a place")
    columns, rows = sorted({(each.probe, each.x) for each in electrodes}), sorted({-each.y for each in electrodes})
    cells = [(columns.index((each.probe, each.x)) + each.probe, rows.index(-each.y)) for each in electrodes]
    for what, values in (("channel", [each.channel for each in electrodes]), ("place", cells)):
        if len(set(values)) < len(values):
            raise SpikebandError(f"{path} gives two electrodes the same {what}")
    return [
        {"channel": each.channel, "name": each.name, "column": column, "row": row}
        for each, (column, row) in zip(electrodes, cells, strict=True)
    ]


def _key(name: str) -> str:
    return _NAMES.get(name := name.strip().lower(), name)


def _blackrock(content: str) -> Iterator[Electrode]:
    """A comment may name the columns, and the first line that is no comment describes the array."""
    keys = ["x", "y", "bank", "elec", "name"]
    for line in map(str.strip, content.splitlines()):
        cells = line.lstrip("/").split()
        if line.startswith("//"):
            keys = (
                [*map(_key, cells)] if {"x", "y", "bank", "elec"} <= {*map(_key, cells)} and len(cells) <= 6 else keys
            )
        elif (row := dict(zip(keys, cells, strict=False))).get("elec", "").isdecimal() and len(row["bank"]) == 1:
            channel = BANK_CHANNELS * (ord(row["bank"].upper()) - ord("A")) + int(row["elec"]) - 1
            yield Electrode(channel, row.get("name", str(channel)), float(row["x"]), float(row["y"]))


def _probes(content: str) -> Iterator[Electrode]:
    count = 0
    for number, probe in enumerate(json.loads(content)["probes"]):
        places = probe["contact_positions"]
        channels = probe.get("device_channel_indices") or range(count, count := count + len(places))
        names = probe.get("contact_ids") or [""] * len(places)
        for channel, name, (x, y, *_) in zip(channels, names, places, strict=True):
            if channel >= 0:  # else it is not connected
                yield Electrode(int(channel), str(name or channel), float(x), float(y), number)


def _table(content: str) -> Iterator[Electrode]:
    """The columns x and y, and optionally channel and name."""
    lines = [line for line in content.splitlines() if line.strip(",; \t") and not line.startswith(("#", "sep="))]
    if not lines:
        return
    rows = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count), skipinitialspace=True)
    keys = [*map(_key, next(rows))]
    for index, row in enumerate(dict(zip(keys, map(str.strip, cells), strict=False)) for cells in rows):
        x, y, channel = (float(each.replace(",", ".")) for each in (row["x"], row["y"], row.get("channel", str(index))))
        yield Electrode(int(channel), row.get("name") or f"{channel:g}", x, y)

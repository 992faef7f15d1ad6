"""Rows that the database could not take, kept as lines of JSON."""

import base64
import json
import tempfile
from contextlib import suppress
from pathlib import Path

from spikeband.store import archive
from spikeband.store.session import schema

Row = tuple[str, tuple]  # a table's name, and the values


def save(rows: list[Row], folder: Path) -> Path | None:
    """In the session's folder if that has room, and else in the temporary one. Returns where, if anywhere."""
    text = "".join(json.dumps(row, default=lambda file: base64.b64encode(file).decode()) + "\n" for row in rows)
    for is_at_home in (True, False):
        with suppress(OSError):
            place = folder if is_at_home else Path(tempfile.mkdtemp(prefix="spikeband-rescued-"))
            with archive.replacing(path := place / schema.RESCUED) as partial:
                partial.write_text(text, "utf-8")
            return path
    return None


def load(folder: Path) -> list[Row]:
    path = folder / schema.RESCUED
    rows = map(json.loads, path.read_text("utf-8").splitlines() if path.exists() else ())
    return [(table, (row[0], base64.b64decode(row[1])) if table == "decoders" else tuple(row)) for table, row in rows]

"""A checksum of each table, by which `verify` can tell that rows are no longer as the server wrote them."""

import math
import struct
import zlib
from collections.abc import Callable, Iterable

QUERIES = {
    "meta": "SELECT * FROM meta WHERE key NOT IN ('tally', 'checksums')",
    "bins": "SELECT * FROM bins",
    "targets": "SELECT * FROM targets",
    "answers": "SELECT * FROM answers",
    "blanked": "SELECT * FROM blanked",
    "presses": "SELECT * FROM presses",
    "button": "SELECT * FROM button",
    "trials": "SELECT json FROM trials",
    "decoders": "SELECT * FROM decoders",
    "events": "SELECT kind, seq, unix_s, json FROM events",
}
_NUMBER = struct.Struct("<d")


def of_row(row: Iterable[bytes | str | float | None]) -> int:
    """A table's is the sum of its rows', so that a row can be taken out again."""
    checksum = 0
    for value in row:
        if isinstance(value, str):
            value = value.encode()
        elif not isinstance(value, bytes):  # SQLite may give an integer back as a float
            value = _NUMBER.pack(math.nan if value is None else value)
        checksum = zlib.crc32(value, checksum)
    return checksum


def of_tables(query: Callable[[str], Iterable[tuple]]) -> dict[str, int]:
    return {table: sum(map(of_row, query(rows))) for table, rows in QUERIES.items()}

"""A checksum of each table, by which `verify` can tell that rows are no longer as the server wrote them."""

import math
import struct
import zlib
from collections.abc import Callable, Iterable

COLUMNS = {
    "bins": "*",
    "targets": "*",
    "answers": "*",
    "trials": "json",
    "decoders": "*",
    "events": "kind, seq, unix_s, json",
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
    return {table: sum(map(of_row, query(f"SELECT {columns} FROM {table}"))) for table, columns in COLUMNS.items()}

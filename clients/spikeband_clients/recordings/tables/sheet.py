"""The named columns of a CSV file, whatever they hold."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings.tables import cells
from spikeband_clients.recordings.tables.cells import Row


class Sheet:
    def __init__(self, path: Path, rows: list[Row], is_known: Callable[[str], bool]) -> None:
        """Of several rows of text, the header is the one with the most names that are known."""
        self.path = path
        self.warnings: list[str] = []
        header, self.rows = _split(rows, path, is_known)
        width = Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]
        if header and any(header[width:]):
            width = len(header)
        elif header and any(any(row.cells[len(header) :]) for row in self.rows[:1]):
            labels = [row.cells[0] for row in self.rows]
            is_named = len(set(labels)) == len(labels) and all(
                each.isdecimal() or cells.is_text(each) for each in labels
            )
            if len(header) != width - 1 or not is_named:
                raise SpikebandError(f"{path}: the header has {len(header)} names for {width} columns")
            header = ["", *header]  # R puts none over its row names
        self.has_header = bool(header)
        self.names = (header + [""] * width)[:width] if header else [str(column) for column in range(width)]
        if len(self.rows) > 1 and len(self.rows[-1].cells) < min(width, len(self.rows[-2].cells)):
            self.warnings.append(f"{path} is truncated; leaving out its last line, {self.rows.pop().line}")
        named = max((column + 1 for column, name in enumerate(self.names) if name), default=0)
        for line, row in self.rows:
            if len(row) < named - (not header and not self.rows[0].cells[-1]) or any(row[width:]):
                raise SpikebandError(f"{path}, line {line}: {len(row)} cells where the table has {width} columns")
            row += [""] * (width - len(row))
        self.filled = [each for each in range(width) if any(row.cells[each] for row in self.rows)]
        self.marks = cells.decimal_marks(cell for row in self.rows for cell in row.cells)

    def numbers(self, column: int) -> np.ndarray:
        """With NaN for a missing value."""
        return cells.numbers(self.rows, column, self.marks, f"{self.path}, column {self.names[column]}")

    def require(self, column: int, is_sound: np.ndarray, what: str) -> None:
        """Refuses the first cell that is not."""
        if not is_sound.all():
            line, row = self.rows[is_sound.argmin()]
            raise SpikebandError(f"{self.path}, column {self.names[column]}, line {line}: {row[column]!r} is no {what}")


def _split(rows: list[Row], path: Path, is_known: Callable[[str], bool]) -> tuple[list[str], list[Row]]:
    """The header, if there is one, and the rows of data. Titles above the header and units below it are dropped."""
    sample = [row.cells for row in rows[: cells.SAMPLE_ROWS]]
    counts = Counter(column for row in sample for column, cell in enumerate(row) if cells.is_number(cell))
    numeric = [column for column, count in counts.items() if 2 * count >= max(counts.values())]
    if not numeric:
        raise SpikebandError(f"{path} holds no rows of numbers")

    def in_columns(row: list[str]) -> list[str]:
        return [row[column] for column in numeric if column < len(row) and row[column]]

    def is_data(row: list[str]) -> bool:
        is_counting = len(row) > 2 and [cell for cell in row if cell] == list(map(str, range(sum(map(bool, row)))))
        filled = in_columns(row)
        return (
            2 * len(filled) > len(numeric)
            and not any(map(cells.is_text, filled))
            and not (is_counting and row is sample[0])
        )

    start = next((index for index, row in enumerate(sample) if is_data(row)), len(sample))
    wide = [index for index in range(start) if 2 * len(in_columns(sample[index])) > len(numeric)]
    header: list[str] = []
    if wide:
        best = max(reversed(wide), key=lambda index: sum(map(is_known, sample[index])))
        header = [sample[best][0].lstrip("# "), *sample[best][1:]]
        # A row with numbers in it is data, so a slip in the first one is reported like any other.
        start = next((each for each in range(best + 1, start) if any(map(cells.is_number, sample[each]))), start)
    data = [row for row in rows[start:] if row.cells != header]
    if not data:
        raise SpikebandError(f"{path} holds no rows of numbers")
    return header, data

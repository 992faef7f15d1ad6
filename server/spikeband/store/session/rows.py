"""A session's bins as a table that is read a piece at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spikeband.decoders.table import piece_rows
from spikeband.engine.update import ASSIST, HAND
from spikeband.features.binner import UNSOUND
from spikeband.protocol.quality import UNSOUND_ARRAY, Flag, Quality
from spikeband.store.tables import Table

Query = Callable[..., Iterator[tuple]]
IS_ASKED = "EXISTS (SELECT 1 FROM presses WHERE presses.seq = bins.seq)"  # to press
NEAR_PRESS_S = 5.0  # a task need not report what it shows between two presses
_WITH_TARGETS = "FROM bins JOIN targets USING (seq) WHERE target NOT NULL AND seq BETWEEN ? AND ?"


def stacked(blobs: Sequence[bytes | None], width: int, dtype: str = "<f8", blank: float = np.nan) -> np.ndarray:
    """Rows of `width` values, with `blank` for those of another length."""
    empty = np.full(width, blank, dtype).tobytes()
    joined = bytearray().join([each if each and len(each) == len(empty) else empty for each in blobs])
    return np.frombuffer(joined, dtype).reshape(-1, width)


@dataclass(frozen=True)
class SessionRows:
    query: Query
    extent: tuple[int, int]  # the first and last seq
    position: str  # an SQL expression
    is_closed_loop: bool
    is_for_training: bool  # whether the bins that the guard found unsound count as faulty
    fields: dict[str, Any]  # those of the table that do not go by row
    skips_waits: bool = False  # whether to leave out the bins in which the block waited for the subject
    is_for_clicks: bool = False  # whether to leave out those in which nobody knows if the subject pressed

    @classmethod
    def of(cls, query: Query, extent: tuple[int, int], is_whole: bool, closed_loop: bool, **more: Any) -> "SessionRows":
        position = "hand"
        if closed_loop:
            position = f"CASE WHEN source != '{HAND}' THEN position END"
        elif is_whole and next(query("SELECT 1 FROM bins WHERE source = ? LIMIT 1", HAND), None):
            # While a decoder drives, the hand need not follow the task; it counts only if it never drove.
            position = f"CASE WHEN source = '{HAND}' THEN hand END"
        return cls(query, extent, position, closed_loop, **more)

    def __len__(self) -> int:
        return next(self.query("SELECT count(*) FROM bins WHERE seq BETWEEN ? AND ?", *self.extent))[0]

    def blocks(self) -> list[str]:
        """The names of the blocks that have a bin with a position here, or of all if no bin has one."""
        counted = "state" if self.is_for_clicks else self.position
        query = f"SELECT block, count({counted}) FROM bins JOIN targets USING (seq) WHERE block NOT NULL "
        counts = dict(self.query(query + "AND seq BETWEEN ? AND ? GROUP BY block ORDER BY min(seq)", *self.extent))
        return [name for name, count in counts.items() if count] or list(counts)

    def drivers(self) -> set[str]:
        """The sources that moved the fingers toward a target. Assistance counts as one."""
        source = f"CASE WHEN instr(quality, '{Flag.ASSISTED}') THEN '{ASSIST}' ELSE source END"
        return {each for (each,) in self.query(f"SELECT DISTINCT {source} {_WITH_TARGETS}", *self.extent) if each}

    def bins_with_targets(self) -> int:
        return next(self.query(f"SELECT count(*) {_WITH_TARGETS}", *self.extent))[0]

    def pieces(self) -> Iterator[Table]:
        width, fingers = self._last_length("features") // 4, self._last_length(self.position) // 8
        goals = self._last_length("target", "targets") // 8
        has_targets, first = goals and fingers in (0, goals), self.extent[0]
        has_presses = next(self.query("SELECT 1 FROM presses WHERE seq BETWEEN ? AND ? LIMIT 1", *self.extent), None)
        query = (
            f"SELECT seq, bin, quality, features, faults, {self.position}, velocity, target, {IS_ASKED}, block "
            f"FROM bins LEFT JOIN targets USING (seq) WHERE seq BETWEEN ? AND ? {self._known()} ORDER BY seq LIMIT ?"
        )
        while width and (rows := list(self.query(query, first, self.extent[1], piece_rows(width)))):
            first = rows[-1][0] + 1
            if self.skips_waits:
                rows = [row for row in rows if row[-1] and not Quality(row[2]).is_still]
            if not rows:
                continue
            _, numbers, qualities, features, faults, position, velocity, targets, asked, _ = zip(*rows, strict=True)
            flagged = {quality for quality in map(Quality, set(qualities)) if quality.is_still}
            shown = [None if quality in flagged else each for quality, each in zip(qualities, targets, strict=True)]
            unsound = [each for each in flagged if self.is_for_training and each.has_any(UNSOUND_ARRAY)]
            marks = stacked(faults, width, "u1", 0) if any(faults) or unsound else None
            if marks is not None and unsound:
                marks[np.isin(qualities, unsound)] |= UNSOUND
            yield Table(
                features=stacked(features, width, "<f4"),
                position=stacked(position, fingers) if fingers else None,
                bin=np.array(numbers),
                faults=marks,
                target=stacked(shown, goals) if has_targets else None,
                decoded_velocity=stacked(velocity, fingers) if self.is_closed_loop and fingers else None,
                pressed=np.array(asked) if has_presses else None,
                **self.fields,
            )

    def _known(self) -> str:
        """A further condition on the bins. While the output is frozen, a subject may well not do as asked."""
        if not self.is_for_clicks:
            return ""
        near = round(NEAR_PRESS_S / self.fields["bin_s"])
        is_near = f"EXISTS (SELECT 1 FROM presses WHERE presses.seq BETWEEN bins.seq - {near} AND bins.seq + {near})"
        return f"AND (state NOT NULL OR {is_near}) AND NOT instr(quality, '{Flag.FROZEN}')"

    def _last_length(self, column: str, table: str = "bins") -> int:
        """In bytes. Rows of another length, as after a change of task, count as unknown."""
        query = (
            f"SELECT length({column}) FROM {table} WHERE seq BETWEEN ? AND ? AND {column} NOT NULL ORDER BY seq DESC"
        )
        return next(self.query(query + " LIMIT 1", *self.extent), (0,))[0]

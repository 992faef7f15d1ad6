"""Reads a session, also one that is still being written or whose server was killed."""

import dataclasses
import io
import json
import sqlite3
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote

import numpy as np

from spikeband.decoders.method import learns_in_closed_loop
from spikeband.engine.sources.external import External
from spikeband.engine.update import ASSIST, HAND, Update
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.protocol.messages import Trial
from spikeband.protocol.quality import Flag
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import sections
from spikeband.settings.features import Calibration, ReferenceFit
from spikeband.settings.files import flatten
from spikeband.settings.metadata import Metadata
from spikeband.settings.server import ServerSettings
from spikeband.settings.training import BIOFEEDBACK, CLICK
from spikeband.store import decoder_files
from spikeband.store.decoder_files import Decoder
from spikeband.store.flat_binary import Description, FlatFile
from spikeband.store.session import checksums, frames, rescue, schema, updates
from spikeband.store.session.events import Event
from spikeband.store.session.rows import SessionRows
from spikeband.store.tables import Table

if TYPE_CHECKING:
    from pandas import DataFrame

    from spikeband.decoders.training.labels import Labels


def is_session(path: Path) -> bool:
    return path.name == schema.DATABASE or (path / schema.DATABASE).is_file()


def read_only_uri(path: PurePath) -> str:
    """SQLite takes no host in a URI, so the server of a UNC path goes into the path."""
    return (
        f"file://{quote('/' * path.drive.endswith(':') + path.as_posix(), safe='/:', errors='surrogateescape')}?mode=ro"
    )


class Session:
    """A session folder, as it stood when it was opened. Use it in a `with` statement, or `close` it.

    Args:
        path: The folder. A server may still be writing to it.

    Raises:
        SpikebandError: If the path is no session, or a damaged one, or one from a newer release.

    Example:
        >>> with Session("sessions/monday") as session:
        ...     trials = session.trials_frame()
    """

    def __init__(self, path: str | Path) -> None:
        path = Path(path)
        if not is_session(path):
            raise SpikebandError(f"{path} is not a session: it has no {schema.DATABASE}")
        self.folder = path.parent if path.name == schema.DATABASE else path
        try:
            self._database = sqlite3.connect(read_only_uri((self.folder / schema.DATABASE).resolve()), uri=True)
            self._stand_in_for_later_tables()
            self._database.execute("BEGIN")
        except sqlite3.Error as error:
            raise SpikebandError(f"cannot open the session in {self.folder}: {error}") from None
        try:
            if (version := self._value("PRAGMA user_version")) > schema.FORMAT_VERSION:
                raise SpikebandError(f"{path} has format version {version}, which needs a newer spikeband")
            meta = {key: json.loads(value) for key, value in self._rows("SELECT key, json FROM meta")}
            if not meta:
                raise SpikebandError(f"{path} is empty: its server never started")
        except SpikebandError:
            self.close()
            raise
        self.settings = sections.stored({"guard": False} | meta["settings"])  # format 1 ran without the guard
        self.given: dict[str, Any] = meta.get("given") or self.settings.model_dump(
            mode="json", exclude_defaults=True, exclude={"guard": True, "adapt": {"drop_channels"}}
        )
        """The settings that the user or the decoder set."""
        self.tally: dict[str, int] = meta.get("tally", {})
        """How many rows the server wrote to each table; empty in format 1."""
        self.first_format: int = meta.get("format", 2 if "guard" in meta["settings"] else 1)
        """The format that it began in. A resume may have added bins of a later one."""
        self._checksums: dict[str, int] | None = meta.get("checksums", {}) if version >= 3 else None
        self._rescued = rescue.load(self.folder)
        self.started = datetime.fromisoformat(meta["started"])
        self.versions: dict[str, Any] = meta["versions"]

    def _stand_in_for_later_tables(self) -> None:
        """Empty ones, in memory, for those that an earlier format lacks."""
        try:
            known = {name for (name,) in self._rows("SELECT name FROM sqlite_master")}
        except SpikebandError:
            self.close()
            raise
        self._database.execute("PRAGMA temp_store = MEMORY")
        for name in schema.LATER_TABLES.keys() - known:
            self._database.execute(f"CREATE TEMP TABLE {name} ({schema.LATER_TABLES[name]})")

    def __repr__(self) -> str:
        return f"Session({str(self.folder)!r}, begun {self.started:%Y-%m-%d %H:%M})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of its database."""
        self._database.close()

    def __len__(self) -> int:
        return self._value("SELECT count(*) FROM bins")

    @property
    def is_extracted(self) -> bool:
        """Whether this server made features from samples, rather than only receiving them."""
        return any(event.detail["kind"] in ("broadband", "band") for event in self.events("stream"))

    @property
    def metadata(self) -> Metadata:
        """[metadata], with whatever was changed while the session ran."""
        values = self.settings.metadata.model_dump()
        for event in self.events("set", "resume"):
            given = dict(flatten(event.detail["settings"]))
            values = {key: given.get(f"metadata.{key}", value) for key, value in values.items()}
        return Metadata(**values)

    def streams(self) -> dict[str, StreamFormat]:
        """The neural streams, in the order of their features."""
        details = {each.detail["stream"]: each.detail for each in self.events("stream") if "features" in each.detail}
        keys = ("stream", "kind", "rate_hz", "channels", "dtype", "scale")
        names = (name for name in self.settings.streams or details if name in details)
        return {name: StreamFormat(*(details[name][key] for key in keys)) for name in names}

    def decoder_ids(self) -> list[str]:
        """In the order in which they were added."""
        return [row[0] for row in self._with_rescued("decoders", "id")]

    def outside_decoders(self) -> dict[str, External]:
        """Those that were put to use, by name."""
        details = (each.detail for each in self.events("use", "scheduled"))
        return {each["source"]: External(each["source"], each["fingers"]) for each in details if "fingers" in each}

    def shifts(self) -> dict[tuple[str, int], dict[int, int]]:
        """For each stream with its own clock, by epoch: what is added to its bin numbers, from each joined bin on."""
        found: dict[tuple[str, int], dict[int, int]] = {}
        for each in (event.detail for event in self.events("shifted")):
            found.setdefault((each["stream"], each["epoch"]), {})[each["bin"]] = each["offset"]
        return found

    def counts(self, table: str) -> tuple[int, int]:
        """How many rows a table has, and its last row's number; -1 if it has none."""
        return next(self._rows(f"SELECT count(*), coalesce(max(rowid), -1) FROM {table}"))

    def settings_at(self, epoch: int) -> ServerSettings:
        """The settings, with the thresholds that were calibrated before this epoch began."""
        details = [event.detail for event in self.events("calibrated")]
        return self.settings.with_calibrations(
            (ReferenceFit if "weights" in each else Calibration)(**each)
            for each in details
            if each.pop("epoch") < epoch
        )

    def updates(self, first_seq: int = 0, last_seq: int = limits.BIN_INDEX) -> Iterator[Update]:
        """What the server published, bin by bin: `seq`, `t`, `quality`, `features`, `position`, `velocity` and more.

        Example:
            >>> [update.position for update in session.updates(*session.blocks()["refit"])]
        """
        query = "SELECT * FROM bins LEFT JOIN answers USING (seq) LEFT JOIN blanked USING (seq) "
        query += "LEFT JOIN button USING (seq) WHERE seq BETWEEN ? AND ? ORDER BY seq"
        return map(updates.from_row, self._rows(query, first_seq, last_seq))

    def targets(self) -> dict[int, list[float]]:
        """The target on show during each bin, by seq."""
        return {
            seq: updates.floats(blob) or []
            for seq, blob in self._rows("SELECT seq, target FROM targets WHERE target NOT NULL")
        }

    def column(self, name: str, first_seq: int = 0, count: int = -1) -> Iterator[tuple[Any, ...]]:
        """Columns of the bins and their targets, as stored, for so many bins from a seq on. `name` is SQL."""
        query = f"SELECT {name} FROM bins LEFT JOIN targets USING (seq) LEFT JOIN button USING (seq) "
        query += "WHERE seq >= ? ORDER BY seq LIMIT ?"
        return self._rows(query, first_seq, count)

    def trials(self) -> list[Trial]:
        """Every trial in order, also the interrupted ones. Times are in seconds, and positions from 0 to 1.

        Example:
            >>> [trial.bit_rate for trial in session.trials() if trial.block == "refit"]
        """
        return list(self.each_trial())

    def each_trial(self) -> Iterator[Trial]:
        """The `trials`, one at a time."""
        return (Trial.model_validate_json(row) for (row,) in self._with_rescued("trials", "json"))

    def events(self, *kinds: str) -> list[Event]:
        """All events in order, or those of these kinds. Each has `kind`, `seq`, `unix_s` and `detail`.

        Example:
            >>> [event.detail["text"] for event in session.events("note")]
        """
        rows = self._with_rescued("events", "kind, seq, unix_s, json")
        return [
            Event(kind, seq, at, json.loads(detail)) for kind, seq, at, detail in rows if kind in kinds or not kinds
        ]

    def trials_frame(self) -> "DataFrame":
        """A pandas frame with a row for each trial, and the columns of `spikeband export`'s CSV.

        Times are in seconds, positions from 0 to 1, and bit rates in bit/s. Interrupted trials have rows too.

        Example:
            >>> session.trials_frame().groupby("block").bit_rate.mean()
        """
        return frames.frame(map(frames.trial_row, self.each_trial()), Trial.model_fields)

    def bins_frame(self, block: str | None = None) -> "DataFrame":
        """A pandas frame with a row for each bin of a block, or of the whole session. `table` has their features.

        It has `seq`, `t` in seconds, `quality`, `source`, `pressed`, `click`, `block`, `trial` and `state`. Each
        finger group has a column for its `position`, `velocity` in range per second, `hand` and `target`, such as
        `position_0`.

        Raises:
            SpikebandError: If there is no such block.

        Example:
            >>> session.bins_frame("refit").plot(x="t", y=["position_0", "target_0"])
        """
        first, last = self.extent(block)
        shown = zip(self.updates(first, last), self.column("block, trial, state, target", first), strict=False)
        rows = (frames.bin_row(update, task[:3], updates.floats(task[3])) for update, task in shown)
        return frames.frame(rows, ("seq", "t", "quality", "source"))

    def events_frame(self, *kinds: str) -> "DataFrame":
        """A pandas frame of the `events` of these kinds, or of all: `kind`, `seq`, `unix_s`, and the `detail`.

        Example:
            >>> session.events_frame("use", "freeze")
        """
        return frames.frame((each._asdict() for each in self.events(*kinds)), Event._fields)

    def labels(self, block: str | None = None) -> "Labels":
        """The features of a block, by default the last, with the velocity that the subject meant in each bin.

        Raises:
            SpikebandError: If there is no such block, or it has too few bins with a movement.

        Example:
            >>> features, _, velocity, trial_starts, _ = session.labels("kalman")
        """
        from spikeband.decoders.training.labels import labelled  # with it comes SciPy, which takes a second

        return labelled(Table.joined(list(self.training_rows(None, block)[0].pieces())))

    def latencies_us(self) -> np.ndarray:
        """For each bin, the time in the server from reading its last block to sending its position."""
        return np.array([row[0] for row in self._rows("SELECT latency_us FROM bins ORDER BY seq")], float)

    def decoder(self, id: str) -> Decoder:
        """The decoder with this id. It opens also where its plug-in is not installed.

        Raises:
            SpikebandError: If the session has none of that id.

        Example:
            >>> session.decoder(session.decoder_ids()[-1]).save("last.npz")
        """
        return decoder_files.read(io.BytesIO(self.decoder_file(id)), must_run=False)

    def decoder_file(self, id: str) -> bytes:
        """The log's own copy."""
        rescued = (row[1] for table, row in self._rescued if table == "decoders" and row[0] == id)
        if (file := self._value("SELECT file FROM decoders WHERE id = ?", id) or next(rescued, None)) is None:
            raise SpikebandError(f"the session has no decoder {id!r}")
        return file

    def altered_tables(self) -> list[str]:
        """Those whose rows no longer match the server's checksum. Formats 1 and 2 have none."""
        if self._checksums is None:
            return []
        now = checksums.of_tables(self._rows)
        return [table for table in now if now[table] != self._checksums.get(table, 0)]

    def raw_files(self) -> list[FlatFile]:
        """The recorded samples, if any, in the order in which their runs began."""
        paths = (path for path in (self.folder / schema.RAW).glob("*.bin") if path.with_suffix(".json").exists())
        files = [FlatFile(path, Description.beside(path)) for path in sorted(paths)]
        return sorted(files, key=lambda file: file.description.epoch)

    def blocks(self) -> dict[str, tuple[int, int]]:
        """The first and last seq of each block of trials, in order.

        Example:
            >>> first_seq, last_seq = session.blocks()["hand"]
        """
        query = "SELECT block, min(seq), max(seq) FROM targets WHERE block NOT NULL GROUP BY block ORDER BY 2"
        return {name: (first, last) for name, first, last in self._rows(query)}

    def table(self, block: str | None = None, closed_loop: bool = False) -> Table:
        """The features of a block or of the whole session, with the measured hand as the position.

        With `closed_loop`, the position and the velocity are those that a decoder displayed.

        Raises:
            SpikebandError: If there is no such block, or the session has no bins.

        Example:
            >>> session.table("hand")
        """
        return Table.joined(list(self._table_rows(block, closed_loop, is_for_training=False).pieces()))

    def training_data(self, method: str, block: str | None = None) -> tuple[Table, Decoder | None]:
        """What a method learns from, and the decoder that drove the fingers then.

        A method that refines a decoder takes the last block which one drove, and failing that the hand's.
        """
        rows, base = self.training_rows(method, block)
        return Table.joined(list(rows.pieces())), base

    def training_rows(self, method: str | None, block: str | None = None) -> tuple[SessionRows, Decoder | None]:
        """`training_data`, to be read in pieces while the session is open.

        With no method, to go on from an earlier decoder: by default the last block, whoever drove it.
        """
        if method == CLICK:
            return dataclasses.replace(self._table_rows(block), is_for_clicks=True), None
        if method is None:
            block = block or next(reversed(self.blocks()), None)
            is_closed_loop = not any(trial.open_loop for trial in self.each_trial() if trial.block == block)
        else:
            is_closed_loop = learns_in_closed_loop(method)
        if block is None and method in BIOFEEDBACK:
            block = next((name for name in reversed(self.blocks()) if name.startswith(BIOFEEDBACK[method].block)), None)
        query = (
            "SELECT source, block FROM bins JOIN targets USING (seq) "
            "WHERE source != ? AND seq BETWEEN ? AND ? ORDER BY seq DESC LIMIT 1"
        )
        source, last_block = next(self._rows(query, HAND, *self.extent(block)), (None, None))
        if source == ASSIST:  # the subject watched, so what was on show stands in for the hand
            return self._table_rows(block or last_block, closed_loop=True), None
        if source and is_closed_loop:
            base = None if source in self.outside_decoders() else self.decoder(source)
            return self._table_rows(block or last_block, closed_loop=True), base
        rows = self._table_rows(block)
        if block is None and "watching" in self.blocks() and next(rows.pieces()).position is None:
            return self._table_rows("watching", closed_loop=True), None
        return rows, None

    def misfit_since(self) -> int | None:
        """If the last decoder to drive was a misfit to the end: the seq from which it was."""
        decoded = "FROM bins WHERE source NOT IN (?, ?) AND NOT instr(quality, ?)"
        values = HAND, ASSIST, Flag.FROZEN
        sound = self._value(f"SELECT max(seq) {decoded} AND NOT instr(quality, ?)", *values, Flag.MISFIT)
        return None if sound is None else self._value(f"SELECT min(seq) {decoded} AND seq > ?", *values, sound)

    def hand_rows(self) -> SessionRows | None:
        """The bins in which the hand drove, if it ever did."""
        first, last = next(self._rows("SELECT min(seq), max(seq) FROM bins WHERE source = ?", HAND))
        return None if first is None else dataclasses.replace(self._table_rows(None), extent=(first, last))

    def _table_rows(self, block: str | None, closed_loop: bool = False, is_for_training: bool = True) -> SessionRows:
        extent = self.extent(block)
        if not self._value("SELECT 1 FROM bins WHERE seq BETWEEN ? AND ? LIMIT 1", *extent):
            raise SpikebandError(f"the session in {self.folder} has no bins")
        radius = self._value("SELECT radius FROM targets WHERE seq <= ? ORDER BY seq DESC LIMIT 1", extent[1])
        is_known = self.is_extracted or self.settings.streams
        fields = {
            "bin_s": self.settings.bin_s,
            "target_radius": radius or Table.target_radius,
            "settings": self.settings_at(limits.BIN_INDEX).feature_settings() if is_known else None,
            "streams": tuple(self.streams()),
            "is_bounded": True,
        }
        # Biofeedback learns from every bin of a block, and not only from those with a target.
        skips_waits = is_for_training and block is not None and self.settings.is_field_potential
        more = {"is_for_training": is_for_training, "fields": fields, "skips_waits": skips_waits}
        return SessionRows.of(self._rows, extent, block is None, closed_loop, **more)

    def _with_rescued(self, table: str, columns: str) -> Iterator[tuple]:
        yield from self._rows(f"SELECT {columns} FROM {table} ORDER BY rowid")
        yield from (row for name, row in self._rescued if name == table)

    def extent(self, block: str | None) -> tuple[int, int]:
        """The first and last seq of a block, or of any."""
        if block is None:
            return 0, limits.BIN_INDEX
        blocks = self.blocks()
        if block not in blocks:
            raise SpikebandError(f"the session has no block {block!r}; its blocks are: {', '.join(blocks) or 'none'}")
        return blocks[block]

    def _rows(self, query: str, *values: object) -> Iterator[tuple]:
        try:
            for row in self._database.execute(query, values):  # noqa: UP028 (the cursor may outlive the database)
                yield row
        except sqlite3.Error as error:
            raise SpikebandError(f"the session in {self.folder} is damaged: {error}") from None

    def _value(self, query: str, *values: object) -> Any:
        return next(self._rows(query, *values), (None,))[0]

"""Writes a session: SQLite in WAL mode, committed four times a second."""

import contextlib
import json
import os
import re
import sqlite3
import struct
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from spikeband.engine.update import Update
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.protocol.messages import TaskReport, Trial
from spikeband.settings.server import ServerSettings
from spikeband.store import archive
from spikeband.store.session import checksums, rescue, schema
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.session.events import Event
from spikeband.store.versions import versions

_INSERT = {
    "bins": "INSERT INTO bins VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    "targets": "INSERT INTO targets VALUES (?, ?, ?, ?, ?, ?)",
    "answers": "REPLACE INTO answers VALUES (?, ?, ?, ?)",
    "blanked": "REPLACE INTO blanked VALUES (?, ?)",
    "presses": "INSERT INTO presses VALUES (?)",
    "button": "REPLACE INTO button VALUES (?, ?, ?, ?)",
    "trials": "INSERT INTO trials (json) VALUES (?)",
    "decoders": "INSERT OR IGNORE INTO decoders VALUES (?, zeroblob(?))",
    "events": "INSERT INTO events (kind, seq, unix_s, json) VALUES (?, ?, ?, ?)",
}
_ROW_BYTES = 1000  # about what a waiting row takes in memory, beside its features
RESERVE_BYTES = 8 * limits.MIB


def _blob(values: list[float] | None) -> bytes | None:
    return None if values is None else struct.pack(f"<{len(values)}d", *values)


def _connected(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, check_same_thread=False)
    # Without fullfsync, macOS leaves a commit in the drive's own cache.
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;")
    return database


class Tally(NamedTuple):
    """What has been written, by table."""

    rows: Counter[str]
    checksums: Counter[str]

    def add(self, table: str, row: tuple, sign: int = 1) -> None:
        self.rows[table] += sign
        self.checksums[table] += sign * checksums.of_row(row)


class SessionLog(BackgroundWriter[rescue.Row]):
    def __init__(self, folder: Path, settings: ServerSettings, resumes: bool = False) -> None:
        """To resume a session, hold its `lock`."""
        self.folder = folder
        self.rescued: Path | None = None  # where `close` put the rows that the database would not take
        self.moved: str | None = None  # for people: why `folder` is no longer the one that was asked for
        self._settings = settings
        self.history: list[Event] = []  # for the console, also while the disk is full
        path = folder / schema.DATABASE
        if not resumes:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                path.touch(exist_ok=False)
            except FileExistsError:
                raise SpikebandError(
                    f"{folder} already holds a session, which is never overwritten; "
                    "name a new folder, or go on with this one with --resume"
                ) from None
        try:
            self._database, self._file = _connected(path), path.stat()
            self._tally = self._reopened() if resumes else self._created(settings)
            self._write(rescue.load(folder))
        except (sqlite3.Error, OSError) as error:
            if not resumes:
                path.unlink()
            raise SpikebandError(f"cannot write a session in {folder}: {error}") from None
        (folder / schema.RESCUED).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            (folder / schema.RESERVE).write_bytes(os.urandom(RESERVE_BYTES))  # some disks would compress zeros
        archive.sync_folder(folder.absolute().parent)
        super().__init__(period_s=0.25, capacity_bytes=64 * limits.MIB)

    def bin(self, update: Update, latency_us: float) -> None:
        self.put(("bins", (update, latency_us)), update.features.nbytes + _ROW_BYTES)

    def target(self, seq: int, report: TaskReport) -> None:
        row = (seq, report.block, report.trial, report.state, _blob(report.target), report.radius)
        self.put(("targets", row), _ROW_BYTES)
        if report.press:
            self.put(("presses", (seq,)), _ROW_BYTES)

    def trial(self, trial: Trial) -> None:
        self.put_precious(("trials", (trial.model_dump_json(),)))

    def decoder(self, id: str, file: bytes) -> None:
        self.put_precious(("decoders", (id, file)))

    def event(self, kind: str, seq: int, detail: dict[str, Any]) -> None:
        event = Event(kind, seq, time.time(), detail)
        if event.is_history:
            self.history.append(event)
        item = "events", (kind, seq, event.unix_s, json.dumps(detail))
        if self.error and kind in ("gap", "stream"):  # a faulty source can send these without end
            self.put(item, _ROW_BYTES)
        else:
            self.put_precious(item)

    def close(self) -> int:
        lost = super().close()
        if self._precious and (path := rescue.save(list(self._precious), self.folder)):
            self.rescued, lost = path, lost - len(self._precious)
        return lost

    def _created(self, settings: ServerSettings) -> Tally:
        self._database.executescript(schema.TABLES)
        meta = {
            "started": datetime.now().astimezone().isoformat(),
            "format": schema.FORMAT_VERSION,
            "settings": settings.model_dump(mode="json"),
            "given": settings.model_dump(mode="json", exclude_unset=True),
            "versions": versions(),
        }
        self._database.executemany("INSERT INTO meta VALUES (?, ?)", [(key, json.dumps(meta[key])) for key in meta])
        return Tally(Counter(dict.fromkeys(schema.COUNTED, 0)), Counter(checksums.of_tables(self._database.execute)))

    def _reopened(self) -> Tally:
        execute = self._database.execute
        for statement in schema.CREATE_LATER:
            execute(statement)
        meta = {key: json.loads(value) for key, value in execute("SELECT key, json FROM meta")}
        rows = {table: execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in schema.COUNTED}
        if execute("PRAGMA user_version").fetchone()[0] < 3:
            meta["checksums"] = checksums.of_tables(execute)
            execute("REPLACE INTO meta VALUES ('checksums', ?)", (json.dumps(meta["checksums"]),))
        execute(f"PRAGMA user_version = {schema.FORMAT_VERSION}")
        tally = Tally(Counter(rows | meta.get("tally", {})), Counter(meta.get("checksums", {})))
        # A target that was logged for a bin which never was would fall to another bin now.
        self._delete("seq > (SELECT coalesce(max(seq), -1) FROM bins)", tally, {"targets", "presses"})
        return tally

    def _write(self, items: list[rescue.Row]) -> None:
        """The tally goes into the same transaction as the rows, so `verify` can tell if any go missing or change."""
        self._move_if_gone()
        tally, execute = Tally(self._tally.rows.copy(), self._tally.checksums.copy()), self._database.execute
        with self._database:
            for table, row in items:
                if table == "bins":
                    self._write_bin(row[0], row[1], tally)
                elif table == "decoders":
                    self._write_decoder(row[0], row[1], tally)
                else:
                    if table in ("targets", "presses"):
                        self._delete(f"seq = {row[0]:d}", tally, {table, "presses"})
                    elif table == "events" and row[0] == "plan":
                        self._save_protocol(row[1], json.loads(row[3]))
                    self._insert(table, row, tally)
            execute("REPLACE INTO meta VALUES ('tally', ?)", (json.dumps(tally.rows),))
            execute("REPLACE INTO meta VALUES ('checksums', ?)", (json.dumps(tally.checksums),))
        self._tally = tally

    def _move_if_gone(self) -> None:
        """A file that was deleted, or whose drive was ejected, may go on taking writes that nobody will ever read."""
        with contextlib.suppress(OSError):
            if os.path.samestat(self._file, (self.folder / schema.DATABASE).stat()):
                return
        folder, old = Path(tempfile.mkdtemp(prefix="spikeband-rescued-")), self._database
        path, what = folder / schema.DATABASE, "The whole log"
        try:
            with contextlib.closing(sqlite3.connect(path)) as copy:
                old.backup(copy)
            self._database = _connected(path)
        except sqlite3.Error:
            path.unlink(missing_ok=True)
            self._database, what = _connected(path), "From then on, the log"
            self._tally = self._created(self._settings)
        self.moved = f"the session's folder {self.folder} has gone. {what} is kept in {folder}; copy it to a safe place"
        self.moved += ". The raw samples stay with the old folder" * self._settings.record_raw
        self.folder, self._file = folder, path.stat()
        with contextlib.suppress(sqlite3.Error):
            old.close()
        for id, file in self._database.execute("SELECT * FROM decoders"):
            self._save_decoder(id, file)

    def _idle(self) -> None:
        with self._lock, contextlib.suppress(OSError, sqlite3.Error):  # the next write reports that
            self._move_if_gone()

    def _insert(self, table: str, row: tuple, tally: Tally) -> None:
        self._database.execute(_INSERT[table], row)
        tally.add(table, row)

    def _delete(self, where: str, tally: Tally, tables: set[str]) -> None:
        for table in tables:
            for row in self._database.execute(f"SELECT * FROM {table} WHERE {where}").fetchall():
                self._database.execute(f"DELETE FROM {table} WHERE seq = ?", row[:1])
                tally.add(table, row, sign=-1)

    def _write_bin(self, update: Update, latency_us: float, tally: Tally) -> None:
        faults = None if update.faults is None else update.faults.tobytes()
        row = (
            *(update.seq, update.epoch, update.bin, update.t, update.quality, update.features.tobytes(), faults),
            *(update.source, _blob(update.position), _blob(update.velocity), _blob(update.hand), latency_us),
        )
        self._insert("bins", row, tally)
        if update.blanked:
            self._insert("blanked", (update.seq, update.blanked), tally)
        if answer := update.answer:
            self._insert("answers", (update.seq, _blob(answer.values), answer.is_position, answer.wait_us), tally)
        answered = answer.pressed if answer else None
        if update.pressed or answered is not None:
            self._insert("button", (update.seq, update.pressed, update.click, answered), tally)

    def _write_decoder(self, id: str, file: bytes, tally: Tally) -> None:
        """An id stands for one decoder, so the first file under it is never overwritten."""
        added = self._database.execute(_INSERT["decoders"], (id, len(file)))
        if not added.rowcount:
            return
        # As a parameter, a large file would be copied with the interpreter locked.
        with self._database.blobopen("decoders", "file", added.lastrowid or 0) as blob:
            blob.write(file)
        self._save_decoder(id, file)
        tally.add("decoders", (id, file))

    def _save_decoder(self, id: str, file: bytes) -> None:
        with archive.replacing(self.folder / schema.DECODERS / f"{id}.npz") as partial:
            partial.write_bytes(file)

    def _save_protocol(self, seq: int, plan: dict[str, Any]) -> None:
        name = re.sub(r"[^A-Za-z0-9-]+", "_", plan["name"].removesuffix(".toml"))
        with archive.replacing(self.folder / schema.PROTOCOLS / f"{seq}-{name}.toml") as partial:
            partial.write_text(plan["text"], "utf-8")

    def _rescue(self) -> None:
        """Bins would use up the reserve in a minute, so only what is precious gets it, a little at a time."""
        reserve, precious = self.folder / schema.RESERVE, list(self._precious)
        while not self._attempt(precious, []):
            try:
                if not (size := reserve.stat().st_size):
                    return
                os.truncate(reserve, max(0, size - 65_536) if len(precious) < 100 else size // 2)
            except OSError:
                return

    def _finish(self) -> None:
        with contextlib.suppress(OSError, sqlite3.Error):
            self._move_if_gone()
        with contextlib.suppress(OSError):
            (self.folder / schema.RESERVE).unlink()
        # Out of WAL mode the session is one file, which also opens from read-only storage. If a
        # reader or a full disk prevents that, it stays complete together with its -wal file.
        with contextlib.suppress(sqlite3.Error):
            self._database.executescript("PRAGMA busy_timeout = 200; PRAGMA journal_mode = DELETE")
        self._database.close()


@contextlib.contextmanager
def lock(folder: Path) -> Iterator[None]:
    """One server at a time writes to a folder. The system lets go of the lock however that server ends."""
    folder.mkdir(parents=True, exist_ok=True)
    held = filelock.FileLock(folder / schema.LOCK, timeout=0)
    try:
        held.acquire()
    except filelock.Timeout:
        raise SpikebandError(f"another server is running the session in {folder}") from None
    except NotImplementedError:  # a network disk without locks
        pass
    try:
        yield
    finally:
        held.release()
        with contextlib.suppress(OSError):
            (folder / schema.LOCK).unlink()

"""Writes a session: SQLite in WAL mode, committed four times a second."""

import contextlib
import json
import os
import sqlite3
import struct
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock

from spikeband.engine.update import Update
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.protocol.messages import TaskReport, Trial
from spikeband.settings.server import ServerSettings
from spikeband.store import archive
from spikeband.store.session import rescue, schema
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.versions import versions

_INSERT = {
    "bins": "INSERT INTO bins VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    "targets": "INSERT OR IGNORE INTO targets VALUES (?, ?, ?, ?, ?, ?)",
    "trials": "INSERT INTO trials (json) VALUES (?)",
    "decoders": "INSERT OR IGNORE INTO decoders VALUES (?, zeroblob(?))",
    "events": "INSERT INTO events (kind, seq, unix_s, json) VALUES (?, ?, ?, ?)",
}
_ROW_BYTES = 1000  # about what a waiting row takes in memory, beside its features
RESERVE_BYTES = 8 * limits.MIB


def _blob(values: list[float] | None) -> bytes | None:
    return None if values is None else struct.pack(f"<{len(values)}d", *values)


class SessionLog(BackgroundWriter[rescue.Row]):
    def __init__(self, folder: Path, settings: ServerSettings, resumes: bool = False) -> None:
        """To resume a session, hold its `lock`."""
        self.folder = folder
        self.rescued: Path | None = None  # where `close` put the rows that the database would not take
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
            self._database = sqlite3.connect(path, check_same_thread=False)
            self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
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

    def trial(self, trial: Trial) -> None:
        self.put_precious(("trials", (trial.model_dump_json(),)))

    def decoder(self, id: str, file: bytes) -> None:
        self.put_precious(("decoders", (id, file)))

    def event(self, kind: str, seq: int, detail: dict[str, Any]) -> None:
        item = "events", (kind, seq, time.time(), json.dumps(detail))
        if self.error and kind in ("gap", "stream"):  # a faulty source can send these without end
            self.put(item, _ROW_BYTES)
        else:
            self.put_precious(item)

    def close(self) -> int:
        lost = super().close()
        if self._precious and (path := rescue.save(list(self._precious), self.folder)):
            self.rescued, lost = path, lost - len(self._precious)
        return lost

    def _created(self, settings: ServerSettings) -> dict[str, int]:
        self._database.executescript(schema.TABLES)
        meta = {
            "started": datetime.now().astimezone().isoformat(),
            "settings": settings.model_dump(mode="json"),
            "given": settings.model_dump(mode="json", exclude_unset=True),
            "versions": versions(),
        }
        self._database.executemany("INSERT INTO meta VALUES (?, ?)", [(key, json.dumps(meta[key])) for key in meta])
        return dict.fromkeys(schema.COUNTED, 0)

    def _reopened(self) -> dict[str, int]:
        """A target that was logged for a bin which never was would fall to another bin now."""
        execute = self._database.execute
        tally = {table: execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in schema.COUNTED}
        tally |= json.loads((execute("SELECT json FROM meta WHERE key = 'tally'").fetchone() or ["{}"])[0])
        tally["targets"] -= execute(
            "DELETE FROM targets WHERE seq > (SELECT coalesce(max(seq), -1) FROM bins)"
        ).rowcount
        execute(schema.ANSWERS)
        execute(f"PRAGMA user_version = {schema.FORMAT_VERSION}")
        return tally

    def _write(self, items: list[rescue.Row]) -> None:
        """The tally of each table's rows goes into the same transaction, so `verify` can tell if any go missing."""
        tally, execute = dict(self._tally), self._database.execute
        with self._database:
            for table, row in items:
                if table == "bins" and (answer := row[0].answer):
                    execute("REPLACE INTO answers VALUES (?, ?, ?, ?)", (row[0].seq, _blob(answer.values), *answer[1:]))
                if table == "decoders":
                    tally[table] += self._write_decoder(*row)
                elif execute(_INSERT[table], self._bin_row(*row) if table == "bins" else row).rowcount:
                    tally[table] += 1
                else:
                    execute(_INSERT[table].replace("IGNORE", "REPLACE"), row)
            execute("INSERT OR REPLACE INTO meta VALUES ('tally', ?)", (json.dumps(tally),))
        self._tally = tally

    def _write_decoder(self, id: str, file: bytes) -> int:
        added = self._database.execute(_INSERT["decoders"], (id, len(file)))
        if added.rowcount:
            # As a parameter, a large file would be copied with the interpreter locked.
            with self._database.blobopen("decoders", "file", added.lastrowid or 0) as blob:
                blob.write(file)
        with archive.replacing(self.folder / schema.DECODERS / f"{id}.npz") as partial:
            partial.write_bytes(file)
        return added.rowcount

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

    @staticmethod
    def _bin_row(update: Update, latency_us: float) -> tuple:
        faults = None if update.faults is None else update.faults.tobytes()
        return (
            *(update.seq, update.epoch, update.bin, update.t, update.quality, update.features.tobytes(), faults),
            *(update.source, _blob(update.position), _blob(update.velocity), _blob(update.hand), latency_us),
        )

    def _finish(self) -> None:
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

"""Writes a session: SQLite in WAL mode, committed four times a second."""

import contextlib
import json
import sqlite3
import struct
import time
from datetime import datetime
from pathlib import Path
from typing import Any

from spikeband.engine.update import Update
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.protocol.messages import TaskReport, Trial
from spikeband.settings.server import ServerSettings
from spikeband.store import archive
from spikeband.store.session import schema
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.versions import versions

_INSERT = {
    "bins": "INSERT INTO bins VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    "targets": "INSERT OR REPLACE INTO targets VALUES (?, ?, ?, ?, ?, ?)",
    "trials": "INSERT INTO trials (json) VALUES (?)",
    "decoders": "INSERT OR IGNORE INTO decoders VALUES (?, ?)",
    "events": "INSERT INTO events (kind, seq, unix_s, json) VALUES (?, ?, ?, ?)",
}
_ROW_BYTES = 1000  # about what a waiting row takes in memory, beside its features


def _blob(values: list[float] | None) -> bytes | None:
    return None if values is None else struct.pack(f"<{len(values)}d", *values)


class SessionLog(BackgroundWriter[tuple[str, tuple]]):
    def __init__(self, folder: Path, settings: ServerSettings) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / schema.DATABASE
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise SpikebandError(
                f"{folder} already holds a session, which is never overwritten; name a new folder"
            ) from None
        meta = {
            "started": datetime.now().astimezone().isoformat(),
            "settings": settings.model_dump(mode="json"),
            "versions": versions(),
        }
        try:
            self._database = sqlite3.connect(path, check_same_thread=False)
            self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;" + schema.TABLES)
            with self._database:
                rows = [(key, json.dumps(value)) for key, value in meta.items()]
                self._database.executemany("INSERT INTO meta VALUES (?, ?)", rows)
        except sqlite3.Error as error:
            path.unlink()
            raise SpikebandError(f"cannot create a session in {folder}: {error}") from None
        super().__init__(period_s=0.25, capacity_bytes=64 * limits.MIB)

    def bin(self, update: Update, latency_us: float) -> None:
        self.put(("bins", (update, latency_us)), update.features.nbytes + _ROW_BYTES)

    def target(self, seq: int, report: TaskReport) -> None:
        row = (seq, report.block, report.trial, report.state, _blob(report.target), report.radius)
        self.put(("targets", row), _ROW_BYTES)

    def trial(self, trial: Trial) -> None:
        self.put(("trials", (trial.model_dump_json(),)), _ROW_BYTES, is_precious=True)

    def decoder(self, id: str, file: bytes) -> None:
        self.put(("decoders", (id, file)), 0, is_precious=True)

    def event(self, kind: str, seq: int, detail: dict[str, Any]) -> None:
        self.put(("events", (kind, seq, time.time(), json.dumps(detail))), _ROW_BYTES, is_precious=True)

    def _write(self, items: list[tuple[str, tuple]]) -> None:
        with self._database:
            for table, row in items:
                self._database.execute(_INSERT[table], self._bin_row(*row) if table == "bins" else row)
                if table == "decoders":
                    with archive.replacing(self.folder / schema.DECODERS / f"{row[0]}.npz") as partial:
                        partial.write_bytes(row[1])

    @staticmethod
    def _bin_row(update: Update, latency_us: float) -> tuple:
        faults = None if update.faults is None else update.faults.tobytes()
        return (
            *(update.seq, update.epoch, update.bin, update.t, update.quality, update.features.tobytes(), faults),
            *(update.source, _blob(update.position), _blob(update.velocity), _blob(update.hand), latency_us),
        )

    def _finish(self) -> None:
        # Out of WAL mode the session is one file, which also opens from read-only storage. If a
        # reader or a full disk prevents that, it stays complete together with its -wal file.
        with contextlib.suppress(sqlite3.Error):
            self._database.executescript("PRAGMA busy_timeout = 200; PRAGMA journal_mode = DELETE")
        self._database.close()

"""Tells a program that knows only a local server's ingest endpoint where its control endpoint is."""

import getpass
import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil


@contextmanager
def listed(ingest: str, control: str) -> Iterator[None]:
    """Where the entry cannot be written, the server does without."""
    with suppress(OSError):
        _entry(ingest).write_text(json.dumps({"control": control, "pid": os.getpid()}))
    try:
        yield
    finally:
        with suppress(OSError):
            _entry(ingest).unlink()


def control_beside(ingest: str) -> str | None:
    with suppress(OSError, ValueError):
        entry = json.loads(_entry(ingest).read_text())
        return entry["control"] if psutil.pid_exists(entry["pid"]) else None
    return None


def _entry(ingest: str) -> Path:
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir(), f"spikeband-servers-{user}")
    folder.mkdir(0o700, exist_ok=True)
    if isinstance(user, int) and folder.lstat().st_uid != user:
        raise PermissionError(f"{folder} is another user's")
    return folder / hashlib.sha256(ingest.replace("//localhost:", "//127.0.0.1:").encode()).hexdigest()[:16]

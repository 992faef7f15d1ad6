"""Child processes that cannot outlive their parent."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.service.system.children import APART, EXIT_WITH_STDIN, ask_to_stop
from spikeband.settings.files import flatten

FREE_PORTS = [part for name in ("ingest", "updates", "control") for part in (f"--{name}", "tcp://127.0.0.1:*")]


@contextmanager
def child(
    arguments: Sequence[object],
    module: str = "spikeband",
    stderr: Any = None,
    environment: dict[str, str] | None = None,
) -> Iterator[subprocess.Popen[str]]:
    """Runs `python -m module`. It is in a session of its own, so Ctrl-C reaches it only through this process."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", module, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        env=os.environ | {EXIT_WITH_STDIN: "1"} | (environment or {}),
        text=True,
        **APART,
    ) as process:
        try:
            yield process
        finally:
            ask_to_stop(process)
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()


def first_line(process: subprocess.Popen[str], what: str) -> str:
    assert process.stdout
    if not (line := process.stdout.readline()):
        raise SpikebandError(f"the {what} did not start")
    return line


@contextmanager
def local_server(*arguments: object, stderr: Any = None) -> Iterator[dict[str, Any]]:
    """A server on free loopback ports. Yields its endpoints, session and pid once it is ready."""
    with child(["serve", "--json", *FREE_PORTS, *arguments], stderr=stderr) as process:
        yield json.loads(first_line(process, "server")) | {"pid": process.pid}


def as_arguments(settings: Any, *without: str) -> list[str]:
    """--set arguments that give a child the settings which the user changed."""
    changed = flatten(settings.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude=set(without)))
    return [part for key, value in changed for part in ("--set", f"{key}={json.dumps(value, ensure_ascii=False)}")]

"""A program of the rig that is started again when it dies."""

import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from spikeband_clients.api.processes import child

RETRY_S, LONGEST_RETRY_S, STEADY_S = 0.25, 8.0, 10.0


def last_words_in(log: IO[str]) -> str:
    log.seek(0)
    lines = log.read().strip().splitlines()
    return lines[-1].removeprefix("Error: ") if lines else "it gave no reason"


class Program:
    def __init__(
        self, name: str, arguments: Sequence[object], logs: Path, environment: dict[str, str] | None = None
    ) -> None:
        self.name, self.arguments, self.log = name, list(arguments), logs / f"{name}.log"
        self._environment, self._stack = environment, ExitStack()
        self._retry_s = RETRY_S
        self._due: float | None = None
        self._last_words = ""
        self._start()

    @property
    def last_words(self) -> str:
        self._read_log()
        return self._last_words

    def review(self) -> str | None:
        """Says so if it has just died."""
        now = time.perf_counter()
        if self._due is not None and now >= self._due:
            self._start()
        elif self._due is None and (code := self.process.poll()) is not None:
            self._retry_s = RETRY_S if now - self._started > STEADY_S else min(2 * self._retry_s, LONGEST_RETRY_S)
            self._due = now + self._retry_s
            return f"the {self.name} died ({f'signal {-code}' if code < 0 else self.last_words}); starting it again"
        return None

    def stop(self) -> int:
        self._stack.close()
        return self.process.returncode

    def _start(self) -> None:
        self._stack.close()
        self.log.parent.mkdir(parents=True, exist_ok=True)
        self._file = self._stack.enter_context(self.log.open("a+", errors="replace"))
        self._stack.callback(self._read_log)
        self.process: subprocess.Popen[str] = self._stack.enter_context(
            child(self.arguments, stderr=self._file, environment=self._environment)
        )
        self._started, self._due = time.perf_counter(), None

    def _read_log(self) -> None:
        """From the open file, since its folder may have been deleted."""
        if not self._file.closed:
            self._last_words = last_words_in(self._file)

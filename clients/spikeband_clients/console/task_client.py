"""The task client that the console starts when a block is requested and there is none."""

import subprocess
from contextlib import ExitStack
from typing import Any, Self

from spikeband.settings import Settings
from spikeband_clients.api.processes import as_arguments, child


class TaskClient:
    def __init__(self, settings: Settings, may_start: bool) -> None:
        self.may_start = may_start
        self._arguments = ["task", "--on-request", *as_arguments(settings)]
        self._stack = ExitStack()
        self._process: subprocess.Popen[str] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        if not self.is_running:
            self.stop()
            self._process = self._stack.enter_context(child(self._arguments))

    def stop(self) -> None:
        self._stack.close()
        self._process = None

    def give_way_to(self, report: dict[str, Any]) -> None:
        """Stop if the report is from a task that someone started by hand: the two would overwrite each other."""
        if report["state"] != "done" and not report["takes_requests"]:
            self.stop()

"""Runs each plug-in's code in a thread of its own, so that one which raises or hangs costs only its bins."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from spikeband.errors import PluginError
from spikeband.features.calls import in_line


class Watchdog:
    """A `Caller`. While a job that has overrun goes on, that plug-in is given no other."""

    def __init__(self, patience_s: float) -> None:
        self.last_fault = ""
        self._patience_s = patience_s
        self._queues: dict[str, queue.SimpleQueue] = {}
        self._last: dict[str, Future] = {}

    def __call__(self, name: str, job: Callable[[], Any]) -> Any:
        if name not in self._queues:
            self._queues[name] = queue.SimpleQueue()
            # Not an executor's thread, which would keep the server from ending.
            threading.Thread(target=_work, args=(name, self._queues[name]), daemon=True).start()
        elif not self._last[name].done():
            return None
        self._last[name] = future = Future[Any]()
        self._queues[name].put((job, future))
        try:
            return future.result(self._patience_s)
        except TimeoutError:
            self.last_fault = f"the plug-in {name!r} took longer than {1000 * self._patience_s:g} ms"
        except PluginError as error:
            self.last_fault = str(error)[:500]
        return None


def _work(name: str, jobs: queue.SimpleQueue) -> None:
    while True:
        job, future = jobs.get()
        try:
            future.set_result(in_line(name, job))
        except PluginError as error:
            future.set_exception(error)

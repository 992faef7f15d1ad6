"""Tells the operator of a bridge's troubles, as alerts in the server and on the bridge's own terminal."""

import functools
import queue
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from spikeband_clients.api.control import Control

# An alert is repeated for as long as it holds, so none outlasts a bridge that was killed.
REPEAT_S, LASTS_S = 1.0, 5.0
CONNECT_S, STOPPED_S = 0.5, 60.0
WARNED_S = 10.0
LEVELS = {"stopped": "alarm", "rig": "alarm", "output": "alarm"}  # by cause
LEVELS |= dict.fromkeys(("changed", "paused", "warning"), "warning")


class Reporter:
    """Any thread may use it. An error that ends the bridge is an alarm for a minute, or until it works again."""

    def __init__(
        self, rig: str, which: object, connect: Callable[[], Control], say: Callable[[str], None], gives_rewards: bool
    ) -> None:
        """`which` tells this bridge from others of its rig, and is the same when it is started again."""
        self._rig, self._key = rig, f"bridge {zlib.crc32(repr((rig, which)).encode()):08x}"
        self._connect, self._gives_rewards = connect, gives_rewards
        self._say_once = functools.lru_cache(64)(say)  # a rig may repeat its fault with every message
        self._texts: dict[str, str | None] = {}
        self._warned = 0.0
        self._requests = queue.SimpleQueue[dict[str, Any] | None]()
        self._is_over = False
        self._thread = threading.Thread(target=self._run, name="Reporter")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._texts = dict.fromkeys(LEVELS)
        if isinstance(error, Exception):
            self.alert("stopped", f"it has stopped: {error}")
        self._is_over = True
        self._requests.put(None)
        self._thread.join()

    def alert(self, cause: str, text: str | None) -> None:
        """Until it is cleared with None."""
        if cause == "rig" and not text:
            self.alert("stopped", None)
        if text and cause == "output":
            self._say_once(f"ALARM: {text}")
        text = text and f"the {self._rig} bridge: {text}"[:1000]
        if self._texts.get(cause, "") != text:
            self._texts[cause] = text
            self._requests.put(None)

    def warn(self, text: str) -> None:
        self._say_once(f"warning: {text}")
        self._warned = time.perf_counter()
        self.alert("warning", text)

    def notify(self, op: str, **fields: Any) -> None:
        """Any other request. Without a server it is dropped."""
        self._requests.put({"op": op, **fields})

    def _run(self) -> None:
        told: dict[str, str | None] = {}
        repeated = 0.0
        with self._connect() as control:
            control.is_connected(CONNECT_S)  # or the first inputs, or an error at the start, would be dropped
            while not (self._is_over and self._requests.empty()):
                with suppress(queue.Empty):
                    if request := self._requests.get(timeout=0.1):
                        control.notify(**request)
                if (now := time.perf_counter()) - self._warned > WARNED_S and self._texts.get("warning"):
                    self.alert("warning", None)
                if now - repeated > REPEAT_S and (not self._gives_rewards or control.notify("given")):
                    repeated, told = now, {cause: text for cause, text in told.items() if not text}
                for cause, text in self._texts.copy().items():
                    if told.get(cause, "") != text and self._send(control, cause, text):
                        told[cause] = text

    def _send(self, control: Control, cause: str, text: str | None) -> bool:
        for_s = STOPPED_S if cause == "stopped" else LASTS_S
        return control.notify("alert", key=f"{self._key} {cause}", level=LEVELS[cause], text=text, for_s=for_s)

"""Controlling the server."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import msgpack
import zmq
from pydantic import BaseModel

from spikeband.errors import SpikebandError
from spikeband.protocol import wire
from spikeband.settings import KeySettings
from spikeband.settings.server import CONTROL
from spikeband_clients.api.connection import Connection, milliseconds

Reply = dict[str, Any]
PART_BYTES = 500_000


def file_parts(file: bytes) -> Iterator[dict[str, Any]]:
    """The fields of each `load` request."""
    for offset in range(0, len(file) or 1, PART_BYTES):
        yield {"file": file[offset : offset + PART_BYTES], "offset": offset, "more": offset + PART_BYTES < len(file)}


def train_fields(method: str, block: str | None, activate: bool, keywords: dict[str, Any]) -> dict[str, Any]:
    """Of a `train` request. A keyword is one of the request's own fields, or else a key of [training]."""
    own = {key: keywords[key] for key in keywords if key in ("blocks", "between", "not_before_seq", "closed_loop_only")}
    given = keywords.get("settings") or {}
    if isinstance(given, BaseModel):
        given = given.model_dump(exclude_unset=True)
    if not isinstance(given, dict):
        raise SpikebandError(f"settings should be a dictionary with keys of [training], not {type(given).__name__}")
    settings = given | {key: value for key, value in keywords.items() if key not in own and key != "settings"}
    return {"method": method, "block": block, "activate": activate, "settings": settings} | own


class Control(Connection):
    """Each call waits for the server's answer, and raises SpikebandError with its reason if that is no.

    Args:
        endpoint: The server's, for control.
        timeout_s: How long to wait for an answer. A training may take longer.
        keys: For a server on another machine.

    Example:
        >>> with Control() as control:
        ...     control.train("kalman", block="hand")
    """

    def __init__(self, endpoint: str = CONTROL, *, timeout_s: float = 10.0, keys: KeySettings | None = None) -> None:
        # Nothing queues for an absent server: a request must not take effect long after it was made.
        super().__init__(zmq.DEALER, endpoint, keys, {zmq.IMMEDIATE: 1, zmq.LINGER: 1000, zmq.SNDHWM: 0})
        self.timeout_s = timeout_s
        self.refusal: str | None = None  # the last one of a request that was sent with `notify`
        self._last_id = 0
        self._replies: dict[int, Reply | None] = {}  # by ticket; None until the answer comes

    def status(self) -> Reply:
        """The server's state now, with the keys that the wire protocol lists.

        Example:
            >>> control.status()["alarms"]
        """
        return self.request("status")

    def train(self, method: str = "kalman", block: str | None = None, activate: bool = True, **settings: Any) -> Reply:
        """Train on the session so far, or one block of it, and wait until that is done.

        `settings` are keys of [training], as keywords or as `settings={...}`. The reply has the `decoder`'s id.

        Raises:
            SpikebandError: If there is too little to learn from, or a training is under way.

        Example:
            >>> control.train("kalman", "hand", lag_bins=1)["decoder"]
        """
        return self.result(self.submit("train", **train_fields(method, block, activate, settings)), None)

    def train_from(self, decoder: str, block: str | None = None, activate: bool = True) -> Reply:
        """Bring the decoder with this id up to date, by default on the last block.

        Example:
            >>> control.train_from(control.load("monday.npz"))
        """
        return self.result(self.submit("train", block=block, activate=activate, **{"from": decoder}), None)

    def use(self, source: str) -> int:
        """Give the fingers to "hand" or to a decoder's id. Returns the first seq that it drives.

        A click decoder's id gives it the button instead.

        Example:
            >>> control.use("hand")
        """
        return self.request("use", source=source)["seq"]

    def mask(self, channels: Iterable[int]) -> int:
        """Leave exactly these channels out of decoding; an empty list brings all back.

        Example:
            >>> control.mask([3, 17])
        """
        return self.request("mask", channels=list(channels))["seq"]

    def freeze(self, frozen: bool = True) -> int:
        """Hold the output still, or let it go. Returns the first seq that this affects.

        Example:
            >>> control.freeze(False)
        """
        return self.request("freeze", frozen=frozen)["seq"]

    def set(self, settings: dict[str, Any]) -> int:
        """Change live settings, by dotted key, between two bins.

        Example:
            >>> control.set({"output.gain": 1.5})
        """
        return self.request("set", settings=settings)["seq"]

    def event(self, name: str, data: Any = None) -> Reply:
        """Mark this moment in the session. The reply has its `seq` and its time `t` on the neural clock.

        Example:
            >>> control.event("stimulus", {"side": "left"})
        """
        return self.request("event", name=name, data=data)

    def load(self, path: str | Path) -> str:
        """Send a decoder's file to the server. Returns its id, for `use`.

        Example:
            >>> control.use(control.load("kalman.npz"))
        """
        return [self.request("load", **part) for part in file_parts(Path(path).read_bytes())][-1]["decoder"]

    def note(self, text: str) -> int:
        """Add a note to the session. Returns the seq at which it stands.

        Example:
            >>> control.note("changed the juice")
        """
        return self.request("note", text=text)["seq"]

    def alert(self, key: str, text: str | None, level: str = "alarm") -> int:
        """Show the operator an alarm or a warning, until a `text` of None under the same key clears it.

        Example:
            >>> control.alert("juice", "the bottle is empty")
        """
        return self.request("alert", key=key, text=text, level=level)["seq"]

    def request(self, op: str, **fields: Any) -> Reply:
        """Any operation of the protocol.

        Example:
            >>> control.request("run", action="block", trials=20)
        """
        return self.result(self.submit(op, **fields), self.timeout_s)

    def submit(self, op: str, **fields: Any) -> int:
        """Send a request, and return a ticket for `result`."""
        self._last_id += 1
        if not self._send({"op": op, **fields, "id": self._last_id}, self.timeout_s):
            raise self._no_server()
        self._replies[self._last_id] = None
        return self._last_id

    def result(self, ticket: int, timeout_s: float | None, meanwhile: Callable[[], object] | None = None) -> Reply:
        """The answer to a submitted request. `meanwhile` is called a few times a second until then."""
        deadline = time.perf_counter() + (math.inf if timeout_s is None else timeout_s)
        while not self.is_answered(ticket, 0.2) and self.is_connected() and time.perf_counter() <= deadline:
            if meanwhile:
                meanwhile()
        return self._answer(ticket, timeout_s)

    def is_answered(self, ticket: int, timeout_s: float = 0) -> bool:
        while not self._replies.get(ticket) and self._socket.poll(milliseconds(timeout_s)):
            self._read()
            timeout_s = 0
        return bool(self._replies.get(ticket))

    def is_connected(self, timeout_s: float = 0) -> bool:
        return bool(self._socket.poll(milliseconds(timeout_s), zmq.POLLOUT))

    def notify(self, op: str, **fields: Any) -> bool:
        """Send a request whose answer does not matter. False if there is no server."""
        self.is_answered(0)
        return self._send({"op": op, **fields}, 0)

    def _read(self) -> None:
        *envelope, packed = self._socket.recv_multipart()
        reply = msgpack.unpackb(packed)
        if envelope and int(envelope[0]) in self._replies:
            self._replies[int(envelope[0])] = reply
        elif not envelope and not reply["ok"]:
            self.refusal = reply["error"]

    def _answer(self, ticket: int, timeout_s: float | None) -> Reply:
        """Ends a wait: the reply, or why there is none."""
        if not self._replies.get(ticket):
            is_there = self.is_connected() and timeout_s is not None
            why = f"did not answer within {timeout_s:g} s" if is_there else "went away before it answered"
            raise SpikebandError(f"the server at {self.endpoint} {why}")
        reply = self._replies.pop(ticket) or {}
        if not reply["ok"]:
            raise SpikebandError(reply["error"])
        return reply

    def _send(self, fields: Reply, timeout_s: float) -> bool:
        try:
            if self.is_connected(timeout_s):
                # The envelope comes back even with the refusal of a request that was too large to read.
                envelope = [str(fields["id"]).encode()] if isinstance(fields.get("id"), int) else []
                self._socket.send_multipart([*envelope, wire.pack(fields)], zmq.NOBLOCK)
                return True
        except zmq.Again:
            pass
        return False

"""The control socket: one map in, one map out."""

import asyncio
import inspect
import reprlib
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from time import perf_counter
from typing import Any, NamedTuple, cast

import zmq
from pydantic import BaseModel, ValidationError

from spikeband.errors import SpikebandError
from spikeband.protocol import limits, maps, wire
from spikeband.settings.mistakes import explain

Reply = dict[str, Any]
Operation = tuple[type[BaseModel], Callable[[Any], Reply | Awaitable[Reply]]]
TURN_S = 0.0003  # the longest that requests go on before input gets its turn
MOST_FRAMES = 16  # the request, and the return addresses of any proxies on its way
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)


class Peer(NamedTuple):
    identity: bytes
    descriptor: int  # of its connection


class ControlSocket:
    """Requests are read in order, a short step at a time, so that none delays a bin.

    An operation that has to wait is a coroutine, and others are answered meanwhile.
    """

    def __init__(self, socket: zmq.Socket, operations: dict[str, Operation], channels: Callable[[], int]) -> None:
        self.peer = Peer(b"", -1)  # who sent the request that is being carried out
        self._socket, self._operations, self._channels = socket, operations, channels
        self._waiting: set[asyncio.Task] = set()
        self._steps: Iterator[None] = iter(())
        self._continuation: asyncio.Handle | None = None

    def drain(self) -> None:
        if self._continuation:
            return
        until = perf_counter() + TURN_S
        while perf_counter() < until:
            if next(self._steps, True):
                if not cast(int, self._socket.get(_EVENTS)) & _READABLE:
                    return
                self._steps = self._answer()
        self._continuation = asyncio.get_running_loop().call_soon(self._continue)

    def close(self) -> None:
        for pending in (*self._waiting, self._continuation):
            if pending:
                pending.cancel()

    def _continue(self) -> None:
        self._continuation = None
        self.drain()

    def _answer(self) -> Iterator[None]:
        route: list[zmq.Frame] = []
        while (body := self._socket.recv(copy=False)).more:
            route += [body] * (len(route) < MOST_FRAMES)
            if len(route) > 2:
                yield
        fields: dict[str, Any] = {}
        try:
            fields = yield from maps.unpacking(body.buffer, limits.CONTROL_BYTES, limits.VALUES + self._channels())
            name = fields.get("op")
            if not isinstance(name, str) or name not in self._operations:
                raise SpikebandError(f"unknown op {reprlib.repr(name)}; choose from {', '.join(self._operations)}")
            model, operate = self._operations[name]
            yield
            request = model.model_validate(fields)
            yield
            self.peer = Peer(route[0].bytes, _descriptor(body))
            reply = operate(request)
        except Exception as error:
            reply = _failure(error)
        if inspect.isawaitable(reply):
            task = asyncio.create_task(self._answer_later(route, fields, reply))
            self._waiting.add(task)
            task.add_done_callback(self._waiting.discard)
        else:
            self._send(route, fields, reply)

    async def _answer_later(self, route: list[zmq.Frame], request: Reply, pending: Awaitable[Reply]) -> None:
        try:
            reply = await pending
        except Exception as error:
            reply = _failure(error)
        self._send(route, request, reply)
        self.drain()  # sending may have swallowed the signal for a request that arrived meanwhile

    def _send(self, route: list[zmq.Frame], request: Reply, reply: Reply) -> None:
        echo = {"id": request["id"]} if isinstance(request.get("id"), int | float | str) else {}
        self._socket.send_multipart([*route, wire.pack({"ok": True, **echo, **reply})], copy=False)


def _descriptor(frame: zmq.Frame) -> int:
    with suppress(zmq.ZMQError):
        return frame.get(zmq.SRCFD)
    return -1


def _failure(error: Exception) -> Reply:
    if isinstance(error, ValidationError):
        return {"ok": False, "error": explain(error)}
    is_expected = isinstance(error, SpikebandError)
    return {"ok": False, "error": str(error) if is_expected else f"{type(error).__name__}: {error}"}

"""The control socket: one map in, one map out."""

import asyncio
import inspect
import reprlib
from collections.abc import Awaitable, Callable
from typing import Any

import zmq
from pydantic import BaseModel, ValidationError

from spikeband.errors import SpikebandError
from spikeband.protocol import limits, wire
from spikeband.settings.mistakes import explain

Reply = dict[str, Any]
Operation = tuple[type[BaseModel], Callable[[Any], Reply | Awaitable[Reply]]]
REQUESTS_A_TURN = 8


class ControlSocket:
    """An operation that has to wait is a coroutine, and others are answered meanwhile."""

    def __init__(self, socket: zmq.Socket, operations: dict[str, Operation]) -> None:
        self._socket, self._operations = socket, operations
        self._waiting: set[asyncio.Task] = set()

    def drain(self) -> None:
        for _ in range(REQUESTS_A_TURN):
            if self._socket.closed or not self._socket.poll(0):
                return
            self._answer(self._socket.recv_multipart())
        asyncio.get_running_loop().call_soon(self.drain)

    def close(self) -> None:
        for task in self._waiting:
            task.cancel()

    def _answer(self, frames: list[bytes]) -> None:
        *route, body = frames
        fields: dict[str, Any] = {}
        try:
            fields = wire.unpack(body, limits.CONTROL_BYTES)
            name = fields.get("op")
            if not isinstance(name, str) or name not in self._operations:
                raise SpikebandError(f"unknown op {reprlib.repr(name)}; choose from {', '.join(self._operations)}")
            model, operate = self._operations[name]
            reply = operate(model.model_validate(fields))
        except Exception as error:
            reply = _failure(error)
        if inspect.isawaitable(reply):
            task = asyncio.create_task(self._answer_later(route, fields, reply))
            self._waiting.add(task)
            task.add_done_callback(self._waiting.discard)
        else:
            self._send(route, fields, reply)

    async def _answer_later(self, route: list[bytes], request: Reply, pending: Awaitable[Reply]) -> None:
        try:
            reply = await pending
        except Exception as error:
            reply = _failure(error)
        self._send(route, request, reply)
        self.drain()  # sending may have swallowed the signal for a request that arrived meanwhile

    def _send(self, route: list[bytes], request: Reply, reply: Reply) -> None:
        echo = {"id": request["id"]} if isinstance(request.get("id"), int | str) else {}
        self._socket.send_multipart([*route, wire.pack({"ok": True, **echo, **reply})])


def _failure(error: Exception) -> Reply:
    if isinstance(error, ValidationError):
        return {"ok": False, "error": explain(error)}
    is_expected = isinstance(error, SpikebandError)
    return {"ok": False, "error": str(error) if is_expected else f"{type(error).__name__}: {error}"}

"""Waiting on a blocking client's socket from asyncio. The client itself is only ever asked for what is ready."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, Self, TypeVar, cast

import zmq

from spikeband.errors import SpikebandError
from spikeband_clients.api.connection import Connection

Client = TypeVar("Client", bound=Connection)
Condition = Callable[[int], object]  # of the socket's events. It must not touch the socket


class AsyncConnection(Generic[Client]):
    """For one event loop. A wait takes nothing that it cannot keep, so cancelling one loses nothing."""

    def __init__(self, client: Client) -> None:
        self.endpoint = client.endpoint
        self._client, self._socket = client, client._socket
        self._waits: dict[asyncio.Future[None], Condition] = {}
        self._loop: asyncio.AbstractEventLoop | None = None
        self._is_closed = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, exception: type[BaseException] | None, *details: object) -> None:
        self._is_closed = True
        if self._loop:
            self._loop.remove_reader(self._socket.fileno())
            self._loop = None
        for wait in self._waits:
            if not wait.done():
                wait.set_result(None)
        await asyncio.to_thread(self._client.__exit__, exception)  # it may wait for unsent messages

    async def close(self) -> None:
        await self.__aexit__(None)

    async def _until(self, condition: Condition, timeout_s: float | None) -> bool:
        """Whether the condition holds on return; if not, the time ran out."""
        await asyncio.sleep(0)  # so that a loop which never has to wait still lets other tasks run
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not condition(self._review(condition)):
                    if not self._loop:
                        self._loop = asyncio.get_running_loop()
                        self._loop.add_reader(self._socket.fileno(), self._review)
                    self._waits[wait := self._loop.create_future()] = condition
                    try:
                        await wait
                    finally:
                        del self._waits[wait]
                return True
        return False

    def _review(self, *more: Condition) -> int:
        """Read what the waits need, and wake them. Any use of the socket may swallow its signal, so this follows."""
        if self._is_closed:
            raise SpikebandError(f"the connection to {self.endpoint} was closed")
        conditions = [*more, *self._waits.values()]
        while (events := cast(int, self._socket.events)) & zmq.POLLIN and not all(each(events) for each in conditions):
            self._client._read()
        for wait, condition in self._waits.items():
            if not wait.done() and condition(events):
                wait.set_result(None)
        return events


def is_writable(events: int) -> bool:
    return bool(events & zmq.POLLOUT)

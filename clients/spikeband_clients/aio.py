"""The clients for asyncio, with the arguments and the behaviour of the blocking ones."""

from collections.abc import AsyncIterator, Iterable
from typing import Any

from numpy.typing import ArrayLike

from spikeband.settings import KeySettings
from spikeband.settings.server import CONTROL, INGEST, UPDATES
from spikeband_clients.api import control, feed, source
from spikeband_clients.api.control import Reply, train_fields
from spikeband_clients.api.waiting import AsyncConnection, is_writable

__all__ = ["Control", "Feed", "Source"]


class Source(AsyncConnection[source.Source]):
    """One stream of samples. A live source never waits; with `wait`, a cancelled `send` has sent nothing."""

    def __init__(self, rate_hz: float, *, endpoint: str = INGEST, wait: bool = False, **options: Any) -> None:
        super().__init__(source.Source(rate_hz, endpoint=endpoint, wait=wait, **options))
        self._waits_for_room = wait

    @property
    def next_sample(self) -> int:
        return self._client.next_sample

    @property
    def sent_samples(self) -> int:
        return self._client.sent_samples

    @property
    def dropped_samples(self) -> int:
        return self._client.dropped_samples

    async def is_connected(self, timeout_s: float | None = 0) -> bool:
        return await self._until(is_writable, timeout_s)

    async def send(self, samples: ArrayLike, first_sample: int | None = None, blank: ArrayLike = ()) -> bool:
        await self._room()
        return self._client.send(samples, first_sample, blank)

    async def send_hand(self, position: ArrayLike, first_sample: int | None = None) -> bool:
        await self._room()
        return self._client.send_hand(position, first_sample)

    async def _room(self) -> None:
        await self._until(is_writable if self._waits_for_room else lambda _: True, None)


class Feed(AsyncConnection[feed.Feed]):
    """The server's updates, for `async for` or `get`."""

    def __init__(self, *topics: str, endpoint: str = UPDATES, **options: Any) -> None:
        super().__init__(feed.Feed(*topics, endpoint=endpoint, **options))

    @property
    def status(self) -> dict[str, Any]:
        return self._client.status

    def add(self, topic: str) -> None:
        self._client.add(topic)
        self._review()

    async def wait_ready(self, timeout_s: float | None = 10.0) -> dict[str, Any]:
        await self.is_ready(timeout_s)
        return self._client.wait_ready(0)

    async def is_ready(self, timeout_s: float | None = 0) -> bool:
        return await self._until(lambda _: self.status, timeout_s)

    async def get(self, timeout_s: float | None = None) -> dict[str, Any] | None:
        await self._until(lambda _: self._client._unread, timeout_s)
        update = self._client.get(0)
        self._review()
        return update

    async def __aiter__(self) -> AsyncIterator[dict[str, Any]]:
        while update := await self.get():
            yield update


class Control(AsyncConnection[control.Control]):
    """Several requests may be under way at once. Cancelling one ends the wait, not what the server does."""

    def __init__(self, endpoint: str = CONTROL, *, timeout_s: float = 10.0, keys: KeySettings | None = None) -> None:
        super().__init__(control.Control(endpoint, timeout_s=0, keys=keys))
        self.timeout_s = timeout_s

    async def status(self) -> Reply:
        return await self.request("status")

    async def train(
        self, method: str = "kalman", block: str | None = None, activate: bool = True, **settings: Any
    ) -> Reply:
        return await self._ask("train", train_fields(method, block, activate, settings))

    async def train_from(self, decoder: str, block: str | None = None, activate: bool = True) -> Reply:
        return await self._ask("train", {"from": decoder, "block": block, "activate": activate})

    async def use(self, source: str) -> int:
        return (await self.request("use", source=source))["seq"]

    async def mask(self, channels: Iterable[int]) -> int:
        return (await self.request("mask", channels=list(channels)))["seq"]

    async def freeze(self, frozen: bool = True) -> int:
        return (await self.request("freeze", frozen=frozen))["seq"]

    async def set(self, settings: dict[str, Any]) -> int:
        return (await self.request("set", settings=settings))["seq"]

    async def event(self, name: str, data: Any = None) -> Reply:
        return await self.request("event", name=name, data=data)

    async def note(self, text: str) -> int:
        return (await self.request("note", text=text))["seq"]

    async def alert(self, key: str, text: str | None, level: str = "alarm") -> int:
        return (await self.request("alert", key=key, text=text, level=level))["seq"]

    async def request(self, op: str, **fields: Any) -> Reply:
        """Any operation of the protocol."""
        return await self._ask(op, fields, self.timeout_s)

    async def _ask(self, op: str, fields: Reply, timeout_s: float | None = None) -> Reply:
        await self._until(is_writable, self.timeout_s)
        ticket, replies = self._client.submit(op, **fields), self._client._replies
        try:
            await self._until(lambda events: replies[ticket] or not is_writable(events), timeout_s)
            return self._client._answer(ticket, timeout_s)
        finally:
            replies.pop(ticket, None)

"""Has an external decoder train itself, in its own process, on the labels that the server makes from the session."""

import asyncio
from collections.abc import Callable
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Fitted, LabelsPart

PART_BYTES = 500_000
SILENCE_S = 5.0  # an external decoder that trains says so twice a second


class ExternalFits:
    def __init__(self, publish: Callable[[str, dict[str, Any]], None]) -> None:
        self.names: set[str] = set()  # of the external decoders that can train
        self._publish = publish
        self._name: str | None = None  # of the one that is asked to now
        self._labels = b""
        self._news: asyncio.Queue[Fitted] = asyncio.Queue()

    def note(self, name: str, can_fit: bool) -> None:
        if can_fit:
            self.names.add(name)
        else:
            self.names.discard(name)

    async def fit(self, name: str, labels: bytes) -> None:
        self._name, self._labels, self._news = name, labels, asyncio.Queue()
        self._publish("fit", {"name": name, "bytes": len(labels)})
        try:
            while not (news := await asyncio.wait_for(self._news.get(), SILENCE_S)).is_done:
                pass
        except TimeoutError:
            raise SpikebandError(f"the external decoder {name} has stopped answering") from None
        finally:
            self._name, self._labels = None, b""
        if news.error:
            raise SpikebandError(f"the external decoder {name} failed to train: {news.error}")

    def labels(self, request: LabelsPart) -> dict[str, Any]:
        self.take(Fitted(name=request.name, is_done=False))
        return {"file": self._labels[request.offset : request.offset + PART_BYTES]}

    def take(self, news: Fitted) -> dict[str, Any]:
        if news.name != self._name:
            raise SpikebandError(f"nobody is waiting for {news.name} to train")
        self._news.put_nowait(news)
        return {}

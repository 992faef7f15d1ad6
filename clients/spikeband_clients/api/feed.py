"""Following the server's updates."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import msgpack
import numpy as np
import zmq

from spikeband.errors import SpikebandError
from spikeband.settings import KeySettings
from spikeband.settings.server import UPDATES
from spikeband_clients.api.connection import Connection, milliseconds

TOPICS = ("position", "features", "task", "trial", "request", "status", "event", "signal")


class Feed(Connection):
    """Updates as dictionaries with the protocol's keys and `topic`; `features` adds its array under that name.

    With no topics it follows `position`. `status` always holds the latest status seen.
    With `latest`, a reader that has fallen behind skips to the newest update of each topic.

    Raises:
        SpikebandError: If a topic is unknown.

    Example:
        >>> with Feed() as feed:
        ...     for update in feed:
        ...         print(update["position"])  # one value for each finger group, from 0 to 1
    """

    def __init__(
        self, *topics: str, endpoint: str = UPDATES, keys: KeySettings | None = None, latest: bool = False
    ) -> None:
        if unknown := set(topics) - set(TOPICS):
            raise SpikebandError(f"there is no topic {unknown.pop()!r}; choose from {', '.join(TOPICS)}")
        # A full queue drops the newest updates, which are the ones that `latest` wants.
        queue = 0 if latest else 1000 if "features" in topics else 200_000
        super().__init__(zmq.SUB, endpoint, keys, {zmq.RCVHWM: queue})
        self._topics, self._is_latest = topics or ("position",), latest
        self._unread: deque[dict[str, Any]] = deque()
        self.status: dict[str, Any] = {}
        # The server answers a subscription to status, so its first one proves that the others are in force.
        for topic in sorted({*self._topics, "status"}, key=lambda topic: topic == "status"):
            self._socket.subscribe(topic)

    def add(self, topic: str) -> None:
        """Follow one more topic. `wait_ready` then waits for that too."""
        self._topics, self.status = (*self._topics, topic), {}
        self._socket.subscribe(topic)
        self._socket.subscribe("status")

    def follow(self, topic: str, is_followed: bool) -> None:
        """Begin or cease to follow a topic. It takes effect soon, and the status is kept."""
        if is_followed and topic not in self._topics:
            self._topics = (*self._topics, topic)
            self._socket.subscribe(topic)
        elif not is_followed and topic in self._topics:
            self._topics = tuple(each for each in self._topics if each != topic)
            self._socket.unsubscribe(topic)

    def wait_ready(self, timeout_s: float | None = 10.0) -> dict[str, Any]:
        """Wait until no update can be missed for having joined late. Returns the server's status."""
        if not self.is_ready(timeout_s):
            raise self._no_server()
        return self.status

    def is_ready(self, timeout_s: float | None = 0) -> bool:
        return self._read_until(lambda: self.status, timeout_s)

    def get(self, timeout_s: float | None = None) -> dict[str, Any] | None:
        """The next update, or None if none came in time."""
        while self._is_latest and self._socket.poll(0):
            self._read()
        return self._unread.popleft() if self._read_until(lambda: self._unread, timeout_s) else None

    def __iter__(self) -> Iterator[dict[str, Any]]:
        while update := self.get():
            yield update

    def _read_until(self, condition: Callable[[], object], timeout_s: float | None) -> bool:
        deadline = None if timeout_s is None else time.perf_counter() + timeout_s
        while not condition():
            if not self._socket.poll(milliseconds(None if deadline is None else deadline - time.perf_counter())):
                return False
            self._read()
        return True

    def _read(self) -> None:
        topic, packed, *rest = self._socket.recv_multipart()
        update = msgpack.unpackb(packed)
        update["topic"] = topic.decode()
        if rest:
            update["features"] = np.frombuffer(rest[0], "<f4")
        if topic == b"status":
            self.status = update
        if update["topic"] in self._topics:
            if self._is_latest:
                self._unread = deque(each for each in self._unread if each["topic"] != update["topic"])
            self._unread.append(update)

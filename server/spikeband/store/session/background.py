"""Writing to disk from a thread of its own, so that a slow or full disk never delays a bin."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from typing import Generic, TypeVar

Item = TypeVar("Item")
BATCH = 500
CLOSE_TIMEOUT_S = 20


class BackgroundWriter(ABC, Generic[Item]):
    """What cannot be written waits and is tried again. Past `capacity_bytes`, new items are dropped."""

    def __init__(self, period_s: float, capacity_bytes: int) -> None:
        self.error: str | None = None
        self.dropped = 0
        self._period_s, self._capacity_bytes = period_s, capacity_bytes
        self._waiting: deque[tuple[Item, int]] = deque()
        self._bytes_in = self._bytes_out = 0  # each changed by one thread only
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, name=type(self).__name__, daemon=True)
        self._thread.start()

    @abstractmethod
    def _write(self, items: list[Item]) -> None:
        """After a failure, the same items come again."""

    @abstractmethod
    def _finish(self) -> None: ...

    def put(self, item: Item, size: int, is_precious: bool = False) -> None:
        if self._bytes_in - self._bytes_out > self._capacity_bytes * (2 if is_precious else 1):
            self.dropped += 1
        else:
            self._bytes_in += size
            self._waiting.append((item, size))

    def flush(self) -> None:
        """Write all that was put so far, or set `error`. It blocks, so the event loop must not call it."""
        with self._lock:
            left = len(self._waiting)
            while left:
                batch = [self._waiting[index] for index in range(min(left, BATCH))]
                try:
                    self._write([item for item, _ in batch])
                except Exception as error:
                    self.error = str(error) or type(error).__name__
                    return
                for _ in batch:
                    self._bytes_out += self._waiting.popleft()[1]
                left -= len(batch)
                self.error = None

    def close(self) -> int:
        """Returns how many items never reached the disk."""
        self._closing.set()
        self._thread.join(CLOSE_TIMEOUT_S)
        return self.dropped + len(self._waiting)

    def _run(self) -> None:
        while not self._closing.wait(self._period_s):
            self.flush()
        self.flush()
        with self._lock:
            self._finish()

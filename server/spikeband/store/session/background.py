"""Writing to disk from a thread of its own, so that a slow or full disk never delays a bin."""

import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from concurrent.futures import Future
from typing import Generic, TypeVar

from spikeband.protocol import limits

Item = TypeVar("Item")
BATCH = 500
STUCK_S = 20  # a disk that takes nothing for this long is not merely slow
# While the disk works, input is slowed long before this. It is room for the rows of one very large block.
OVERFLOW_BYTES = 384 * limits.MIB


class BackgroundWriter(ABC, Generic[Item]):
    """What cannot be written waits and is tried again. Past `capacity_bytes`, new items are dropped.

    A precious item is never dropped, and goes ahead of the others.
    """

    def __init__(self, period_s: float, capacity_bytes: int) -> None:
        self.error: str | None = None
        self.dropped = 0
        self._period_s, self._capacity_bytes = period_s, capacity_bytes
        self._waiting: deque[tuple[Item, int]] = deque()
        self._precious: deque[Item] = deque()
        self._bytes_in = self._bytes_out = 0  # each changed by one thread only
        self._progressed = time.perf_counter()
        self._asked: deque[Future[None]] = deque()
        self._lock, self._wake, self._is_closing = threading.Lock(), threading.Event(), False
        self._thread = threading.Thread(target=self._run, name=type(self).__name__, daemon=True)
        self._thread.start()

    @abstractmethod
    def _write(self, items: list[Item]) -> None:
        """After a failure, the same items come again."""

    @abstractmethod
    def _finish(self) -> None: ...

    def _rescue(self) -> None:
        """Called after a failure while precious items wait."""

    @property
    def is_crowded(self) -> bool:
        """Whether input that can wait should, until the disk has caught up."""
        return 2 * (self._bytes_in - self._bytes_out) > self._capacity_bytes and self._is_working()

    def put(self, item: Item, size: int) -> None:
        excess = self._bytes_in - self._bytes_out - self._capacity_bytes
        if excess > 0 and (excess > OVERFLOW_BYTES or not self._is_working()):
            self.dropped += 1
        else:
            self._bytes_in += size
            self._waiting.append((item, size))

    def put_precious(self, item: Item) -> None:
        self._precious.append(item)

    def hurry(self) -> Future[None]:
        """Write now. The future is done once the precious items so far were written, or could not be."""
        self._asked.append(future := Future[None]())
        future.set_running_or_notify_cancel()
        self._wake.set()
        return future

    def flush(self) -> None:
        """Write all that was put so far, or set `error`. It blocks, so the event loop must not call it."""
        with self._lock:
            left = len(self._waiting)
            while True:
                asked = [self._asked.popleft() for _ in range(len(self._asked))]
                precious = [self._precious[index] for index in range(len(self._precious))]
                batch = [self._waiting[index] for index in range(min(left, BATCH))]
                is_written = self._attempt(precious, batch)
                if not is_written and precious:
                    self._rescue()
                for future in asked:
                    future.set_result(None)
                if not is_written or not (left := left - len(batch)):
                    return

    def close(self) -> int:
        """Returns how many items never reached the disk."""
        self._is_closing = True
        self._wake.set()
        while self._thread.is_alive() and time.perf_counter() - self._progressed < STUCK_S:
            self._thread.join(0.1)
        return self.dropped + len(self._waiting) + len(self._precious)

    def _attempt(self, precious: list[Item], batch: list[tuple[Item, int]]) -> bool:
        try:
            if precious or batch:
                self._write(precious + [item for item, _ in batch])
        except Exception as error:
            self.error = str(error) or type(error).__name__
            return False
        for _ in precious:
            self._precious.popleft()
        for _ in batch:
            self._bytes_out += self._waiting.popleft()[1]
        self._progressed = time.perf_counter()
        if batch or not self._waiting:
            self.error = None
        return True

    def _is_working(self) -> bool:
        return not self.error and time.perf_counter() - self._progressed < STUCK_S

    def _idle(self) -> None:
        """Called after each round of writing."""

    def _run(self) -> None:
        while not self._is_closing:
            if not self.is_crowded:
                self._wake.wait(self._period_s)
            self._wake.clear()
            self.flush()
            self._idle()
        self.flush()
        with self._lock:
            self._finish()

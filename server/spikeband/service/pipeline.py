"""The hot path: from the ingest socket, through the engine, to the subscribers and the log."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np
import zmq

from spikeband.driver import Update
from spikeband.engine import Engine
from spikeband.errors import SpikebandError
from spikeband.features.binner import Bin
from spikeband.service.publisher import Publisher
from spikeband.service.senders import SenderGate
from spikeband.session.log import SessionLog
from spikeband.session.raw import RawRecorder
from spikeband.wire import Block, BlockParser

TURN_S = 0.002  # the longest that input may keep control requests and timers waiting
STAGES = ("receive", "features", "decode", "publish", "after")
_NOBLOCK, _EVENTS = int(zmq.NOBLOCK), int(zmq.EVENTS)


class Pipeline:
    def __init__(
        self, socket: zmq.Socket, engine: Engine, publisher: Publisher, log: SessionLog, raw: RawRecorder | None
    ) -> None:
        self.engine = engine
        self.blocks = self.samples = self.rejected_blocks = 0
        self.last_rejection: str | None = None
        self.heard: float | None = None  # when neural samples last arrived
        self.behind_since: float | None = None  # since when input has been waiting without a break
        self.followers: list[Callable[[Update], None]] = []  # told of each bin once it is published
        self.stage_times: deque[tuple[float, ...]] = deque(maxlen=20_000)
        self.gate = SenderGate(engine.settings.stall_s, self._deliver, self._refuse)
        self._socket, self._publisher, self._log, self._raw = socket, publisher, log, raw
        self._parse = BlockParser().parse
        self._loop = asyncio.get_running_loop()
        self._started = 0.0
        self._continuation: asyncio.Handle | None = None
        self._join_timer: asyncio.TimerHandle | None = None

    def drain(self) -> None:
        """Take what has arrived. ZeroMQ signals new input only after the socket was found empty."""
        receive = self._socket.recv
        self._started = began = perf_counter()
        while True:
            try:
                header = receive(_NOBLOCK, False)
            except zmq.Again:
                break
            payload = receive(_NOBLOCK, False) if header.more else None
            try:
                if payload is None or payload.more:
                    raise SpikebandError(f"a block has 2 frames, header and payload, not {self._frames(payload)}")
                block = self._parse(header.bytes, payload)
            except SpikebandError as error:
                self._refuse(str(error))
            else:
                self.gate.offer(block, perf_counter())
            if not self._socket.get(_EVENTS):
                break
            self._started = perf_counter()
            if self._started - began > TURN_S:
                self.behind_since = self.behind_since or began
                self._continuation = self._continuation or self._loop.call_soon(self._continue)
                return
        self.behind_since = None

    def poll(self) -> None:
        """`drain`, for when there is probably nothing."""
        if self._socket.get(_EVENTS):
            self.drain()

    def timing_us(self, last: int | None = None) -> dict[str, dict[str, float]]:
        """Percentiles of each stage's time for a block that ends a bin; `total` ends with the position."""
        if not self.stage_times:
            return {}
        count = min(last or len(self.stage_times), len(self.stage_times))
        times = np.array([self.stage_times[-1 - back] for back in range(count)]) * 1e6
        columns = np.column_stack([np.diff(times), times[:, -2] - times[:, 0]])
        ranked = np.sort(columns, axis=0)[[count // 2, count * 99 // 100, -1]].round(1).T.tolist()
        return {
            name: dict(zip(("p50", "p99", "max"), row, strict=True))
            for name, row in zip((*STAGES, "total"), ranked, strict=True)
        }

    def close(self) -> None:
        for handle in (self._continuation, self._join_timer):
            if handle:
                handle.cancel()

    def _continue(self) -> None:
        self._continuation = None
        self.drain()

    def _frames(self, second: zmq.Frame | None) -> int:
        """Discard the rest of a message, and count all of its frames."""
        count = 1 if second is None else 2
        while self._socket.get(zmq.RCVMORE):
            self._socket.recv(copy=False)
            count += 1
        return count

    def _refuse(self, reason: str) -> None:
        self.rejected_blocks += 1
        self.last_rejection = reason

    def _deliver(self, block: Block, now: float) -> bool:
        try:
            bins = self.engine.extract(block, now)
        except SpikebandError as error:
            self._refuse(str(error))
            return False
        if bins:
            self._publish(bins, block.sent_ns, now)
        self.blocks += 1
        if block.format.kind != "hand" and (count := len(block.samples)):
            self.heard = now
            self.samples += count
            if self._raw:
                self._raw.block(block, self.engine.streams[block.format.stream].epoch)
            if self.engine.join:
                self._watch_join()
        return True

    def _publish(self, bins: Sequence[Bin], sent_ns: int | None, received: float) -> None:
        started, extracted = min(self._started, received), perf_counter()
        for bin in bins:
            update = self.engine.step(bin, sent_ns)
            decoded = perf_counter()
            self._publisher.position(update)
            published = perf_counter()
            self._publisher.features(update)
            self._log.bin(update, (published - started) * 1e6)
            self.engine.driver.learn()
            for follower in self.followers:
                follower(update)
            self.stage_times.append((started, received, extracted, decoded, published, perf_counter()))

    def _watch_join(self) -> None:
        join = self.engine.join
        if join and join.deadline is not None and self._join_timer is None:
            self._join_timer = self._loop.call_later(max(0.001, join.deadline - perf_counter()), self._join_overdue)

    def _join_overdue(self) -> None:
        # After a stall of the server itself, the stream that seems late may be waiting in the socket.
        self.poll()
        self._join_timer = None
        if self.engine.join:
            self._started = now = perf_counter()
            self._publish(self.engine.join.ready(now), None, now)
        self._watch_join()

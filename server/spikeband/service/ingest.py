"""The ingest socket: frames in, parsed blocks out."""

import asyncio
from time import perf_counter

import zmq

from spikeband.errors import SpikebandError
from spikeband.protocol.wire import BlockParser
from spikeband.service.pipeline import Pipeline

TURN_S = 0.002  # the longest that input may keep control requests and timers waiting
DISK_WAIT_S = 0.005
_NOBLOCK, _EVENTS = int(zmq.NOBLOCK), int(zmq.EVENTS)


class Ingest:
    def __init__(self, socket: zmq.Socket, pipeline: Pipeline) -> None:
        self.behind_since: float | None = None  # since when input has been waiting without a break
        self._socket, self._pipeline = socket, pipeline
        self._parse = BlockParser().parse
        self._loop = asyncio.get_running_loop()
        self._continuation: asyncio.Handle | None = None
        self._join_timer: asyncio.TimerHandle | None = None
        self._is_paused = False

    def drain(self) -> None:
        """Take what has arrived. ZeroMQ signals new input only after the socket was found empty."""
        if self._is_paused:
            return
        receive, pipeline = self._socket.recv, self._pipeline
        started = began = perf_counter()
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
                pipeline.refuse(str(error))
            else:
                pipeline.take(block, started, self.behind_since is not None)
                if pipeline.engine.join:
                    self._watch_join()
                if block.drift is None and pipeline.is_disk_behind:
                    self._pause()
                    return
            if not self._socket.get(_EVENTS):
                break
            started = perf_counter()
            if started - began > TURN_S:
                self.behind_since = self.behind_since or began
                self._continuation = self._continuation or self._loop.call_soon(self._continue)
                return
        self.behind_since = None

    def poll(self) -> None:
        """`drain`, for when there is probably nothing."""
        if self._socket.get(_EVENTS):
            self.drain()

    def review(self) -> None:
        """Give up the waits that have run out: for an old sender, and for a late stream."""
        # Input first: after a pause of this process, what seems silent may be waiting in the socket.
        self.poll()
        if not self._is_paused:
            self._pipeline.take_overdue()
            self._watch_join()

    def close(self) -> None:
        for handle in (self._continuation, self._join_timer):
            if handle:
                handle.cancel()

    def _pause(self) -> None:
        """Input that is not live waits at its sender until the disk has caught up."""
        if self._continuation:
            self._continuation.cancel()
        self._is_paused, self._continuation = True, self._loop.call_later(DISK_WAIT_S, self._continue)
        self._pipeline.heard = perf_counter()
        self.behind_since = self.behind_since or perf_counter()

    def _continue(self) -> None:
        if self._is_paused and self._pipeline.is_disk_behind:
            self._pause()
        else:
            self._is_paused, self._continuation = False, None
            self.drain()

    def _frames(self, second: zmq.Frame | None) -> int:
        """Discard the rest of a message, and count all of its frames."""
        count = 1 if second is None else 2
        while self._socket.get(zmq.RCVMORE):
            self._socket.recv(copy=False)
            count += 1
        return count

    def _watch_join(self) -> None:
        join = self._pipeline.engine.join
        if join and join.deadline is not None and self._join_timer is None:
            self._join_timer = self._loop.call_later(max(0.001, join.deadline - perf_counter()), self._join_overdue)

    def _join_overdue(self) -> None:
        self._join_timer = None
        self.review()

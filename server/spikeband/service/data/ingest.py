"""The ingest socket: frames in, parsed packets out."""

import asyncio
from collections.abc import Callable
from time import perf_counter
from typing import Any

import zmq

from spikeband.errors import SpikebandError
from spikeband.protocol.wire import BlockParser
from spikeband.service.data.fast_path import FastPath
from spikeband.service.data.pipeline import Pipeline
from spikeband_kernels import sockets

TURN_S = 0.002  # the longest that input may keep control requests and timers waiting
ROOM_WAIT_S = 0.005
_NOBLOCK, _EVENTS = int(zmq.NOBLOCK), int(zmq.EVENTS)


class Ingest:
    """`drain` takes what has arrived. ZeroMQ signals new input only after the socket was found empty."""

    def __init__(self, socket: zmq.Socket, updates: zmq.Socket, pipeline: Pipeline) -> None:
        self.behind_since: float | None = None  # since when input has been waiting without a break
        self._socket, self._pipeline = socket, pipeline
        self._parse = BlockParser().parse
        self._loop = asyncio.get_running_loop()
        self._continuation: asyncio.Handle | None = None
        self._join_timer: asyncio.TimerHandle | None = None
        self._is_paused = False
        self._fast_path: FastPath | None = None
        if sockets.IS_AVAILABLE:
            self._fast_path = FastPath(
                socket, updates, pipeline, self._take, self._fall_behind, self._after_input, TURN_S
            )
        self.drain: Callable[[], None] = self._fast_path.packets if self._fast_path else self._drain_in_python

    def backlog_s(self, now: float) -> float:
        return 0.0 if self.behind_since is None else now - self.behind_since

    def settle(self) -> None:
        """Bring the pipeline's counts up to date."""
        if self._fast_path:
            self._fast_path.settle()

    def interrupt(self) -> None:
        """Let Python look at the next block, because the rules for it have changed."""
        if self._fast_path:
            self._fast_path.stop()

    def review(self) -> None:
        """Give up the waits that have run out: for an old sender, and for a late stream."""
        # Input first: after a pause of this process, what seems silent may be waiting in the socket.
        self.drain()
        self.settle()
        if not self._is_paused:
            self._pipeline.take_overdue()
            self._watch_join()

    def close(self) -> None:
        self.settle()
        self._pipeline.answers.close()
        for handle in (self._continuation, self._join_timer):
            if handle:
                handle.cancel()

    def _drain_in_python(self) -> None:
        started = began = perf_counter()
        while not self._is_paused and self._socket.get(_EVENTS):
            header, *rest = self._socket.recv_multipart(_NOBLOCK, copy=False)
            self._take(header.bytes, rest[0] if rest else None, 1 + len(rest), started)
            if (started := perf_counter()) - began > TURN_S:
                self._fall_behind(began)
                return

    def _take(self, header: bytes, payload: Any, frames: int, started: float) -> None:
        pipeline, taken = self._pipeline, None
        self.settle()
        try:
            if frames != 2:
                raise SpikebandError(f"a block has 2 frames, header and payload, not {frames}")
            block = self._parse(header, payload)
        except SpikebandError as error:
            pipeline.refuse(str(error))
        else:
            taken = block if pipeline.take(block, started, self.behind_since is not None) else None
            self._after_input(block.drift)
        if self._fast_path:
            self._fast_path.review(header, taken)

    def _after_input(self, drift: float | None) -> None:
        self._watch_join()
        self._mind_room(drift)

    def _fall_behind(self, since: float) -> None:
        self.behind_since = self.behind_since or since
        self._continuation = self._continuation or self._loop.call_soon(self._continue)

    def _mind_room(self, drift: float | None) -> None:
        """Input that is not live waits at its sender until the disk and any external decoder have caught up."""
        if drift is None and self._pipeline.is_crowded:
            if self._continuation:
                self._continuation.cancel()
            self._continuation = self._loop.call_later(ROOM_WAIT_S, self._continue)
            self._pause(True)
            self._pipeline.heard = perf_counter()
            self.behind_since = self.behind_since or perf_counter()

    def _pause(self, is_paused: bool) -> None:
        self._is_paused = is_paused
        if self._fast_path:
            self._fast_path.packets.is_paused = is_paused

    def _continue(self) -> None:
        self._continuation = None
        if self._is_paused:
            self._pause(False)
            self._mind_room(None)
        self.drain()
        if not self._continuation:
            self.behind_since = None

    def _watch_join(self) -> None:
        join = self._pipeline.engine.join
        if join and join.deadline is not None and self._join_timer is None:
            self._join_timer = self._loop.call_later(max(0.001, join.deadline - perf_counter()), self._join_overdue)

    def _join_overdue(self) -> None:
        self._join_timer = None
        self.review()

"""Sending samples to the server."""

import dataclasses
import os
import secrets
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import zmq
from numpy.typing import ArrayLike

from spikeband.errors import SpikebandError
from spikeband.protocol import limits, wire
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.settings import KeySettings
from spikeband.settings.server import INGEST
from spikeband_clients.api.connection import Connection, milliseconds

# A live source holds this much for a server that is away or behind. Older samples are too late to use.
LIVE_QUEUE_S = 1.0
WAITING_QUEUE_BLOCKS = 16
COUNTED_DRIFT = 0.25
AHEAD_S = 0.2
FAREWELL_MS = 10_000  # a server that takes nothing for this long has gone


def sender_id(program: str) -> str:
    """It is new at each start, and tells the operator which program a second sender is."""
    return f"{program[:40]} (process {os.getpid()}, {secrets.token_hex(3)})"


class Sender(Connection):
    """Sends blocks of any streams, in order. When the server cannot keep up it drops and counts, or waits."""

    def __init__(
        self, endpoint: str = INGEST, *, wait: bool = False, keys: KeySettings | None = None, is_queued: bool = True
    ) -> None:
        waiting: dict[int, int] = {zmq.IMMEDIATE: 1, zmq.SNDHWM: WAITING_QUEUE_BLOCKS, zmq.LINGER: -1}
        super().__init__(
            zmq.PUSH, endpoint, keys, waiting if wait else {zmq.LINGER: 1000, zmq.IMMEDIATE: int(not is_queued)}
        )
        self.sent_blocks = self.sent_samples = self.dropped_samples = 0
        self.sender_id = sender_id(Path(sys.argv[0]).name if sys.argv else "Python")
        self._flags = 0 if wait else int(zmq.NOBLOCK)
        self._is_queue_sized = wait
        self._last: Block | None = None

    def is_connected(self, timeout_s: float | None = 0) -> bool:
        """For a sender that waits: whether a server would take a block now."""
        return bool(self._socket.poll(milliseconds(timeout_s), zmq.POLLOUT))

    def send_block(self, block: Block) -> bool:
        """False if it was dropped. The server then sees a gap."""
        format, count = block.format, len(block.samples)
        is_neural = format.kind != "hand"
        if not self._is_queue_sized and is_neural and count:
            self._socket.sndhwm = min(4000, max(32, round(LIVE_QUEUE_S * format.rate_hz / count)))
            self._is_queue_sized = True
        if block.drift is not None and block.sent_ns is not None:
            block = block._replace(unix_ns=time.time_ns() - time.perf_counter_ns() + block.sent_ns)
        header = wire.pack_header(block, self.sender_id)
        try:
            self._socket.send(header, self._flags | zmq.SNDMORE)
        except zmq.Again:
            self.dropped_samples += count * is_neural
            return False
        self._socket.send(block.samples.data if count else b"")
        self.sent_blocks += 1
        self.sent_samples += count * is_neural
        self._last = block
        return True

    def close(self) -> None:
        # When a sender closes a Unix socket, ZeroMQ drops what a busy server has not yet read from it. An
        # empty block whose header is larger than the socket's buffer goes out only once the rest has been read.
        if self._last and self.endpoint.startswith("ipc://") and not self._socket.closed:
            fields = {
                **self._last.format.describe(),
                "first_sample": max(0, self._last.first_sample),
                "sender": self.sender_id,
            }
            self._socket.sndtimeo = FAREWELL_MS if self._socket.linger == -1 else self._socket.linger
            with suppress(zmq.Again):
                self._socket.send_multipart([wire.pack(fields | {"padding": bytes(limits.HEADER_BYTES - 4096)}), b""])
        super().close()


class Source(Sender):
    """One stream of samples, numbered from 0 unless told otherwise. `scale` is µV per unit.

    A live source never blocks: what the server cannot take is counted in `dropped_samples`. With
    `wait`, as for a file, nothing is dropped, and `close` returns when all has been handed over.

    The server judges the age of a live source's samples. `live` says so where `wait` would suggest otherwise.
    `rail` is the size at which the converter stops, in the samples' unit, if that is not int16's.

    Raises:
        SpikebandError: If `send` is given anything but real numbers of shape (samples, channels).

    Example:
        >>> with Source(30_000, scale=0.25) as source:
        ...     source.send(samples)
    """

    def __init__(
        self,
        rate_hz: float,
        *,
        scale: float = 1.0,
        kind: str = "broadband",
        stream: str = "neural",
        endpoint: str = INGEST,
        wait: bool = False,
        keys: KeySettings | None = None,
        live: bool | None = None,
        rail: float | None = None,
    ) -> None:
        self._is_live, self._is_told = not wait if live is None else live, live is not None
        self._began: tuple[float, int] | None = None  # the time and the number of the first samples
        self._is_ahead = False
        self._format = StreamFormat(stream, kind, float(rate_hz), 1, "float32", float(scale), rail=rail and float(rail))
        self.next_sample = 0
        super().__init__(endpoint, wait=wait, keys=keys)

    def send(self, samples: ArrayLike, first_sample: int | None = None, blank: ArrayLike = ()) -> bool:
        """Send (samples, channels). int16 goes as it is, and other numbers as float32.

        Give the rig's own `first_sample` where there is one, so that its losses show as gaps.
        `blank` has a first sample and a count for each stimulation pulse to leave out.
        """
        rows = np.asarray(samples)
        if rows.ndim != 2 or rows.dtype.kind not in "iuf":
            raise SpikebandError(
                f"expected real numbers of shape (samples, channels), not {rows.dtype} of {rows.shape}"
            )
        dtype, known = "int16" if rows.dtype == np.int16 else "float32", self._format
        if (known.channels, known.dtype) != (rows.shape[1], dtype):
            self._format = dataclasses.replace(known, channels=rows.shape[1], dtype=dtype)
        spans = wire.spans_of(np.asarray(blank).tolist()) if np.size(blank) else ()
        first = self.next_sample if first_sample is None else int(first_sample)
        self.next_sample = first + len(rows)
        rows = np.ascontiguousarray(rows, wire.DTYPES[dtype])
        drift = self._drift(first, is_counted=first_sample is None) if self._is_live else None
        return self.send_block(Block(self._format, first, rows, time.perf_counter_ns(), None, drift, blank=spans))

    def send_hand(self, position: ArrayLike, first_sample: int | None = None) -> bool:
        """Send the measured finger positions, 0 to 1, that hold from this sample on, or from the next one."""
        row = np.ascontiguousarray(position, "<f4").reshape(1, -1)
        format = StreamFormat("hand", "hand", self._format.rate_hz, row.shape[1], "float32")
        return self.send_block(Block(format, self.next_sample if first_sample is None else int(first_sample), row))

    def _drift(self, first: int, is_counted: bool) -> float:
        """How far the sample numbers may fall behind real time without the samples being old.

        A script that counts its own samples and sleeps between blocks runs slow. One that runs ahead of real time has
        no clock at all, so only the time since `send` can tell the age of its samples.
        """
        now = time.perf_counter()
        if self._began is None or first < self._began[1]:
            self._began = now, first
        lead_s = (self.next_sample - self._began[1]) / self._format.rate_hz - (now - self._began[0]) * (1 + wire.DRIFT)
        self._is_ahead |= lead_s > AHEAD_S and not self._is_told
        return 1.0 if self._is_ahead else COUNTED_DRIFT if is_counted else wire.DRIFT


class Hand(Sender):
    """Measured finger positions from a device with its own clock. Each holds from the moment that it arrives.

    Example:
        >>> with Hand() as hand:
        ...     hand.send([0.2, 0.7])
    """

    def __init__(self, endpoint: str = INGEST, *, keys: KeySettings | None = None) -> None:
        super().__init__(endpoint, keys=keys, is_queued=False)
        self.is_connected(0.5)  # so that a first position which is sent at once is not lost

    def send(self, position: ArrayLike) -> bool:
        """One value a finger group, from 0 to 1. False if no server is there: an old position must not wait for one."""
        row = np.ascontiguousarray(position, "<f4").reshape(1, -1)
        format = StreamFormat("hand", "hand", wire.HAND_RATE_HZ, row.shape[1], "float32")
        return self.send_block(Block(format, wire.UNNUMBERED, row))

"""Sends paced blocks to one target, and times the answers."""

import dataclasses
import select
import time
from dataclasses import dataclass

import msgpack
import numpy as np
import zmq

from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import filled_clock
from spikeband.protocol import access, limits, wire
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.settings import KeySettings

DRAIN_S = 2.0  # how long the answers to a turn's last blocks are awaited


@dataclass(frozen=True)
class Load:
    channels: int
    seconds: float
    rate_hz: float = 30_000
    block_ms: float = 1.0
    subscribers: int = 1
    keep_awake: bool = False
    arrays: int = 1  # each is a stream with an equal share of the channels
    has_hand: bool = False  # a position goes before each block, as a bridge sends it

    @property
    def block_samples(self) -> int:
        return max(1, round(self.block_ms * self.rate_hz / 1000))

    def format(self, stream: str = "loadtest") -> StreamFormat:
        return StreamFormat(
            stream, "broadband" if self.rate_hz > 2000 else "band", self.rate_hz, self.channels, "int16", 0.25
        )

    @property
    def streams(self) -> list[str]:
        return ["loadtest", *(f"loadtest-{number}" for number in range(2, self.arrays + 1))]

    def packets(self) -> list[tuple[StreamFormat, np.ndarray]]:
        """Each stream's format and blocks, in the order of sending."""
        format = dataclasses.replace(self.format(), channels=self.channels // self.arrays)
        shares = np.split(self.blocks(), self.arrays, axis=2)
        packets = [
            (dataclasses.replace(format, stream=name), np.ascontiguousarray(share))
            for name, share in zip(self.streams, shares, strict=True)
        ]
        hand = StreamFormat("hand", "hand", self.rate_hz, 2, "float32"), np.full((1, 1, 2), 0.5, np.float32)
        return [hand, *packets] if self.has_hand else packets

    def delay(self, status: dict) -> int:
        """The look-ahead, in samples, of the server with this status."""
        return round(status.get("lookahead_s", 0) * self.rate_hz)

    def blocks(self) -> np.ndarray:
        """A few different blocks of noise, to send in rotation."""
        size = 2 * self.block_samples * self.format().channels
        if size > limits.PAYLOAD_BYTES:
            raise SpikebandError(f"a block of {size:,} bytes is over the limit of {limits.PAYLOAD_BYTES:,}")
        shape = (7 if size < 4 * limits.MIB else 1, self.block_samples, self.channels)
        return np.random.default_rng(0).integers(-50, 51, shape, np.int16)


class Generator:
    """One thread both sends and receives, so both ends of each latency come from one clock."""

    def __init__(
        self, context: zmq.Context, load: Load, status: dict, target: dict, topic: str, keys: KeySettings | None = None
    ) -> None:
        self._ingest, self._updates = context.socket(zmq.PUSH), context.socket(zmq.SUB)
        # Like a rig, it cannot wait: a second's worth queues, and the rest is lost.
        self._ingest.sndhwm = max(8, round(load.rate_hz / load.block_samples)) * (load.arrays + load.has_hand)
        self._updates.subscribe(topic)
        access.connect(self._ingest, target["ingest"], keys)
        access.connect(self._updates, target["updates"], keys)
        self._load, self._packets = load, load.packets()
        self._clock = filled_clock(status["bin_s"], load.rate_hz, delay=load.delay(status))
        self._sender, self._next_sample, self._answered_bin = f"loadtest-{time.time_ns()}", 0, -1
        self._due_ns: dict[int, int] = {}  # by the sending time of each block that ends a bin
        self.reset()

    def reset(self) -> None:
        self.from_sent_ns: list[int] = []
        self.from_due_ns: list[int] = []
        self.send_delay_ns: list[int] = []
        self.bins = self.flagged_bins = self.dropped_samples = 0
        self._due_ns.clear()

    def run(self, seconds: float) -> None:
        count, rate_hz = self._load.block_samples, self._load.rate_hz
        began, first_bin = time.perf_counter_ns(), max(0, self._clock.bin_of(self._next_sample))
        for index in range(max(1, round(seconds * rate_hz / count))):
            due = began + round((index + 1) * count * 1e9 / rate_hz)
            self._receive_until(due)
            self._send(index, due)
        last_bin = self._clock.bin_of(self._next_sample) - 1
        self.bins += last_bin + 1 - first_bin
        deadline = time.perf_counter() + DRAIN_S
        while self._answered_bin < last_bin and time.perf_counter() < deadline:
            self._receive_until(time.perf_counter_ns() + 1_000_000)

    def close(self) -> None:
        self._ingest.close(0)
        self._updates.close(0)

    def _send(self, index: int, due: int) -> None:
        first, self._next_sample = self._next_sample, self._next_sample + self._load.block_samples
        ends_bin = self._clock.bin_of(first) != self._clock.bin_of(self._next_sample)
        for format, blocks in self._packets:
            samples, sent = blocks[index % len(blocks)], time.perf_counter_ns()
            try:
                # Live, as a rig is. It pauses for the other side's turn, so only its stamps can tell a block's age.
                header = wire.pack_header(Block(format, first, samples, sent, drift=1.0), self._sender)
                self._ingest.send(header, zmq.NOBLOCK | zmq.SNDMORE)
            except zmq.Again:
                self.dropped_samples += self._load.block_samples
                return
            self._ingest.send(samples.data, copy=False)
        if ends_bin:
            self._due_ns[sent] = due
            self.send_delay_ns.append(sent - due)

    def _receive_until(self, until_ns: int) -> None:
        while True:
            while self._updates.get(zmq.EVENTS):
                frames = self._updates.recv_multipart()
                arrived, update = time.perf_counter_ns(), msgpack.unpackb(frames[1])
                self._answered_bin = update["bin"]
                self.flagged_bins += update["quality"] != "ok"
                if (due := self._due_ns.get(update.get("sent_ns"))) is not None:
                    self.from_sent_ns.append(arrived - update["sent_ns"])
                    self.from_due_ns.append(arrived - due)
            # ZeroMQ's own poll counts in whole milliseconds, which is too coarse to pace by.
            left_s = (until_ns - time.perf_counter_ns()) / 1e9
            if left_s <= 0 or not select.select([self._updates.fileno()], [], [], left_s)[0]:
                return

"""Publishes one channel's samples, for as long as somebody keeps asking."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from spikeband.engine.engine import Engine
from spikeband.errors import SpikebandError
from spikeband.protocol.wire import Block

LEASE_S = 2.0
PIECE_S = 0.2


class Scope:
    def __init__(self, engine: Engine, publish: Callable[[str, dict[str, Any]], None]) -> None:
        self.stream: str | None = None  # None while nobody looks
        self._engine, self._publish = engine, publish
        self._channel = self._column = self._count = 0
        self._until = 0.0
        self._pieces: list[np.ndarray] = []

    def watch(self, channel: int) -> None:
        """`channel` counts as in a mask, through every feature of every stream."""
        first, settings = 0, self._engine.settings
        for name in settings.streams or self._engine.streams:
            if (stream := self._engine.streams.get(name)) is None:
                break
            if channel < first + (width := stream.binner.width // settings.values_per_channel):
                if (name, channel) != (self.stream, self._channel):
                    self._pieces, self._count = [], 0
                self.stream, self._channel, self._column = name, channel, (channel - first) % stream.format.channels
                self._until = perf_counter() + LEASE_S
                return
            first += width
        raise SpikebandError(f"there is no channel {channel} in the input so far")

    def take(self, block: Block, now: float) -> None:
        format = block.format
        if now > self._until:
            self.stream = None
        elif format.stream == self.stream:
            self._pieces.append(block.samples[-round(format.rate_hz) - 1 :, self._column] * np.float32(format.scale))
            self._count += len(self._pieces[-1])
            if self._count >= PIECE_S * format.rate_hz:
                samples = np.concatenate(self._pieces).astype("<f4").tobytes()
                shape = {"channel": self._channel, "kind": format.kind, "rate_hz": format.rate_hz}
                self._publish("signal", shape | {"samples": samples})
                self._pieces, self._count = [], 0

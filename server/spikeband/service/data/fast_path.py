"""Sets the compiled lane up for the usual block, and keeps the books for what it has done."""

from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np
import zmq

from spikeband.engine.input.streams import NeuralStream
from spikeband.engine.loop import Ahead
from spikeband.features.bank import Bank
from spikeband.features.binner import Bin
from spikeband.protocol import limits, wire
from spikeband.protocol.wire import Block
from spikeband.service.data.pipeline import Pipeline
from spikeband_kernels.fast_path import PacketLoop
from spikeband_kernels.sockets import Socket
from spikeband_kernels.stage import Stage


class FastPath:
    """Call `settle` before Python takes a block, or reads the pipeline's counts."""

    def __init__(
        self,
        ingest: zmq.Socket,
        updates: zmq.Socket,
        pipeline: Pipeline,
        on_other: Callable[..., None],
        on_behind: Callable[[float], None],
        after_bin: Callable[[float | None], None],
        turn_s: float,
    ) -> None:
        self.lane = PacketLoop(
            Socket(ingest.underlying), Socket(updates.underlying), on_other, self._on_bin, on_behind, turn_s
        )
        self._pipeline, self._engine, self._after_bin = pipeline, pipeline.engine, after_bin
        self._stream: NeuralStream | None = None
        self._pack = msgpack.Packer().pack

    def settle(self) -> None:
        lane, stream = self.lane, self._stream
        if lane.blocks and stream:
            stream.binner.next_sample += lane.samples
            self._pipeline.count(stream.format, lane.blocks, lane.samples, lane.heard)
            self._pipeline.gate.hear(stream.format.stream, self._pipeline.awake.at(lane.heard))
            lane.blocks = lane.samples = 0

    def review(self, header: bytes, block: Block | None) -> None:
        """Python has dealt with a message. `block` is what it took, if it did."""
        pipeline, format = self._pipeline, block and block.format
        if block and format and format.kind == "hand" and pipeline.gate.is_calm:
            return
        self.lane.stop()
        stream = self._stream = self._engine.streams.get(format.stream) if format else None
        if (
            not (block and stream and len(block.samples) and stream.binner.is_whole and pipeline.is_plain)
            or block.quality
        ):
            return
        binner, extractor = stream.binner, stream.binner.extractor
        stage = extractor.stage if isinstance(extractor, Bank) else extractor
        if isinstance(stage, Stage) and not binner.next_sample >> 62:
            rows = min(int(binner.clock.samples_per_bin), limits.PAYLOAD_BYTES // block.samples[0].nbytes)
            age = (None, 0.0) if block.drift is None else (stream.freshness, block.drift)
            self.lane.follow(header, stage, extractor.close, binner.next_sample, block.samples.itemsize, rows, *age)
            self._expect(stream)

    def _on_bin(
        self,
        closed: tuple[np.ndarray, np.ndarray | None] | None,
        expires: float,
        sent_ns: int | None,
        ahead: Any,
        moments: tuple[float, float, float],
        sent: tuple[float, float] | None,
    ) -> None:
        stream = self._stream
        assert stream
        if closed:
            stream.mend(bin := Bin(stream.binner.open_bin, *closed, (), expires))
            self._pipeline.finish(bin, sent_ns, moments, ahead and Ahead(*ahead), sent)
        stream.binner.open_next()
        self._expect(stream)
        self._after_bin(stream.drift)

    def _expect(self, stream: NeuralStream) -> None:
        driver, number = self._engine.driver, stream.binner.open_bin
        end_s = driver.end_of(number)
        if driver.is_frozen or driver.runner is None or driver.epoch != self._engine.epoch:
            self.lane.expect(end_s)
            return
        fields = {
            "v": wire.VERSION,
            "seq": driver.seq,
            "epoch": driver.epoch,
            "bin": number,
            "t": end_s,
            "quality": ",".join(driver.caveats) or "ok",
        }
        # The lane adds two entries, and then comes the source.
        before = bytes([0x80 + len(fields) + 3]) + self._pack(fields)[1:]
        self.lane.expect(end_s, driver, before, self._pack({"source": driver.source})[1:])

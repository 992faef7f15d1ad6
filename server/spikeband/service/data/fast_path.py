"""Sets the compiled loop up for the usual packet, and keeps the books for what it has done."""

from collections.abc import Callable

import zmq

from spikeband.engine.input.streams import NeuralStream
from spikeband.features.binner import Closed
from spikeband.protocol import limits
from spikeband.protocol.wire import Block
from spikeband.service.data.pipeline import Pipeline
from spikeband.service.data.publisher import position_message
from spikeband.service.data.timing import Times
from spikeband_kernels.fast_path import PacketLoop
from spikeband_kernels.sockets import Socket
from spikeband_kernels.stage import Stage


class FastPath:
    """Call `settle` before Python takes a packet, or reads the pipeline's counts."""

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
        sockets = Socket(ingest.underlying), Socket(updates.underlying)
        self.packets = PacketLoop(*sockets, pipeline.publisher.pack, on_other, self._on_bin, on_behind, turn_s)
        self._pipeline, self._engine, self._after_bin = pipeline, pipeline.engine, after_bin
        self._stream: NeuralStream | None = None
        self._engine.loop.listen(lambda change: self._expect())

    def settle(self) -> None:
        packets, stream = self.packets, self._stream
        if packets.blocks and stream:
            stream.binner.next_sample += packets.samples
            self._pipeline.count(stream.format, packets.blocks, packets.samples, packets.heard)
            self._pipeline.gate.hear(stream.format.stream, self._pipeline.awake.at(packets.heard))
            packets.blocks = packets.samples = 0

    def review(self, header: bytes, block: Block | None) -> None:
        """Python has dealt with a message. `block` is what it took, if it did."""
        if block and block.format.kind == "hand" and self._pipeline.gate.is_calm:
            return
        self.packets.stop()
        self._stream = stream = self._engine.streams.get(block.format.stream) if block else None
        if not (block and stream and self._applies(block, stream)):
            return
        binner = stream.binner
        most_rows = min(int(binner.clock.samples_per_bin), limits.PAYLOAD_BYTES // block.samples[0].nbytes)
        age = (None, 0.0) if block.drift is None else (stream.freshness, block.drift)
        stage, itemsize = _stage(stream), block.samples.itemsize
        assert stage
        self.packets.follow(header, stage, binner.close, binner.next_sample, itemsize, most_rows, *age)
        self._expect()

    def _applies(self, block: Block, stream: NeuralStream) -> bool:
        """Whether the packets that follow this one need nothing but the compiled extraction of their features."""
        if not self._pipeline.is_plain or _stage(stream) is None:
            return False
        if block.quality or not len(block.samples):
            return False
        return stream.binner.is_whole and stream.binner.next_sample < 2**62

    def _expect(self) -> None:
        """Describe the open bin. The closed loop says whether its compiled parts can decode that one by themselves."""
        if self._stream is None:
            return
        loop, number = self._engine.loop, self._stream.binner.open_bin
        compiled = None if self._pipeline.answers.waiting else loop.compiled_step(self._engine.epoch, number)
        if compiled:
            self.packets.expect(loop.end_of(number), compiled.parts, position_message(compiled.update))
        else:
            self.packets.expect(loop.end_of(number), None, None)

    def _on_bin(
        self,
        closed: Closed | None,
        expires: float,
        sent_ns: int | None,
        moments: Times,
        sent: tuple[float, float] | None,
    ) -> None:
        if sent:
            self._pipeline.publisher.make_way()
        stream = self._stream
        assert stream
        if closed:
            bin = stream.binner.bin_of(closed, expires)
            stream.mend(bin)
            if sent:
                self._pipeline.record(bin, sent_ns, moments, sent)
            else:
                self._pipeline.finish(bin, sent_ns, moments)
        stream.binner.open_next()
        self._expect()
        self._after_bin(stream.drift)


def _stage(stream: NeuralStream) -> Stage | None:
    """What takes its samples, if that is compiled."""
    intake = stream.binner.intake
    return intake if isinstance(intake, Stage) else None

"""Sets the compiled loop up for the usual packets, and keeps the books for what it has done."""

from collections.abc import Callable

import numpy as np
import zmq

from spikeband.engine.input.streams import NeuralStream
from spikeband.protocol import limits
from spikeband.protocol.wire import DTYPES, UNNUMBERED, Block, StreamFormat
from spikeband.service.data.pipeline import Pipeline
from spikeband.service.data.publisher import position_message
from spikeband.service.data.timing import Times
from spikeband_kernels.fast_path import PacketLoop
from spikeband_kernels.followed import Followed, FollowedHand, FollowedNeural
from spikeband_kernels.sockets import Socket

HAND_ROWS = 1000  # the most in a packet that is kept for later
LAST_SAMPLE = 2**62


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
        self._neural: dict[FollowedNeural, NeuralStream] = {}
        self._hand: FollowedHand | None = None
        self._engine.loop.listen(lambda change: self._expect())

    def settle(self) -> None:
        self.packets.end_bins()
        self._count()
        self._pass_samples_on()

    def stop(self) -> None:
        """Follow no stream until Python has taken another of its packets."""
        self.settle()
        self._neural, self._hand, self.packets.followed = {}, None, []
        self.packets.expect_nothing()

    def review(self, header: bytes, block: Block | None) -> None:
        """Python has dealt with a message. `block` is what it took, if it did."""
        if not (block and self._pipeline.gate.is_calm):
            self.stop()
            return
        if block.format.kind == "hand":
            self._hand = self._followed_hand(header, block)
        else:
            self._follow(header, block)
            self._expect()
        followed: list[Followed | None] = [*self._neural, self._hand]
        self.packets.followed = [each for each in followed if each]

    def _followed_hand(self, header: bytes, block: Block) -> FollowedHand | None:
        if not len(block.samples) or block.first_sample == UNNUMBERED or block.first_sample >= LAST_SAMPLE:
            return None
        hand = FollowedHand(header, block.first_sample + len(block.samples), block.samples[0].nbytes, HAND_ROWS)
        return hand if hand.is_readable else None

    def _follow(self, header: bytes, block: Block) -> None:
        """If the packets after this one need nothing but the extraction of their features."""
        name, epoch = block.format.stream, self._engine.epoch
        self._neural = {
            followed: each
            for followed, each in self._neural.items()
            if each.format.stream != name and each.epoch == epoch
        }
        if block.quality or not len(block.samples):
            return
        stream = self._engine.streams[name]
        binner = stream.binner
        if stream.epoch != epoch or not binner.is_whole or binner.next_sample >= LAST_SAMPLE:
            return
        most_rows = min(int(binner.clock.samples_per_bin), limits.PAYLOAD_BYTES // block.samples[0].nbytes)
        age = (None, 0.0) if block.drift is None else (stream.freshness, block.drift)
        followed = FollowedNeural(
            header, binner.next_sample, block.samples.itemsize, most_rows, binner.intake, binner.close, *age
        )
        if followed.is_readable:
            followed.keeps_samples = self._pipeline.wants_samples(name)
            self._neural[followed] = stream

    def _expect(self) -> None:
        """Describe the open bins. The closed loop says whether its compiled parts can decode them by themselves."""
        engine, by_name, open_bins = self._engine, {}, {}
        for followed, stream in self._neural.items():
            followed.end_s = engine.loop.end_of(stream.binner.open_bin)
            by_name[stream.format.stream], open_bins[stream.format.stream] = followed, stream.binner.open_bin
        number = engine.join.number_of(open_bins) if engine.join else next(iter(open_bins.values()), None)
        if number is None or self._pipeline.answers.waiting:
            self.packets.expect_nothing()
        elif compiled := engine.loop.compiled_step(engine.epoch, number):
            joined = [by_name[name] for name in engine.settings.streams or by_name]
            self.packets.expect(joined, compiled.parts, position_message(compiled.update))
        else:
            self.packets.expect_nothing()

    def _on_bin(
        self, ended: list[FollowedNeural], sent_ns: int | None, moments: Times, sent: tuple[float, float] | None
    ) -> None:
        pipeline, engine = self._pipeline, self._engine
        if sent:
            pipeline.publisher.make_way()
        self._count()
        streams = [self._neural[each] for each in ended]
        bins = [stream.end_bin(each.closed, each.expires) for each, stream in zip(ended, streams, strict=True)]
        if sent:
            parts = {stream: own[0] for stream, own in zip(streams, bins, strict=True)}
            pipeline.record(engine.joined_at_once(parts, ended[-1].heard), sent_ns, moments, sent)
        else:
            for each, stream, own in zip(ended, streams, bins, strict=True):
                for bin in engine.joined(stream, own, each.heard):
                    pipeline.finish(bin, sent_ns, moments)
        self._pass_samples_on()
        self._expect()
        self._after_bin(streams[-1].drift)

    def _count(self) -> None:
        if self._hand and (hand := self._engine.hand):
            # Of the packets that begin in one bin, only the last can hold at a bin's end.
            last = {hand.clock.bin_of(first): (first, payload) for first, payload in self._hand.packets}
            for first, payload in last.values():
                self._engine.extract(Block(hand.format, first, _samples(payload, hand.format)), self._hand.heard)
            self._hand.packets = []
            self._count_of(self._hand, hand.format)
        for followed, stream in self._neural.items():
            stream.binner.next_sample += followed.samples
            self._count_of(followed, stream.format)

    def _count_of(self, followed: Followed, format: StreamFormat) -> None:
        if followed.blocks:
            self._pipeline.count(format, followed.blocks, followed.samples, followed.heard)
            self._pipeline.gate.hear(format.stream, self._pipeline.awake.at(followed.heard))
            followed.blocks = followed.samples = 0

    def _pass_samples_on(self) -> None:
        """To the scope and the raw recording, many packets as one."""
        for followed, stream in self._neural.items():
            if followed.keeps_samples:
                samples = _samples(followed.kept_samples(), stream.format)
                block = Block(stream.format, stream.binner.next_sample - len(samples), samples)
                self._pipeline.pass_on(block, followed.heard)
                followed.keeps_samples = self._pipeline.wants_samples(stream.format.stream)


def _samples(payload: bytes | np.ndarray, format: StreamFormat) -> np.ndarray:
    return np.frombuffer(payload, DTYPES[format.dtype]).reshape(-1, format.channels)

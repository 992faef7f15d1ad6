"""One packet's way, in order: admit, extract, join, step the closed loop, publish, log."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter

from spikeband.engine.engine import Engine
from spikeband.engine.input.senders import SenderGate
from spikeband.engine.update import BinInput, Update
from spikeband.errors import SpikebandError
from spikeband.features.binner import Bin
from spikeband.protocol import limits
from spikeband.protocol.quality import Flag
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.service.data.answers import ASKED_AHEAD, Answers
from spikeband.service.data.publisher import Publisher
from spikeband.service.data.scope import Scope
from spikeband.service.data.timing import AwakeClock, StageTimes, Times
from spikeband.store.session.log import SessionLog
from spikeband.store.session.raw import RawRecorder


@dataclass(slots=True)
class Receipt:
    """What became of one sender's blocks."""

    taken: int = 0
    refused: int = 0
    reason: str | None = None


class Receipts(dict[object, Receipt]):
    def __missing__(self, sender: object) -> Receipt:
        if len(self) >= 2 * limits.STREAMS:
            del self[next(iter(self))]
        return self.setdefault(sender, Receipt())


class Pipeline:
    def __init__(self, engine: Engine, publisher: Publisher, log: SessionLog, raw: RawRecorder | None) -> None:
        self.engine = engine
        self.blocks = self.samples = self.rejected_blocks = self.fast_bins = 0
        self.last_rejection: str | None = None
        self.held_back: tuple[str, float] | None = None  # a source's own reason, and when it was last given
        self.receipts = Receipts()
        self.blanked: deque[float] = deque(
            maxlen=math.ceil(1 / engine.settings.bin_s)
        )  # each bin's share, for a second
        self.heard: float | None = None  # when neural samples last arrived
        self.followers: list[Callable[[Update], None]] = []  # told of each bin once it is published
        self.scope = Scope(engine, publisher.send)
        self.answers = Answers(engine.loop, publisher, self._step)
        self.stage_times, self.awake = StageTimes(), AwakeClock()
        self.gate = SenderGate(
            engine.settings.stall_s, self.refuse, lambda kind, detail: log.event(kind, engine.loop.seq, detail)
        )
        engine.clocks = lambda: (0.0, time.time() - perf_counter())
        self.publisher, self._log, self._raw = publisher, log, raw

    @property
    def is_crowded(self) -> bool:
        """Whether the disk or an external decoder has fallen behind."""
        is_raw_crowded = self._raw is not None and self._raw.is_crowded
        return self._log.is_crowded or is_raw_crowded or len(self.answers.waiting) > 8 * ASKED_AHEAD

    def state(self, now: float) -> str:
        if self.heard is None:
            return "waiting"
        slowest_hz = min(stream.format.rate_hz for stream in self.engine.streams.values())
        return "stalled" if now - self.heard > max(self.engine.settings.stall_s, 2 / slowest_hz) else "running"

    def take(self, block: Block, started: float, is_backlog: bool) -> bool:
        """Whether the engine took this block, and no other. `started` is when its reading began."""
        now, before, admitted = perf_counter(), self.blocks, None
        if block.refused:
            self.held_back = (
                f"the source of stream {block.format.stream!r} holds its samples back: {block.refused}",
                now,
            )
            return False
        for admitted in self.gate.admit(block, self.awake.at(now)):
            self._run(admitted, started, now, is_backlog or admitted is not block)
        return admitted is block and self.blocks == before + 1

    def count(self, format: StreamFormat, blocks: int, samples: int, now: float) -> None:
        self.blocks += blocks
        self.receipts[format.sender].taken += blocks
        if format.kind != "hand" and samples:
            self.heard = now
            self.samples += samples

    def take_overdue(self) -> None:
        now = perf_counter()
        for admitted in self.gate.overdue(self.awake.at(now)):
            self._run(admitted, now, now, is_backlog=True)
        if self.engine.join:
            self._publish(self.engine.join.ready(now), None, now, now)

    def refuse(self, reason: str, sender: object = None) -> None:
        self.rejected_blocks += 1
        self.last_rejection = self.receipts[sender].reason = reason
        self.receipts[sender].refused += 1

    def _run(self, block: Block, started: float, now: float, is_backlog: bool) -> None:
        try:
            bins = self.engine.extract(block, now, is_backlog)
        except SpikebandError as error:
            self.refuse(str(error), block.format.sender)
            return
        if bins:
            self._publish(bins, block.sent_ns, started, now)
        self.gate.confirm(block, self.awake.at(now))
        self.count(block.format, 1, len(block.samples), now)
        self.pass_on(block, now)

    def wants_samples(self, stream: str) -> bool:
        """Whether `pass_on` has a use for that stream's."""
        return self._raw is not None or self.scope.stream == stream

    def pass_on(self, block: Block, now: float) -> None:
        """Samples that the engine has taken, to the scope and the raw recording."""
        if self.scope.stream:
            self.scope.take(block, now)
        if self._raw and block.format.kind != "hand" and len(block.samples):
            self._raw.block(block, self.engine.streams[block.format.stream].epoch)

    def _publish(self, bins: Sequence[Bin], sent_ns: int | None, started: float, received: float) -> None:
        extracted = perf_counter()
        for bin in bins:
            self.finish(bin, sent_ns, (started, received, extracted))

    def finish(self, bin: Bin, sent_ns: int | None, moments: Times) -> None:
        """Step the closed loop with a bin, at once or when an external decoder has answered."""
        given = self.engine.input_of(bin, sent_ns)
        if self.answers.waiting or self.engine.loop.awaited:
            self.answers.add(given, moments)
        else:
            self._step(given, moments, has_features_out=False)

    def record(self, bin: Bin, sent_ns: int | None, moments: Times, sent: tuple[float, float]) -> None:
        """For a bin whose position the fast path has sent."""

        def publish(update: Update) -> None:
            self.publisher.features(update)
            self._log.bin(update, (sent[1] - moments[0]) * 1e6)

        self.fast_bins += 1
        self._after(self.engine.loop.record(self.engine.input_of(bin, sent_ns), publish), (*moments, *sent))

    def _step(self, given: BinInput, moments: Times, has_features_out: bool) -> None:
        times = list(moments)

        def publish(update: Update) -> None:
            times.append(perf_counter())
            self.publisher.position(update)
            times.append(perf_counter())
            if update.position:
                self.publisher.make_way()
            if not has_features_out:
                self.publisher.features(update)
            self._log.bin(update, (times[-1] - times[0]) * 1e6)

        if perf_counter() > given.bin.expires:
            given.bin = given.bin._replace(flags=(*given.bin.flags, Flag.STALE))
        self._after(self.engine.loop.step(given, publish), times)

    def _after(self, update: Update, times: Sequence[float]) -> None:
        self.blanked.append(update.blanked)
        for follower in self.followers:
            follower(update)
        self.stage_times.add(*times, perf_counter())

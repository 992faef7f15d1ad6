"""One block's way, in order: admit, extract, join, guard, decode, publish, log."""

from collections.abc import Callable, Sequence
from time import perf_counter

from spikeband.engine.engine import Engine
from spikeband.engine.senders import SenderGate
from spikeband.engine.update import Update
from spikeband.errors import SpikebandError
from spikeband.features.binner import Bin
from spikeband.protocol.wire import Block
from spikeband.service.publisher import Publisher
from spikeband.service.timing import StageTimes
from spikeband.store.session.log import SessionLog
from spikeband.store.session.raw import RawRecorder


class Pipeline:
    def __init__(self, engine: Engine, publisher: Publisher, log: SessionLog, raw: RawRecorder | None) -> None:
        self.engine = engine
        self.blocks = self.samples = self.rejected_blocks = 0
        self.last_rejection: str | None = None
        self.heard: float | None = None  # when neural samples last arrived
        self.followers: list[Callable[[Update], None]] = []  # told of each bin once it is published
        self.stage_times = StageTimes()
        self.gate = SenderGate(engine.settings.stall_s, self.refuse)
        self._publisher, self._log, self._raw = publisher, log, raw

    def take(self, block: Block, started: float) -> None:
        """`started` is when the reading of this block began."""
        now = perf_counter()
        for admitted in self.gate.admit(block, now):
            self._run(admitted, started, now)

    def take_overdue(self) -> None:
        now = perf_counter()
        for admitted in self.gate.overdue(now):
            self._run(admitted, now, now)
        if self.engine.join:
            self._publish(self.engine.join.ready(now), None, now, now)

    def refuse(self, reason: str) -> None:
        self.rejected_blocks += 1
        self.last_rejection = reason

    def _run(self, block: Block, started: float, now: float) -> None:
        try:
            bins = self.engine.extract(block, now)
        except SpikebandError as error:
            self.refuse(str(error))
            return
        if bins:
            self._publish(bins, block.sent_ns, started, now)
        self.gate.confirm(block, now)
        self.blocks += 1
        if block.format.kind != "hand" and (count := len(block.samples)):
            self.heard = now
            self.samples += count
            if self._raw:
                self._raw.block(block, self.engine.streams[block.format.stream].epoch)

    def _publish(self, bins: Sequence[Bin], sent_ns: int | None, started: float, received: float) -> None:
        extracted = perf_counter()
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

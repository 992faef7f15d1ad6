"""One block's way, in order: admit, extract, join, guard, decode, publish, log."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter

from spikeband.engine.engine import Engine
from spikeband.engine.freshness import Clocks
from spikeband.engine.senders import SenderGate
from spikeband.engine.update import STALE, Update
from spikeband.errors import SpikebandError
from spikeband.features.binner import Bin
from spikeband.protocol import limits
from spikeband.protocol.wire import Block
from spikeband.service.publisher import Publisher
from spikeband.service.timing import AwakeClock, StageTimes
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
        self.blocks = self.samples = self.rejected_blocks = 0
        self.last_rejection: str | None = None
        self.receipts = Receipts()
        self.heard: float | None = None  # when neural samples last arrived
        self.followers: list[Callable[[Update], None]] = []  # told of each bin once it is published
        self.stage_times, self.awake = StageTimes(), AwakeClock()
        self.gate = SenderGate(
            engine.settings.stall_s, self.refuse, lambda kind, detail: log.event(kind, engine.driver.seq, detail)
        )
        engine.clocks = lambda: Clocks(time.monotonic() - perf_counter(), time.time() - perf_counter())
        self._publisher, self._log, self._raw = publisher, log, raw

    @property
    def is_disk_behind(self) -> bool:
        return self._log.is_crowded or (self._raw is not None and self._raw.is_crowded)

    def take(self, block: Block, started: float, is_backlog: bool) -> None:
        """`started` is when the reading of this block began."""
        now = perf_counter()
        for admitted in self.gate.admit(block, self.awake.at(now)):
            self._run(admitted, started, now, is_backlog or admitted is not block)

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
        self.blocks += 1
        self.receipts[block.format.sender].taken += 1
        if block.format.kind != "hand" and (count := len(block.samples)):
            self.heard = now
            self.samples += count
            if self._raw:
                self._raw.block(block, self.engine.streams[block.format.stream].epoch)

    def _publish(self, bins: Sequence[Bin], sent_ns: int | None, started: float, received: float) -> None:
        extracted = perf_counter()
        for bin in bins:
            if perf_counter() > bin.expires:
                bin = bin._replace(flags=(*bin.flags, STALE))
            update = self.engine.step(bin, sent_ns)
            decoded = perf_counter()
            self._publisher.position(update)
            published = perf_counter()
            self._publisher.features(update)
            self._log.bin(update, (published - started) * 1e6)
            self.engine.driver.learn()
            for follower in self.followers:
                follower(update)
            self.stage_times.add(started, received, extracted, decoded, published, perf_counter())

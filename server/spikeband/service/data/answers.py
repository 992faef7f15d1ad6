"""The bins that wait for an external decoder: their features go out first, and each position when its answer comes."""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

from spikeband.engine.loop import ClosedLoop
from spikeband.engine.sources.external import External
from spikeband.engine.update import Answer, BinInput, Update
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.protocol.messages import Drive
from spikeband.protocol.quality import Flag, Quality
from spikeband.service.data.publisher import Publisher
from spikeband.service.data.timing import Times

ASKED_AHEAD = 32  # bins. Input that is not live waits at its sender beyond that


@dataclass(slots=True)
class _Waiting:
    given: BinInput
    moments: Times
    asked: float | None = None  # when its features went out
    answered_by: str | None = None  # also if the answer could not be used


class Answers:
    """The loop sees a bin only when its wait is over, so each change still falls between two whole bins."""

    def __init__(self, loop: ClosedLoop, publisher: Publisher, step: Callable[[BinInput, Times, bool], None]) -> None:
        """`step` is also told whether the bin's features have gone out."""
        self.waiting: deque[_Waiting] = deque()
        self.last_fault = ""
        self._loop, self._publisher, self._step = loop, publisher, step
        self._last_answered = 0.0
        self._timer: asyncio.TimerHandle | None = None
        loop.listen(lambda change: self._advance())  # after a swap or a freeze they wait for nothing

    def add(self, given: BinInput, moments: Times) -> None:
        self.waiting.append(_Waiting(given, moments))
        self._advance()

    def take(self, request: Drive) -> bool:
        """Whether a bin was waiting for this answer."""
        awaited, now = self._loop.awaited, perf_counter()
        if awaited is None or awaited.id != request.name:
            return False
        values = request.velocity or request.position or []
        fault = _fault(values, awaited)
        place = request.seq - self._loop.seq
        bin = self.waiting[place] if 0 <= place < len(self.waiting) else None
        is_due = False
        if bin and bin.asked and bin.answered_by != awaited.id:
            is_due, bin.answered_by = True, awaited.id
            if place == 0:
                self._last_answered = now
            if fault:
                bin.given.answer, self.last_fault = None, f"its answer {fault}"
            else:
                bin.given.answer = Answer(values, request.velocity is None, (now - bin.asked) * 1e6, request.pressed)
            self._advance()
        if fault:
            raise SpikebandError(f"the answer {fault}")
        return is_due

    def close(self) -> None:
        while self.waiting:
            self._finish_first()
        if self._timer:
            self._timer.cancel()

    def _advance(self) -> None:
        while self.waiting:
            left_s = self._wait_s(self.waiting[0])
            if left_s > 0:
                self._timer = self._timer or asyncio.get_running_loop().call_later(left_s + 0.001, self._overdue)
                return
            self._finish_first()

    def _wait_s(self, first: _Waiting) -> float:
        """How much longer the first bin waits."""
        awaited, bin = self._loop.awaited, first.given.bin
        if awaited is None or perf_counter() > bin.expires or Flag.STALE in bin.flags:
            return 0
        self._ask(awaited)
        assert first.asked
        if first.answered_by == awaited.id:
            return 0
        # In a burst of bins the decoder has that long for each, for as long as it keeps answering.
        left_s = max(first.asked, self._last_answered) + self._loop.settings.patience_s - perf_counter()
        if left_s <= 0:
            self.last_fault = "its answer is late or missing"
        return left_s

    def _finish_first(self) -> None:
        first, awaited = self.waiting.popleft(), self._loop.awaited
        if awaited is None or first.answered_by != awaited.id:  # another decoder's, from before a swap
            first.given.answer = None
        self._step(first.given, first.moments, first.asked is not None)

    def _ask(self, awaited: External) -> None:
        loop = self._loop
        for seq, each in enumerate(itertools.islice(self.waiting, ASKED_AHEAD), loop.seq):
            if each.asked is None:
                given, bin = each.given, each.given.bin
                features, given.was_sent = loop.mended(bin)
                about = seq, given.epoch, bin.number, loop.end_of(bin.number), Quality.of(bin.flags)
                update = Update(*about, features, None, None, None, None, None, given.sent_ns, blanked=bin.blanked)
                each.asked = perf_counter()
                self._publisher.features(update, awaits=awaited.id, oldest_seq=loop.seq)

    def _overdue(self) -> None:
        self._timer = None
        self._advance()


def _fault(values: list[float], decoder: External) -> str | None:
    if len(values) != decoder.fingers:
        return f"has {len(values)} values for {decoder.fingers} finger groups"
    if not all(abs(each) <= limits.ANSWER for each in values):
        return f"is not finite, or over {limits.ANSWER:g}"
    return None

"""The bins that wait for an outside decoder: their features go out first, and each position when its answer comes."""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from spikeband.engine.engine import Engine
from spikeband.engine.sources.external import External, mended
from spikeband.engine.update import ASSIST, HAND, STALE, Answer, Update
from spikeband.errors import SpikebandError
from spikeband.features.binner import Bin
from spikeband.protocol import limits
from spikeband.protocol.messages import Drive
from spikeband.service.data.publisher import Publisher

ASKED_AHEAD = 32  # bins. Input that is not live waits at its sender beyond that
MOST_NAMES = 32


@dataclass(slots=True)
class Waiting:
    epoch: int
    bin: Bin
    hand: list[float] | None
    sent_ns: int | None
    moments: tuple[float, float, float]
    asked: float | None = None  # when its features went out
    is_mended: np.ndarray | None = None
    answered_by: str | None = None
    answer: Answer | None = None  # None also for one that cannot be used


class Answers:
    """The driver sees a bin only when its wait is over, so each change still falls between two whole bins."""

    def __init__(self, engine: Engine, publisher: Publisher, finish: Callable[[Waiting], None]) -> None:
        self.known: dict[str, External] = {}  # each that has answered
        self.waiting: deque[Waiting] = deque()
        self.last_fault = ""
        self._engine, self._driver, self._publisher, self._finish = engine, engine.driver, publisher, finish
        self._last_answered = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def add(self, bin: Bin, sent_ns: int | None, moments: tuple[float, float, float]) -> None:
        engine = self._engine
        self.waiting.append(Waiting(engine.epoch, bin, engine.hand_at(bin), sent_ns, moments))
        self._advance()

    def drive(self, request: Drive) -> dict[str, Any]:
        name, values, awaited = request.name, request.velocity or request.position or [], self._driver.awaited
        if name in (HAND, ASSIST) or not name.isprintable():
            raise SpikebandError(f"an outside decoder cannot be called {name!r}")
        if name not in self.known and len(self.known) >= MOST_NAMES:
            del self.known[next(each for each in self.known if each != self._driver.source)]
        self.known[name] = External(name, len(values))
        if not awaited or awaited.id != name:
            return {"used": False}
        fault = None
        if len(values) != awaited.fingers:
            fault = f"has {len(values)} values for {awaited.fingers} finger groups"
        elif not all(abs(each) <= limits.ANSWER for each in values):
            fault = f"is not finite, or over {limits.ANSWER:g}"
        place, now = request.seq - self._driver.seq, perf_counter()
        asked = self.waiting[place] if 0 <= place < len(self.waiting) else None
        if is_due := bool(asked and asked.asked and asked.answered_by != name):
            assert asked and asked.asked
            asked.answered_by, self._last_answered = name, self._last_answered if place else now
            asked.answer = None if fault else Answer(values, request.velocity is None, (now - asked.asked) * 1e6)
            self.last_fault = f"its answer {fault}" if fault else self.last_fault
            self._advance()
        if fault:
            raise SpikebandError(f"the answer {fault}")
        return {"used": is_due}

    def close(self) -> None:
        while self.waiting:
            self._finish(self.waiting.popleft())
        if self._timer:
            self._timer.cancel()

    def _advance(self) -> None:
        waiting, driver = self.waiting, self._driver
        while waiting:
            head = waiting[0]
            if (awaited := driver.awaited) and perf_counter() <= head.bin.expires and STALE not in head.bin.flags:
                self._ask(awaited)
                assert head.asked
                if head.answered_by != awaited.id:
                    # In a burst of bins the decoder has that long for each, for as long as it keeps answering.
                    left_s = max(head.asked, self._last_answered) + driver.settings.patience_s - perf_counter()
                    if left_s > 0:
                        self._timer = self._timer or asyncio.get_running_loop().call_later(
                            left_s + 0.001, self._overdue
                        )
                        return
                    head.answer, self.last_fault = None, "its answer is late or missing"
            self._finish(waiting.popleft())

    def _ask(self, awaited: External) -> None:
        driver = self._driver
        for seq, each in enumerate(itertools.islice(self.waiting, ASKED_AHEAD), driver.seq):
            if each.asked is None:
                number, quality = each.bin.number, ",".join(each.bin.flags) or "ok"
                features, each.is_mended = mended(each.bin, driver.guard, driver.masked, driver.settings)
                about = seq, each.epoch, number, driver.end_of(number), quality
                each.asked = perf_counter()
                self._publisher.features(
                    Update(*about, features, None, None, None, None, None, each.sent_ns),
                    awaits=awaited.id,
                    oldest_seq=driver.seq,
                )

    def _overdue(self) -> None:
        self._timer = None
        self._advance()

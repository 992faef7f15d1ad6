"""Events: markers on the neural clock, for rewards and for lining a session up with other recordings."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from spikeband.engine.engine import Engine
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import REWARD, REWARD_NOT_GIVEN, Event, Given
from spikeband.store.session import events
from spikeband.store.session.log import SessionLog

GIVING_S = 2.0  # within which a device must have taken a reward


class Markers:
    """Once a program has said that it gives the rewards, one counts only when that program says it was given."""

    def __init__(
        self,
        engine: Engine,
        publish: Callable[[str, dict[str, Any]], None],
        log: SessionLog,
        awake_s: Callable[[], float],
    ) -> None:
        self.rewards = self.rewards_not_given = 0
        self._engine, self._publish, self._log, self._awake_s = engine, publish, log, awake_s
        self._has_device = False
        self._waiting: dict[int, tuple[float, dict[str, Any]]] = {}  # by sent_ns: the deadline, and what to log then

    def resume(self, logged: Sequence[events.Event]) -> None:
        markers = [each.detail for each in logged if each.kind == "event"]
        names = Counter(each["name"] for each in markers)
        self.rewards_not_given = names[REWARD_NOT_GIVEN]
        self.rewards = names[REWARD] - self.rewards_not_given
        self._has_device = any(each.get("has_device") for each in markers)

    def add(self, event: Event) -> dict[str, Any]:
        engine, t = self._engine, self._engine.time_s
        if event.sample is not None:
            if (
                stream := event.stream or next(iter(engine.settings.streams or engine.streams), "")
            ) not in engine.streams:
                raise SpikebandError(f"a sample number needs its stream, and {event.stream or 'one'} has not arrived")
            t = engine.time_of(stream, event.sample)
        place = {"seq": engine.loop.seq, "t": t}
        detail = {"name": event.name, "data": event.data, "epoch": engine.epoch, "t": t}
        sent_ns = time.perf_counter_ns()
        self._publish("event", detail | place | {"sent_ns": sent_ns})
        is_awaited = event.name == REWARD and self._has_device
        self._log.event("event", engine.loop.seq, detail | {"has_device": True} if is_awaited else detail)
        if is_awaited:
            about = {"reward_seq": place["seq"], "reward": event.data, "because": "no bridge took it"}
            self._waiting[sent_ns] = self._awake_s() + GIVING_S, about
        else:
            self.rewards += event.name == REWARD
        return place

    def take_receipt(self, receipt: Given) -> dict[str, Any]:
        self._has_device = True
        if receipt.sent_ns is None or receipt.sent_ns not in self._waiting:
            return {}
        if receipt.error:  # another device may still give it
            self._waiting[receipt.sent_ns][1]["because"] = receipt.error
        else:
            del self._waiting[receipt.sent_ns]
            self.rewards += 1
        return {}

    def review(self, is_stopping: bool = False) -> None:
        for sent_ns, (deadline, about) in list(self._waiting.items()):
            if is_stopping or self._awake_s() > deadline:
                del self._waiting[sent_ns]
                self.rewards_not_given += 1
                detail = {
                    "name": REWARD_NOT_GIVEN,
                    "data": about,
                    "epoch": self._engine.epoch,
                    "t": self._engine.time_s,
                }
                self._log.event("event", self._engine.loop.seq, detail)

"""Events: markers on the neural clock, for rewards and for lining a session up with other recordings."""

import time
from collections.abc import Callable
from typing import Any

from spikeband.engine.engine import Engine
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import REWARD, Event
from spikeband.store.session.log import SessionLog


class Markers:
    def __init__(self, engine: Engine, publish: Callable[[str, dict[str, Any]], None], log: SessionLog) -> None:
        self.rewards = 0
        self._engine, self._publish, self._log = engine, publish, log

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
        self._publish("event", detail | place | {"sent_ns": time.perf_counter_ns()})
        self._log.event("event", engine.loop.seq, detail)
        self.rewards += event.name == REWARD
        return place

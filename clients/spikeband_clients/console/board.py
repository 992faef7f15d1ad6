"""The newest of everything that the server publishes. Nothing queues here: a new value replaces the old."""

import asyncio
import json
import math
import time
from contextlib import suppress
from typing import Any

import numpy as np

from spikeband.commands.options import plain
from spikeband.protocol.messages import Trial
from spikeband.store.session.events import Event
from spikeband_clients.console import blinding
from spikeband_clients.console.scope import Trace
from spikeband_clients.console.scoreboard import Scoreboard, logged_trials
from spikeband_clients.display import words
from spikeband_clients.display.history import Narrator

SILENCE_S = 3.0  # a server sends its status every second
LEVELS_S = 0.25
LOG_DELAY_S = 2.0


def _levels(features: np.ndarray, values_per_channel: int) -> np.ndarray:
    """Each channel's mean over (bins, values). A field potential, several samples a bin, gives its SD instead."""
    with np.errstate(invalid="ignore"):
        # A restarted server's features may come before the status that describes them.
        if values_per_channel == 1 or features.shape[1] % values_per_channel:
            return features.mean(axis=0)
        return features.reshape(len(features), -1, values_per_channel).std(axis=(0, 2))


class Board:
    """Its parts are `status` (null without a server), `position`, `task`, `trial`, `levels`, `blocks` and so on."""

    def __init__(
        self,
        reads_session: bool,
        is_simulated: bool,
        layout: list[dict[str, Any]] | None = None,
        protocols: list[dict[str, Any]] | None = None,
    ) -> None:
        self.status: dict[str, Any] = {}  # the last one heard, also after its server has gone
        self.task: dict[str, Any] | None = None
        self._reads_session, self._is_simulated = reads_session, is_simulated
        self._values: dict[str, Any] = {}
        self._parts: dict[str, str] = {}  # as JSON, encoded once for all pages, and without what is blind
        self._changed = asyncio.Event()
        self._scoreboard = Scoreboard()
        self._features: list[np.ndarray] = []
        self._heard = self._levels_posted = -math.inf
        self._catching_up: asyncio.Task | None = None
        self._trace = Trace()
        self._post("layout", layout)
        self._post("tasks", protocols)
        self._forget_history()

    @property
    def silent_s(self) -> float:
        return time.perf_counter() - self._heard

    def take(self, update: dict[str, Any]) -> None:
        self._heard = time.perf_counter()
        match topic := update["topic"]:
            case _ if topic != "status" and not self.status:  # it is not known yet whether a block is blind
                pass
            case "status":
                self._take_status(update)
            case "features":
                if self._features and len(self._features[0]) != len(update["features"]):
                    self._features.clear()
                self._features.append(update["features"])
            case "task":
                self._take_task(update)
            case "trial":
                self._scoreboard.add([Trial.model_validate(update)])
                self._post("blocks", self._scoreboard.rows())
                self._post(topic, update)
            case "signal":
                self._post(topic, self._trace.add(update, self.status.get("band_hz", [300, 1000])))
            case "position":
                self._post(topic, update)

    def add_history(self, events: list[dict[str, Any]]) -> None:
        """These follow the `history_length` that it has."""
        self.history_length += len(events)
        for event in (Event(**each) for each in events):
            if event.kind == "plan":
                self._post("plan", {key: event.detail[key] for key in ("name", "steps")})
            if text := self._narrator.tell(event):
                self._history.append({"unix_s": event.unix_s, "kind": event.kind, "text": text})
        self._post("history", self._history)
        self._post("names", self._narrator.names)

    def _forget_history(self) -> None:
        self.history_length, self._narrator = 0, Narrator()
        self._history: list[dict[str, Any]] = []

    def review(self) -> None:
        """Post what depends on time passing. Call it several times a second."""
        now = time.perf_counter()
        if self.silent_s > SILENCE_S:
            self._post("status", None)
            self._take_task(None)
        if self._features and now - self._levels_posted >= LEVELS_S:
            levels = _levels(np.array(self._features, float), self.status.get("values_per_channel", 1))
            self._post("levels", [float(f"{level:.4g}") for level in levels.tolist()])
            self._features.clear()
            self._levels_posted = now

    async def news(self, seen: dict[str, str], parts: tuple[str, ...], timeout_s: float) -> str:
        """A JSON object of the parts that differ from `seen`, which it updates. It is empty after the time-out."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while all(self._parts.get(part) == seen.get(part) for part in parts):
                    await self._changed.wait()
        fresh = {part: self._parts[part] for part in parts if self._parts.get(part) != seen.get(part)}
        seen.update(fresh)
        return "{" + ",".join(f'"{part}":{value}' for part, value in fresh.items()) + "}"

    def _post(self, part: str, value: Any) -> None:
        self._values[part] = value
        if value and blinding.is_blind(self.status):
            value = blinding.without_conditions(part, value, self.status)
        if (encoded := json.dumps(plain(value))) != self._parts.get(part):
            self._parts[part] = encoded
            self._changed.set()
            self._changed.clear()

    def _take_task(self, report: dict[str, Any] | None) -> None:
        self.task = report if report and report["state"] != "done" else None
        self._post("task", self.task)

    def _take_status(self, status: dict[str, Any]) -> None:
        if status["run"] != self.status.get("run"):
            self._scoreboard = Scoreboard()
            self._features.clear()
            self._forget_history()
            for part in ("position", "trial", "levels", "blocks", "history", "plan"):
                self._post(part, None)
            if self._reads_session:
                self._catching_up = asyncio.create_task(self._catch_up(self._scoreboard, status["session"]))
        was_blind, self.status = blinding.is_blind(self.status), status
        if was_blind != blinding.is_blind(status):
            for part in ("blocks", "history", "position", "trial"):
                self._post(part, self._values[part])
        notes = [words.without_keys(each) for each in status["decoder_notes"]]
        self._post("status", status | {"simulated": self._is_simulated, "decoder_notes": notes})
        self._take_task(status["task"])

    async def _catch_up(self, scoreboard: Scoreboard, session: str) -> None:
        # Twice, because a trial that ended just before the console joined may not be on disk yet.
        for delay_s in (0, LOG_DELAY_S):
            await asyncio.sleep(delay_s)
            scoreboard.add(await asyncio.to_thread(logged_trials, session))
            self._post("blocks", self._scoreboard.rows())

"""Passes the task client's reports on to the subscribers and the log."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from spikeband.engine.driver import Driver
from spikeband.engine.upkeep import Upkeep
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Intend, Run, TaskReport, Trial
from spikeband.store.session.log import SessionLog

SILENCE_S = 2.0  # a task client repeats its report at least every half second


class TaskRelay:
    """A target is logged only for the one bin that it was reported for, so a dead client leaves none."""

    def __init__(
        self, driver: Driver, upkeep: Upkeep, publish: Callable[[str, dict[str, Any]], None], log: SessionLog
    ) -> None:
        self.current: dict[str, Any] | None = None
        self.trials = 0
        self.blocks: dict[str, None] = {}  # their names, in order
        self._driver, self._upkeep, self._publish, self._log = driver, upkeep, publish, log
        self._heard = 0.0

    def report(self, report: TaskReport) -> dict[str, Any]:
        if report.seq is not None and report.seq >= self._driver.seq:
            raise SpikebandError(f"seq {report.seq} has not been published")
        self._heard, self.current = perf_counter(), report.model_dump()
        self._publish("task", self.current)
        self._driver.assist(report.assist, report.target)
        if report.seq is not None and (report.target or report.block):
            self._log.target(report.seq + 1, report)
            if report.target and report.kind == "fingers":
                self._upkeep.on_target(report.seq + 1, report.target, report.radius)
            if report.block:
                self.blocks[report.block] = None
        return {}

    def trial(self, trial: Trial) -> dict[str, Any]:
        self.trials += 1
        self._log.trial(trial)
        self._publish("trial", trial.model_dump())
        return {}

    def run(self, request: Run) -> dict[str, Any]:
        if not (self.current and self.current["takes_requests"]):
            raise SpikebandError("no task client is taking requests; start one with: spikeband task --on-request")
        if request.action != "stop" and self.current["state"] != "idle":
            raise SpikebandError("the task is already running; stop it first")
        self._publish("request", request.model_dump())
        return {}

    def intend(self, request: Intend) -> dict[str, Any]:
        self._publish("request", {"action": "intend", "push": request.push})
        return {}

    def review(self, now: float) -> None:
        if self.current and (self.current["state"] == "done" or now - self._heard > SILENCE_S):
            if self.current["state"] != "done":
                self._publish("task", TaskReport(state="done").model_dump())
                self._log.event("task_lost", self._driver.seq, {})
            self.current = None
            self._driver.assist(0, None)

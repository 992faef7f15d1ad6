"""Passes the task client's reports on to the subscribers and the log."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

from spikeband.engine.changes import Assist
from spikeband.engine.library import Library
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.monitor.control import Target
from spikeband.engine.monitor.swaps import BadSwap, SwapWatch
from spikeband.engine.snapshot import lineage_of
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Intend, Progress, Run, TaskReport, Trial
from spikeband.store.session.log import SessionLog
from spikeband.store.session.resume import ResumeState

SILENCE_S = 2.0  # a task client repeats its report at least every half second
ASSISTANCE_S = 0.25  # how long assistance outlasts the last position that the task has answered
UNTIMED_ASSISTANCE_S = 0.75  # or the last report, if that named no position


class TaskRelay:
    """A target is logged only for the one bin that it was reported for, so a dead client leaves none."""

    def __init__(
        self,
        loop: ClosedLoop,
        library: Library,
        publish: Callable[[str, dict[str, Any]], None],
        log: SessionLog,
        clock: Callable[[], float] = float,
    ) -> None:
        self.current: dict[str, Any] | None = None
        self.trials = 0
        self.blocks: dict[str, None] = {}  # their names, in order
        self._loop, self._library, self._publish, self._log = loop, library, publish, log
        self.progress: dict[str, Any] | None = None  # of a protocol that was cut short with the session or the task
        self._under_way: dict[str, Any] | None = None
        self._swaps = SwapWatch()
        self._clock, self._heard = clock, 0.0
        self._recent_trials: deque[Trial] = deque(maxlen=8)

    @property
    def bad_swap(self) -> BadSwap | None:
        """For as long as the worse decoder drives."""
        verdict = self._swaps.verdict
        return verdict if verdict and verdict.new == lineage_of(self._loop.snapshot().chosen) else None

    def resume(self, resumed: ResumeState) -> None:
        self.trials, self.blocks, self.progress = len(resumed.trials), dict.fromkeys(resumed.blocks), resumed.progress
        self._recent_trials.extend(resumed.trials)
        for trial in resumed.trials:
            self._swaps.add(trial, self._library.lineage(trial.source))

    def report(self, report: TaskReport) -> dict[str, Any]:
        if report.seq is not None and report.seq >= self._loop.seq:
            raise SpikebandError(f"seq {report.seq} has not been published")
        self._heard, self.current = self._clock(), report.model_dump()
        self._publish("task", self.current)
        bins = math.inf if report.seq is None else max(2, math.ceil(ASSISTANCE_S / self._loop.settings.bin_s))
        self._loop.apply(Assist(report.assist, report.target, bins))
        if report.seq is not None and (report.target or report.block):
            self._log.target(report.seq + 1, report)
            if report.target and report.kind == "fingers":
                self._loop.note_target(Target(report.seq, report.target, report.radius), report.open_loop)
            if report.block:
                self.blocks[report.block] = None
        return {}

    def trial(self, trial: Trial) -> dict[str, Any]:
        """A task sends its last trials again after a crash, not knowing which were logged."""
        if trial in self._recent_trials and trial.end_seq > trial.start_seq:
            return {}
        self._recent_trials.append(trial)
        self.trials += 1
        if self._under_way and self._under_way["block"] == trial.block:
            self._under_way["trials"] += trial.outcome != "interrupted"
        self._log.trial(trial)
        before = self._swaps.verdict
        self._swaps.add(trial, self._library.lineage(trial.source))
        if self._swaps.verdict and not before:
            self._log.event("bad_swap", self._loop.seq, self._swaps.verdict._asdict())
        self._publish("trial", trial.model_dump())
        return {}

    def note_progress(self, progress: Progress) -> dict[str, Any]:
        self.progress, before = None, self._under_way or self.progress or {}
        finished = before["trials"] if progress.block and before.get("block") == progress.block else 0
        self._under_way = progress.model_dump() | {"trials": finished} if progress.protocol else None
        self._log.event("protocol", self._loop.seq, progress.model_dump())
        return {}

    def check_is_free(self, request: Run) -> None:
        if not (self.current and self.current["takes_requests"]):
            raise SpikebandError("no task client is taking requests; start one with: spikeband task --on-request")
        if request.action != "stop" and self.current["state"] != "idle":
            raise SpikebandError("the task is already running; stop it first")

    def run(self, request: Run) -> dict[str, Any]:
        self._publish("request", request.model_dump())
        return {}

    def intend(self, request: Intend) -> dict[str, Any]:
        self._publish("request", {"action": "intend", "push": request.push})
        return {}

    def review(self) -> None:
        silent_s = self._clock() - self._heard
        if silent_s > UNTIMED_ASSISTANCE_S + self._loop.settings.bin_s:
            self._loop.apply(Assist())
        if self.current and (self.current["state"] == "done" or silent_s > SILENCE_S):
            if self.current["state"] != "done":
                self._publish("task", TaskReport(state="done").model_dump())
                self._log.event("task_lost", self._loop.seq, {})
                self.progress = self._under_way or self.progress
            self._under_way = None
            self.current = None
            self._loop.apply(Assist())

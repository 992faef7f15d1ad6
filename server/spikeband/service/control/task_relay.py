"""Passes the task client's reports on to the subscribers and the log."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from spikeband.engine.changes import Assist, Condition, Use
from spikeband.engine.library import Library
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.monitor.control import Target
from spikeband.engine.monitor.swaps import BadSwap, SwapWatch
from spikeband.engine.overrides import Overrides
from spikeband.engine.snapshot import lineage_of
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Intend, Plan, Progress, Run, TaskReport, Trial
from spikeband.settings import live
from spikeband.settings.server import ServerSettings
from spikeband.store.session.log import SessionLog
from spikeband.store.session.resume import ResumeState

TRIALS_A_REPLY = 50
AT_REST = ("idle", "done")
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
        self.progress: dict[str, Any] | None = None  # of the protocol or block that is under way, or was cut short
        self.lost: dict[str, Any] | None = None  # the last report of a task that went away in the middle of that
        self.last_task: str | None = None  # of the last block
        self._plan: dict[str, Any] | None = None  # of the last protocol file
        self._finished: list[Trial] = []  # the last block's
        self._settings: dict[str, Any] = {}  # the task's own, which need not be the server's
        self._swaps = SwapWatch()
        self._clock, self._heard = clock, 0.0
        self._recent_trials: deque[Trial] = deque(maxlen=8)

    @property
    def bad_swap(self) -> BadSwap | None:
        """For as long as the worse decoder drives."""
        verdict = self._swaps.verdict
        return verdict if verdict and verdict.new == lineage_of(self._loop.snapshot().chosen) else None

    def resume(self, resumed: ResumeState) -> None:
        self.blocks, self._plan = dict.fromkeys(resumed.blocks), resumed.last("plan")
        for trial in resumed.trials:
            self._count(trial)
        self._follow(Progress(**resumed.last("protocol") or {"protocol": None}))

    def report(self, report: TaskReport) -> dict[str, Any]:
        if report.seq is not None and report.seq >= self._loop.seq:
            raise SpikebandError(f"seq {report.seq} has not been published")
        before, self.current = self.current, report.model_dump()
        self._heard = self._clock()
        if before and before["state"] not in AT_REST and report.state in AT_REST:
            self._end_work(before, is_lost=report.state == "idle" or report.takes_requests)
        elif report.block:
            self.lost = None
        self.swap_if_due()
        self._publish("task", self.current)
        bins = math.inf if report.seq is None else max(2, math.ceil(ASSISTANCE_S / self._loop.settings.bin_s))
        self._loop.apply(Assist(report.assist, report.target, bins))
        if report.seq is not None and (report.target or report.block or report.press):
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
        self.swap_if_due(has_trial_ended=True)
        self._log.trial(trial)
        before = self._swaps.verdict
        self._count(trial)
        if self._swaps.verdict and not before:
            self._log.event("bad_swap", self._loop.seq, self._swaps.verdict._asdict())
        self._publish("trial", trial.model_dump())
        return {}

    def _count(self, trial: Trial) -> None:
        self._recent_trials.append(trial)
        self.trials += 1
        self._swaps.add(trial, self._library.lineage(trial.source))
        if trial.outcome == "interrupted":
            return
        self._finished = self._trials_of(trial.block)
        self._finished.append(trial)
        if self.progress and self.progress["block"] == trial.block:
            self.progress["trials"] = len(self._finished)

    def _trials_of(self, block: str | None) -> list[Trial]:
        return self._finished if self._finished and self._finished[0].block == block else []

    def _follow(self, progress: Progress) -> None:
        self.progress, self.last_task = None, progress.task or self.last_task
        if progress.protocol or progress.block:
            self.progress = progress.model_dump() | {"trials": len(self._trials_of(progress.block))}

    def note_plan(self, plan: Plan) -> dict[str, Any]:
        self._plan = plan.model_dump()
        self._log.event("plan", self._loop.seq, self._plan)
        return {}

    def so_far(self, start: int) -> dict[str, Any]:
        """What a task needs to go on after a crash: the protocol file, and some of its block's trials."""
        block = self.progress["block"] if self.progress else None
        trials = self._trials_of(block)[start : start + TRIALS_A_REPLY]
        return {"plan": None if start else self._plan, "trials": [trial.model_dump() for trial in trials]}

    def end_conditions(self) -> None:
        """Bring back the operator's source and settings, if a block's conditions have replaced them."""
        if self._loop.snapshot().overrides != Overrides():
            self._loop.apply(Condition())

    def make_way(self, what: str) -> None:
        """For the operator to change something that a block's conditions have replaced."""
        if self.current and self.current["state"] not in AT_REST:
            raise SpikebandError(f"the protocol sets {what} in this block. Stop it first, or freeze the output")
        self.end_conditions()

    def note_progress(self, progress: Progress) -> dict[str, Any]:
        if not (progress.block and self.progress and self.progress["block"] == progress.block):
            self.end_conditions()
        self._follow(progress)
        self.lost = None
        self._settings = progress.settings or self._settings
        self._log.event("protocol", self._loop.seq, progress.model_dump())
        self.swap_if_due()
        return {}

    @property
    def is_at_work(self) -> bool:
        """Whether a block or a protocol is under way, or waits for its task to come back."""
        return bool(self.lost or (self.current and self.current["state"] not in AT_REST))

    def settings_in_force(self) -> ServerSettings:
        """The server's, with the values that the task was started with wherever the operator has set none."""
        settings, changed = self._loop.settings, self._loop.snapshot().changed_keys
        own = {key: self._settings[key] for key in live.values(settings).keys() & self._settings.keys() - {*changed}}
        with suppress(SpikebandError):
            return live.changed(settings, own)
        return settings

    @property
    def takes_requests(self) -> bool:
        """With no task at all, a console would start one that does."""
        return self.current is None or self.current["takes_requests"]

    def check_is_free(self, request: Run) -> None:
        if request.action == "continue":
            if not (self.current and self.progress and self.progress["waits_for"]):
                raise SpikebandError("no protocol is waiting for the operator")
            return
        if not (self.current and self.current["takes_requests"]):
            raise SpikebandError("no task client is taking requests; start one with: spikeband task --on-request")
        if request.action != "stop" and not request.interrupts and self.current["state"] != "idle":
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
            last, self.current = self.current, None
            if last["state"] != "done":
                self._publish("task", TaskReport(state="done").model_dump())
                self._log.event("task_lost", self._loop.seq, {})
            if last["state"] not in AT_REST and (self.progress or last["block"]):
                self.lost = last
            self._loop.apply(Assist())
        if silent_s > SILENCE_S:  # and not before, since a task needs a moment to find a resumed server
            self.swap_if_due()

    def _end_work(self, last: dict[str, Any], is_lost: bool) -> None:
        """A task has come to rest without finishing. It is lost unless its own user has ended it."""
        if self.progress and is_lost:
            self.lost = last
            self._log.event("task_lost", self._loop.seq, {})
        else:
            self.progress = None
            self.end_conditions()

    def swap_if_due(self, has_trial_ended: bool = False) -> None:
        """Put a source to use that has waited for the end of a trial or a block."""
        waiting = self._loop.scheduled
        if waiting is None or waiting.between is None:
            return
        if waiting.between == "trials":
            is_due = has_trial_ended or not self.current or self.current["trial"] is None
        else:
            is_due = not self.is_at_work or (self.progress is not None and self.progress["block"] is None)
        if is_due:
            with suppress(SpikebandError):  # its plug-in has gone since. The choice goes on waiting
                self._loop.apply(Use(waiting.source, waiting.not_before_seq))

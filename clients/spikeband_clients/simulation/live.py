"""Runs a simulated subject against a server, closing the loop through its published updates."""

import time
from collections.abc import Callable
from typing import Any

from spikeband_clients.api.feed import Feed
from spikeband_clients.api.pacing import Pacer
from spikeband_clients.api.source import Sender
from spikeband_clients.simulation.subject import Subject
from spikeband_clients.simulation.user import View

PATIENCE_S = 3.0  # without progress or a sign of life from the task, the subject goes on blind
LENT_S = 0.5


class Screen:
    """The published positions and targets, by bin. The subject waits for the one that it is due to see.

    That wait is all there is to lockstep, and it is why the speed does not change the result.
    """

    def __init__(self, feed: Feed, has_task: bool) -> None:
        self.is_task_done = False
        self._feed = feed
        self._positions: dict[int, dict[str, Any]] = {}
        self._reports: dict[int, dict[str, Any]] = {}
        self._epoch: int | None = None
        self._position_bin = -1
        self._lent: tuple[list[float], float] = [], 0.0
        self._task_bin: int | None = -1 if has_task else None

    @property
    def lent_push(self) -> list[float] | None:
        """What a person at the console intends in the subject's place."""
        return self._lent[0] if time.perf_counter() < self._lent[1] else None

    def view(self, bin: int) -> View | None:
        deadline = time.perf_counter() + PATIENCE_S
        while True:
            is_due = self._position_bin < bin or (self._task_bin is not None and self._task_bin < bin)
            update = self._feed.get(deadline - time.perf_counter() if is_due else 0)
            if update is None:
                break
            if update["topic"] == "position":
                self._positions[update["bin"]] = update
            if update["topic"] in ("position", "features"):
                if "awaits" not in update:  # else they have come before the bin's position
                    self._epoch, self._position_bin = update["epoch"], update["bin"]
            elif update["topic"] == "request":
                if update["action"] == "intend":
                    self._lent = update["push"], time.perf_counter() + LENT_S
            else:
                self._take_report(update)
                # A server that has crashed may have given the position to the subject and not to the task.
                is_same_server = self._feed.status.get("epoch", 0) <= (self._epoch or 0)
                if self._position_bin >= bin and is_same_server:
                    deadline = time.perf_counter() + PATIENCE_S
        shown, report = self._positions.pop(bin, None), self._reports.pop(bin, None)
        view = View([], [])
        if shown:
            button = {"is_pressed": shown.get("pressed", False), "has_clicked": shown.get("click", False)}
            view = View(shown["position"], shown["velocity"], **button)
        return view.under(report) if report else view

    def _take_report(self, report: dict[str, Any]) -> None:
        if report["state"] == "done":
            self._task_bin, self.is_task_done = None, True
        elif report["state"] == "idle" and report["takes_requests"] and report["bin"] is None:
            self._task_bin = None  # it has had no position to answer, and may never have one
        elif report["state"] == "idle" and report["bin"] is None and self._task_bin not in (None, -1):
            self._task_bin = self._position_bin  # a task has taken a dead one's place, and has seen none of these
        elif report["seq"] is not None and report["bin"] is not None and self._epoch in (None, report["epoch"]):
            self._task_bin, self.is_task_done = report["bin"], False
            self._reports[report["bin"]] = report


def run(
    subject: Subject,
    screen: Screen,
    sender: Sender,
    speed: float | None,
    bins: int | None,
    on_bin: Callable[[], object] = lambda: None,
) -> None:
    """Until `bins` have been sent; with no such bound and at full speed, until the task ends."""
    pacer = Pacer(speed)
    while subject.bin != bins and not (speed is None and bins is None and screen.is_task_done):
        blocks = subject.step(screen.view(subject.seen_bin), screen.lent_push)
        pacer.wait_until(subject.bin * subject.bin_s)
        for block in blocks:
            sender.send_block(block._replace(sent_ns=time.perf_counter_ns()))
        on_bin()

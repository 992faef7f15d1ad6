"""A task's two-way connection to the server."""

import time
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, Protocol, Self, TypeVar

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import TASK_TAKEN, Progress, Run, TaskReport, Trial
from spikeband.protocol.quality import Flag, Quality
from spikeband.settings import Settings
from spikeband_clients.api.control import Control
from spikeband_clients.api.feed import Feed
from spikeband_clients.tasks.scoring import Shown

Result = TypeVar("Result")
HEARTBEAT_S = 0.25
FAREWELL_S = 5.0
TAKEOVER_S = 2.5  # a task client that has hung keeps the task for a little less than this


class Link(Protocol):
    """What a task needs, whether the server is across a socket or in the same process."""

    may_go_on: bool  # it turns true when the operator ends a protocol's wait
    needs_position: bool  # while false, a bin without one is given too. The next position makes it true again

    @property
    def bin_s(self) -> float: ...
    @property
    def is_new_server(self) -> bool:
        """Whether the server is another than the one that the last request was submitted to."""

    @property
    def has_waiting_swap(self) -> bool:
        """Whether the operator has chosen another source, to take over between two trials."""

    def check_same_session(self) -> None:
        """It is an error if that new server has another."""

    def next_position(self) -> Shown: ...
    def report(self, report: TaskReport) -> None: ...
    def trial(self, trial: Trial) -> None: ...
    def submit(self, op: str, **fields: Any) -> int: ...
    def result(self, ticket: int) -> dict[str, Any]: ...
    def status(self) -> dict[str, Any]:
        """The server's, as it is now. From then on `live_settings` is no older."""

    def compute(self, work: Callable[[], Result]) -> Result:
        """Do slow work between two bins, without the task seeming to have gone."""

    def new_block_name(self, name: str) -> str: ...
    def progress(self, progress: Progress) -> None: ...
    def event(self, name: str, data: dict[str, Any]) -> None: ...
    def live_settings(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The server's values, and those of them that the operator has set, by dotted key."""


def unused_name(name: str, taken: Collection[str]) -> str:
    """`name`, with a number if the session already has a block of that name."""
    numbered = (name if count == 1 else f"{name}-{count}" for count in range(1, len(taken) + 2))
    return next(each for each in numbered if each not in taken)


class Stopped(Exception):
    """The task was told to stop, or its input has ended."""


class ServerLostError(SpikebandError):
    """The server went away before it answered."""


class Requested(Exception):
    """The operator wants something else from the task."""

    def __init__(self, request: Run) -> None:
        self.request = request


class LiveLink:
    """`on_silence` is called a few times a second while no position arrives, and may raise `Stopped`."""

    def __init__(
        self,
        settings: Settings,
        on_silence: Callable[[float], None] = lambda silent_s: None,
        takes_requests: bool = False,
    ) -> None:
        self.feed = Feed("position", "request", endpoint=settings.updates, keys=settings.keys)
        try:
            self.control = Control(settings.control, keys=settings.keys)
        except BaseException:
            self.feed.close()
            raise
        self.on_silence = on_silence
        self.may_go_on, self.needs_position = False, True
        self._takes_requests = takes_requests
        self._last_report = TaskReport(state="idle", takes_requests=takes_requests)
        self._last_bin = -1, -1
        self._names: set[str] = set()
        self._run: str | None = None  # the id of the server's run
        self._session: str | None = None
        self._asked_run: str | None = None
        self._is_same_session = True
        self._kept: deque[tuple[str, dict[str, Any]]] = deque(maxlen=4)  # what a crash may have taken from its log

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        # The answer proves that the server has read every trial, which a closing socket could else take with it.
        self.control.timeout_s = 0
        with suppress(SpikebandError):
            self.control.result(self.submit("task", state="done", takes_requests=self._takes_requests), FAREWELL_S)
        self.control.close()
        self.feed.close()

    def join(self) -> dict[str, Any]:
        """Wait for the server, and make this task known to it. Returns the server's status after that."""
        began = time.perf_counter()
        while not self.feed.status:
            if not self.feed.is_ready(HEARTBEAT_S):
                self.on_silence(time.perf_counter() - began)
        self.feed.add("features")  # until there is a position, only these show that a bin has passed
        while not self.feed.is_ready(HEARTBEAT_S):
            self.on_silence(time.perf_counter() - began)
        self._run, self._session, began = self.feed.status["run"], self.feed.status["session"], time.perf_counter()
        while True:
            try:
                self.control.request("task", **self._last_report.model_dump())
                return self.control.status()
            except SpikebandError as error:
                if TASK_TAKEN not in str(error) or time.perf_counter() - began > TAKEOVER_S:
                    raise
                time.sleep(HEARTBEAT_S)

    @property
    def is_biofeedback(self) -> bool:
        return self.feed.status["field_potential"]

    @property
    def bin_s(self) -> float:
        return self.feed.status["bin_s"]

    @property
    def has_waiting_swap(self) -> bool:
        return (self.feed.status.get("next_source") or {}).get("between") == "trials"

    def next_position(self) -> Shown:
        began = time.perf_counter()
        while True:
            update = self.feed.get(HEARTBEAT_S)
            self._follow_resume()
            if update and update["topic"] == "position":
                self.needs_position = True
            takes_features = self.is_biofeedback or not self.needs_position  # its first block has no position
            self.feed.follow("features", takes_features)
            if update and update["topic"] == "features" and not takes_features:
                continue
            if update is None:
                self._repeat()
                self.on_silence(time.perf_counter() - began)
            elif update["topic"] != "request" and "awaits" not in update:
                # A position comes before its bin's features, which count only where there is none.
                if (update["epoch"], update["seq"]) != self._last_bin or update["topic"] == "position":
                    self._last_bin = update["epoch"], update["seq"]
                    fields = {"position": [], "source": "none", **Shown._field_defaults, **update}
                    fields["quality"] = Quality(update["quality"])
                    if self.feed.status.get("screen_lost"):  # for the subject, nothing moves
                        fields["quality"] = fields["quality"].with_flag(Flag.HELD)
                    return Shown(*(fields[key] for key in Shown._fields))
            elif update.get("action") == "continue":
                self.may_go_on = True
            elif self._takes_requests and update.get("action", "intend") != "intend":
                raise Requested(Run(**update))

    def report(self, report: TaskReport) -> None:
        self._last_report = report.model_copy(update={"takes_requests": self._takes_requests})
        self.control.notify("task", **self._last_report.model_dump())
        refusal, self.control.refusal = self.control.refusal, None
        if refusal and TASK_TAKEN in refusal and report.block:
            raise SpikebandError(refusal)

    def trial(self, trial: Trial) -> None:
        self._tell("trial", trial.model_dump())

    def progress(self, progress: Progress) -> None:
        # Told again after a crash, an earlier one would end the block for a moment, and with it the blinding.
        self._kept = deque((each for each in self._kept if each[0] != "progress"), self._kept.maxlen)
        self._tell("progress", progress.model_dump())

    def event(self, name: str, data: dict[str, Any]) -> None:
        self.control.notify("event", name=name, data=data)

    def live_settings(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.feed.status.get("settings", {}), self.feed.status.get("changed_settings", {})

    def submit(self, op: str, **fields: Any) -> int:
        self._asked_run = self._run
        return self.control.submit(op, **fields)

    @property
    def is_new_server(self) -> bool:
        return self._run != self._asked_run

    def check_same_session(self) -> None:
        if not self._is_same_session:
            raise SpikebandError("the server restarted between two blocks, so its decoders are gone; use its --resume")

    def result(self, ticket: int) -> dict[str, Any]:
        try:
            return self.control.result(ticket, None, self._repeat)
        except SpikebandError as error:
            if "went away" in str(error):
                raise ServerLostError(error) from None
            raise

    def status(self) -> dict[str, Any]:
        self.feed.status = self.result(self.submit("status"))
        return self.feed.status

    def compute(self, work: Callable[[], Result]) -> Result:
        with ThreadPoolExecutor(1) as thread:
            working = thread.submit(work)
            while wait([working], HEARTBEAT_S).not_done:
                self._repeat()
        return working.result()

    def new_block_name(self, name: str) -> str:
        self._names.update(self.feed.status["task_blocks"])
        self._names.add(name := unused_name(name, self._names))
        return name

    def _tell(self, op: str, fields: dict[str, Any]) -> None:
        self._kept.append((op, fields))
        self.control.notify(op, **fields)

    def _follow_resume(self) -> None:
        status = self.feed.status
        if status and status["run"] != self._run and self.control.notify("status"):
            self._run, self._is_same_session = status["run"], status["session"] == self._session
            if self._is_same_session:
                for op, fields in self._kept:
                    self.control.notify(op, **fields)

    def _repeat(self) -> None:
        # Without its seq the report logs no target, so a restarted server cannot mistake it for its own.
        self.control.notify("task", **self._last_report.model_dump() | {"seq": None})

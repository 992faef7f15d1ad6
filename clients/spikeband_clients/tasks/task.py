"""What every task does between its trials: follow positions, rest, and have the server change decoders."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from spikeband.commands.options import plain
from spikeband.engine.monitor.swaps import SwapWatch
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import REWARD, TASK_STOPPED, Plan, Progress, Run, TaskReport, Trial
from spikeband.settings import Settings, live
from spikeband.settings.server import ServerSettings
from spikeband_clients.tasks.link import Link, Requested, ServerLostError
from spikeband_clients.tasks.scoring import Shown
from spikeband_clients.tasks.settings import TaskSettings

# A subject in lockstep runs at most this far ahead of the task's reports.
LOOKAHEAD_S = 1.0


def is_the_tasks(key: str) -> bool:
    """Whether a setting acts in the task, and not in the server."""
    return key.partition(".")[0] not in ServerSettings.model_fields


class Task(ABC):
    """After each position the task makes exactly one report, which says what is on show for the next bin."""

    name: str
    about = ""  # for the operator: what its protocol does
    kind: Literal["fingers", "cursor"] = "fingers"
    has_operator = True  # else no step waits for one

    def __init__(self, link: Link, settings: Settings, seed: int = 0) -> None:
        self.trials: list[Trial] = []
        self.swaps = SwapWatch()
        self.on_block: Callable[[str, int | None], None] = lambda name, trials: None
        self.on_trial: Callable[[Trial], None] = lambda trial: None
        self.on_step: Callable[[], None] = lambda: None  # progress in a block that has no trials
        self.on_note: Callable[[str], None] = lambda note: None
        self.on_wait: Callable[[str], None] = lambda message: self.on_note(message)
        self.is_blind = False  # whether the block's results must not be shown yet
        self.overrides: dict[str, Any] = {}  # the settings that the block and the trial's condition have set
        self._link, self._settings, self._seed = link, settings, seed
        self._in_force = settings  # with those, and with what the operator has set
        self._task = TaskSettings.of(settings)
        self.assist = 0.0  # the share of each movement that the computer supplies
        self.scene: list | None = None  # between trials: empty after a task that draws its own, and else the hand
        self.has_thumb = False
        self._rng = np.random.default_rng([seed, 1])
        self._shown: Shown | None = None
        self.earlier: dict[str, Any] | None = None  # the status's `progress`, to take up what was cut
        self._done: dict[str, str | None] | None = None  # the steps of the protocol under way, with their blocks
        self._steps = 0

    @property
    def protocol_name(self) -> str:
        return self.name

    def run_protocol(self) -> None:
        """From the start, or from where this protocol was when the session was cut."""
        if self.earlier and self.earlier["protocol"] != self.protocol_name:
            self.earlier = None
        self._done, self._steps = dict(self.earlier["done"]) if self.earlier else {}, 0
        if self.earlier:
            self.on_note(f"taking up the protocol after {len(self._done)} finished steps")
        try:
            self._protocol()
            self._link.progress(Progress(protocol=None))
        finally:
            self._done = self.earlier = None

    @abstractmethod
    def _protocol(self) -> None:
        """Each thing that it does goes through `step`, in an order that depends only on the settings."""

    def step(self, name: str, do: Callable[[], object]) -> str:
        """Do it, unless that was done before the session was cut. Returns the name of what it made, if anything."""
        assert self._done is not None
        self._steps += 1
        if (key := f"{self._steps} {name}") not in self._done:
            block = do()
            self._done[key], self.earlier = block if isinstance(block, str) else None, None
            self.announce()
        return self._done[key] or ""

    def announce(self, **about: Any) -> None:
        """Tell the server where the protocol stands. `about` has further fields of its `Progress`."""
        progress = Progress(protocol=None if self._done is None else self.protocol_name, done=self._done or {}, **about)
        self.is_blind = progress.blind
        self._link.progress(progress)

    def so_far(self) -> tuple[Plan | None, list[Trial]]:
        """From the session: its last protocol file, and the finished trials of the block that is under way."""
        reply = self._link.result(self._link.submit("so_far"))
        plan, trials = reply["plan"] and Plan(**reply["plan"]), []
        while reply["trials"]:
            trials += [Trial(**each) for each in reply["trials"]]
            reply = self._link.result(self._link.submit("so_far", start=len(trials)))
        return plan, trials

    def begin_block(self, name: str, total: int | None, goes_on: bool = False, **about: Any) -> tuple[str, int]:
        """The block's name in the session, and how many trials it has had. One that `goes_on` outlasts a cut.

        `about` has further fields of its `Progress`.
        """
        earlier, self.earlier = self.earlier, None
        if goes_on and earlier and earlier["block"]:
            name, finished = earlier["block"], earlier["trials"]
        else:
            name, finished = self._link.new_block_name(name), 0
        usual = {"task": self.name, "assist": self.assist, "settings": self.take_settings()}
        self.announce(block=name, total=total, **usual | about)
        self.on_block(name, total and max(0, total - finished))
        return name, finished

    def run_alone(self, name: str | None, trials: int) -> None:
        """A block that is no part of a protocol. If just such a one was cut, it goes on with that."""
        cut = self.earlier or {}
        is_alike = (cut.get("protocol"), cut.get("task"), cut.get("total")) == (None, self.name, trials)
        if not is_alike or name not in (None, cut["block"]):
            self.earlier = None
        self.run_block(name or self.usual_block_name(), trials)
        self._link.progress(Progress(protocol=None))

    @abstractmethod
    def run_block(self, name: str, trials: int) -> str:
        """Returns the block's name in the session."""

    def usual_block_name(self) -> str:
        return "test" if self.kind == "cursor" else self.shown.source.rsplit("-", 1)[0]

    def serve(self, request: Run | None = None) -> None:
        """Do what the operator requests, until stopped."""
        usual = self.name
        while True:
            try:
                self.name = usual
                if request and request.action != "stop":
                    self.choose(request)
                if request and request.action == "protocol":
                    self.run_protocol()
                elif request and request.action == "block":
                    self.run_alone(request.block, request.trials)
                self._link.report(TaskReport(state="idle", kind=self.kind, scene=self.scene))
                while True:
                    self.advance("idle")
            except Requested as interruption:
                request = interruption.request
                if request.action == "stop":
                    self._give_up()
            except SpikebandError as error:
                self.on_note(str(error))
                self._link.event(TASK_STOPPED, {"because": str(error)[:1000]})
                self._give_up()
                request = None

    def choose(self, request: Run) -> None:  # noqa: B027 (most have nothing to choose)
        """Turn to the task or the protocol that the operator has named."""

    def cut_request(self) -> Run | None:
        """The request that would go on with `earlier`."""
        cut = self.earlier
        if cut is None:
            return None
        if cut["protocol"]:
            return Run(action="protocol", protocol=cut["protocol"])
        return Run(action="block", protocol=cut["task"], trials=cut["total"])

    def _give_up(self) -> None:
        self.assist, self.earlier = 0.0, None
        self._link.progress(Progress(protocol=None))

    @property
    def shown(self) -> Shown:
        """The latest position, not yet reported on."""
        if self._shown is None:
            self._shown = self._link.next_position()
        return self._shown

    def advance(self, state: str, **fields: Any) -> Shown:
        """Report on the latest position, and wait for the next."""
        seq, epoch, bin = self.shown[:3]
        self._link.report(
            TaskReport.model_validate(
                {
                    "state": state,
                    "kind": self.kind,
                    "seq": seq,
                    "epoch": epoch,
                    "bin": bin,
                    "scene": self.scene,
                    "has_thumb": self.has_thumb,
                    **fields,
                }
            )
        )
        self._shown = None
        return self.shown

    def change(
        self, op: str, rest_s: float | None = None, showing: dict[str, Any] | None = None, **fields: Any
    ) -> dict[str, Any]:
        """Rest while the server trains or swaps. The change has a set bin, so a seeded run repeats exactly.

        `showing` has the task's reports meanwhile.
        """
        showing = showing or {"state": "rest"}
        while True:
            swap_seq = self.shown.seq + max(1, round((rest_s or self._task.rest_s) / self._link.bin_s))
            ticket = self._link.submit(op, not_before_seq=swap_seq, **fields)
            try:
                self._rest_until(swap_seq - round(LOOKAHEAD_S / self._link.bin_s) - 2, showing)
                reply = self._link.result(ticket)
                for note in reply.get("notes", ()):
                    self.on_note(f"{reply['decoder']}: {note}")
                self._rest_until(reply["seq"] or 0, showing)
                return reply
            except ServerLostError as error:
                self.on_note(f"{error}; asking again once it is back")
                self._wait_for_resume()

    def status(self) -> dict[str, Any]:
        """The server's, as it is now."""
        while True:
            try:
                return self._link.status()
            except ServerLostError:
                self._wait_for_resume()

    def _wait_for_resume(self) -> None:
        """No position goes without its report meanwhile, which a subject in lockstep would wait for."""
        while not self._link.is_new_server:
            self.advance("rest")
        self._link.check_same_session()

    def take_settings(self) -> dict[str, Any]:
        """Take over what the operator has set. Returns the live settings that the next trial runs with."""
        served, changed = self._link.live_settings()
        known = live.values(self._settings)
        wanted = {key: each for key, each in changed.items() if key in known} | self.overrides
        self._in_force = live.replaced(self._settings, {key: wanted[key] for key in wanted if is_the_tasks(key)})
        self._task = TaskSettings.of(self._in_force)
        output = {key: each for key, each in served.items() if key.startswith("output.")}
        return self.overrides | {f"task.{key}": getattr(self._task, key) for key in self._task.LIVE} | output

    def is_in_force(self, values: dict[str, Any]) -> bool:
        """Whether the server has these live settings."""
        if not values:
            return True
        served, wanted = self._link.live_settings()[0], live.values(live.changed(self._settings, values))
        return all(plain(served[key]) == plain(wanted[key]) for key in values)

    def record(self, trial: Trial) -> None:
        self.trials.append(trial)
        self.swaps.add(trial, trial.origin or trial.source)
        about = {"block": trial.block, "trial": trial.trial}
        self._link.event("success" if trial.outcome == "success" else "failure", about | {"outcome": trial.outcome})
        if trial.outcome == "success" and self._task.reward_s and self.kind == "fingers" and not trial.open_loop:
            self._link.event(REWARD, about | {"duration_s": self._task.reward_s})
        self._link.trial(trial)
        self.on_trial(trial)

    def _rest_until(self, seq: int, showing: dict[str, Any]) -> None:
        while self.shown.seq < seq:
            self.advance(**showing)
            if self._link.is_new_server:
                raise ServerLostError("the server restarted between two blocks")

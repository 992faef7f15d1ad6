"""Runs the steps of a protocol file, a lab's own or one of ours."""

import secrets
import time
from functools import partial
from pathlib import Path
from typing import Any

from spikeband import registry
from spikeband.engine.update import ASSIST, HAND
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Run, TaskReport
from spikeband_clients.api.control import file_parts
from spikeband_clients.tasks import targets
from spikeband_clients.tasks.blocks import BlockTask
from spikeband_clients.tasks.protocol_files import checks, outline, reading
from spikeband_clients.tasks.protocol_files.steps import (
    INITIAL,
    Block,
    Load,
    Protocol,
    Rest,
    Set,
    Step,
    Train,
    Update,
    Wait,
)

HAND_S = 1.0  # of samples, by which the hand's stream has begun if there is one
EXTERNAL_S = 5.0  # in which an external decoder must make itself known


class MovementTask(BlockTask):
    name = "fingers"
    file: Protocol | None = None  # a lab's, in place of the task's own protocol
    is_seeded = True  # else the order of conditions is new each time, unless the file has a seed

    @property
    def protocol_name(self) -> str:
        return self.file.name if self.file else self.name

    def choose(self, request: Run) -> None:
        self.file, name = None, request.protocol
        if name is None or (request.text is None and name in registry.names("tasks")):
            self.name = name or self.name
            return
        if request.action == "block":
            raise SpikebandError(f"there is no task {name!r}; choose from {', '.join(registry.names('tasks'))}")
        path = next((each for each in self._task.protocols if each.name == name), None)
        plan = self.so_far()[0] if self.earlier and self.earlier["protocol"] == name else None
        task = request.task or self.name
        if request.text is not None:
            self.file = reading.parse(request.text, name, self._settings, task)
        elif plan:
            self.file = reading.parse(plan.text, name, self._settings, plan.task or task, path and path.parent)
        elif path:
            self.file = reading.read(path, self._settings, task)
        elif name in reading.FOR_BUTTONS:
            self.file = reading.parse(reading.shipped(name), name, self._settings, task)
        else:
            raise SpikebandError(f"there is no protocol {name!r}; list its file in task.protocols")

    def _protocol(self) -> None:
        protocol, seed = self._taken_up() or self._begun()
        self.scene = None if self._plugin(protocol.task).shows_hand else []
        self._decoders = {INITIAL: self.step("start", partial(self._start, protocol, seed))}  # their ids, by name
        self._blocks: list[tuple[str, str]] = []  # each one's name in the file, and in the session
        for number, step in enumerate(protocol.steps, 1):
            key = step.block if isinstance(step, Block) else type(step).__name__.lower()
            made = self.step(key, partial(self._do, step, protocol, seed, number))
            if isinstance(step, Block):
                self._blocks.append((step.block, made))
            elif isinstance(step, Train | Update | Load) and made not in self.status()["click_decoders"]:
                self._own_decoder = made
                self._decoders |= {step.name: made} if step.name else {}

    # Which protocol, and in which order.

    def _begun(self) -> tuple[Protocol, int]:
        protocol = self.file or reading.of_task(self.name, self._settings, can_fine_tune=self._can_fine_tune())
        if protocol.heading.seed is not None:
            return protocol, protocol.heading.seed
        return protocol, self._seed if self.is_seeded else secrets.randbits(32)

    def _taken_up(self) -> tuple[Protocol, int] | None:
        """The protocol that was cut, as it was then."""
        plan = self.so_far()[0] if self.earlier else None
        if plan is None or plan.name != self.protocol_name:
            return None
        if self.file is None:
            return reading.of_task(self.name, self._settings, plan.text), plan.seed
        then = reading.parse(plan.text, plan.name, self._settings, plan.task or self.name, self.file.folder)
        if (then.task, then.steps) != (self.file.task, self.file.steps):
            raise SpikebandError(
                f"{plan.name} is not as it was when it was cut. To go on, put back the copy in the session's "
                "protocols folder. To start over, add --afresh"
            )
        return self.file, plan.seed

    def _can_fine_tune(self) -> bool:
        """Only a refit is worth going on from in closed loop."""
        status = self.status()
        traits = status["decoder_traits"].get(status["source"])
        if not (traits and traits["refit"] and traits["fine_tunes"]):
            return False
        return "method" not in self._task.model_fields_set or self._task.method == traits["method"]

    def _start(self, protocol: Protocol, seed: int) -> str | None:
        """Check what only the server can tell. Returns the decoder that drives, if the protocol needs that."""
        wanted = checks.outside_sources(protocol)
        status, deadline = self.status(), None
        while wanted.keys() - {INITIAL, *status["decoders"]} and time.perf_counter() < (deadline or float("inf")):
            self.advance("rest")
            status, deadline = self.status(), deadline or time.perf_counter() + EXTERNAL_S
        checks.check_sources(protocol, status["decoders"] + [INITIAL] * (status["source"] != HAND))
        with checks.within(protocol.name):
            checks.check(protocol, self._settings, status["fingers"])
            able = {name for name, traits in status["decoder_traits"].items() if traits["fine_tunes"]}
            unable = set(status["decoders"]) - able - set(status.get("external_fits", ()))
            checks.check_updates(protocol, unable | ({INITIAL} if status["source"] in unable else set()))
            if self.file and status.get("bins", 0) * self._link.bin_s > HAND_S and not status["has_hand"]:
                checks.check_hand(protocol, is_driving=status["source"] == HAND)
            for number, step in enumerate(protocol.steps, 1):
                if isinstance(step, Load):
                    with checks.within(f"step {number}: load"):
                        self._load(step.load)
        self._link.result(self._link.submit("plan", **outline.plan(protocol, seed).model_dump()))
        return self.advance("rest").source if INITIAL in wanted else None

    # The steps.

    def _do(self, step: Step, protocol: Protocol, seed: int, number: int) -> str | None:
        """Returns the name of the block that it ran, or the id of the decoder that it made."""
        match step:
            case Block():
                block = self._with_ids(step).model_copy(update={"task": step.task or protocol.task})
                if not (self.earlier and self.earlier["block"]):  # else the operator may have chosen since
                    self._give_the_fingers(block)
                return self._run_block(block, seed, number)
            case Train():
                return self._train(step)
            case Update():
                origin: dict[str, Any] = {"from": self._id(step.update)}
                return self.change("train", blocks=self._session_names(step.on), **origin)["decoder"]
            case Load():
                self.change("use", source=(decoder := self._load(step.load)))
                return decoder
            case Set():
                self._set(step.settings)
            case Rest():
                self.announce(instruction=step.instruction)
                self._link.needs_position = False
                for _ in range(round(step.rest_s / self._link.bin_s)):
                    self.advance("rest")
            case Wait():
                self._wait(step.wait)
        return None

    def _id(self, source: str) -> str:
        return self._decoders.get(source, source)

    def _with_ids(self, block: Block) -> Block:
        conditions = {
            name: each.model_copy(update={"source": each.source and self._id(each.source)})
            for name, each in block.conditions.items()
        }
        return block.model_copy(update={"source": block.source and self._id(block.source), "conditions": conditions})

    def _session_names(self, wanted: tuple[str, ...]) -> list[str]:
        """Of all blocks so far that have one of these names in the file; with no names, of the last."""
        return [own for name, own in self._blocks if name in wanted] or [self._blocks[-1][1]]

    def _give_the_fingers(self, block: Block) -> None:
        if block.source == HAND and block.assist:
            self._let_the_computer_drive(block)
        elif block.source and self.shown.source != block.source:
            self.change("use", source=block.source)

    def _let_the_computer_drive(self, block: Block) -> None:
        """Until it does, a subject who cannot move has no position at all."""
        assert block.task
        centre = [targets.CENTRE] * (self._plugin(block.task).dimensions or self._task.fingers)
        self._link.report(TaskReport(state="rest", target=centre, assist=1.0))
        while self.shown.source != ASSIST:
            if self.shown.source != HAND:
                self.change("use", source=HAND)
            self.advance("rest", target=centre, assist=1.0)

    def _train(self, step: Train) -> str:
        training = self._settings.training.model_dump(exclude_unset=True) | {"position_mode": "integrate"}
        if step.train in self.status()["refit_methods"]:  # it keeps the lag and history of the filter that it refines
            training = {key: value for key, value in training.items() if key not in ("lag_bins", "history_bins")}
        training |= {key.removeprefix("training."): value for key, value in step.settings.items()}
        return self.change("train", method=step.train, blocks=self._session_names(step.on), settings=training)[
            "decoder"
        ]

    def _load(self, path: Path) -> str:
        replies = [self._link.result(self._link.submit("load", **part)) for part in file_parts(path.read_bytes())]
        return replies[-1]["decoder"]

    def _wait(self, message: str) -> None:
        if not self.has_operator:
            self.on_note(f"Not waiting, since nobody operates this run: {message}")
            return
        self._link.may_go_on = self._link.needs_position = False
        self.announce(waits_for=message)
        self.on_wait(message)
        while not self._link.may_go_on:
            self.advance("rest")

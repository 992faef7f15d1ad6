"""What a task is made of: one function that runs a trial on a screen. Blocks, training and records are done for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from spikeband.protocol.messages import Trial
from spikeband.protocol.quality import Flag
from spikeband.settings import Settings
from spikeband_clients.tasks.scoring import Attempt, Shown
from spikeband_clients.tasks.settings import TaskSettings

Scene = Sequence[dict[str, Any]]


class Interrupted(BaseException):
    """The trial was cut by something that is not the subject's doing. It passes a task's `except Exception`."""


class Screen:
    """One trial's view of the subject. Each `show` lasts a bin.

    Example:
        >>> screen.show("wait")
        >>> outcome = screen.reach([0.8, 0.2])
    """

    def __init__(
        self,
        start: Shown,
        advance: Callable[..., Shown],
        settings: Settings,
        rng: np.random.Generator,
        last: Trial | None,
        assist: float,
        home: list[float] | None = None,
    ) -> None:
        self.settings, self.rng = settings, rng  # the settings include what the operator has changed
        self.last = last  # the block's trial before this one
        self.home = list(home or start.position)  # where the trial is meant to begin
        task = TaskSettings.of(settings)
        self.radius, self.timeout_s = task.target_width / 2, task.timeout_s
        self.hold_s = task.hand_hold_s if start.source == "hand" else task.decoder_hold_s
        self._start = self._shown = start
        self._advance, self._assist = advance, assist
        self._attempt: Attempt | None = None
        self._aim: tuple[list[float], float] = start.position, self.radius

    @property
    def position(self) -> list[float]:
        """From 0 to 1 in each dimension."""
        return list(self._shown.position)

    @property
    def is_pressed(self) -> bool:
        """Whether the button is down."""
        return self._shown.pressed

    @property
    def has_clicked(self) -> bool:
        """Whether it went down in the last bin."""
        return self._shown.click

    @property
    def t(self) -> float:
        """Seconds since the trial began, on the sample clock."""
        return round(self._shown.t - self._start.t, 9)

    def show(
        self,
        state: str,
        target: Sequence[float] | None = None,
        *,
        radius: float | None = None,
        hold: float = 0.0,
        scene: Scene | None = None,
        press: bool = False,
        selects: bool = False,
    ) -> None:
        """`target` is where the subject should be now, which ReFIT learns from. Without a `scene`, a hand is drawn.

        `press` says that the button should be down now, which a click decoder learns from. With `selects`, the subject
        is to click on the target whenever it is ready.
        """
        if state in ("idle", "done"):
            raise ValueError(f"the state {state!r} is taken")
        goal = None if target is None else [float(each) for each in target]
        self._aim = (goal, radius or self.radius) if goal else self._aim
        before, button = self._shown, {"press": bool(press), "selects": bool(selects)}
        shown = self._advance(
            state, target=goal, radius=radius or self.radius, hold=hold, assist=self._assist, scene=scene, **button
        )
        if _interrupts(before, shown, self._assist):
            raise Interrupted
        self._shown = shown

    def reach(
        self,
        target: Sequence[float],
        *,
        radius: float | None = None,
        is_round: bool = False,
        scene: Scene | None = None,
    ) -> Literal["success", "timeout"]:
        """Show a target until it has been held for `hold_s`, or for `timeout_s`. The trial gets its Fitts measures."""
        goal = [float(each) for each in target]
        self._attempt = attempt = Attempt(self._shown, goal, radius or self.radius, self.hold_s, is_round)
        while True:
            self.show("hold" if attempt.is_holding else "reach", goal, radius=radius, hold=attempt.hold, scene=scene)
            attempt.add(self._shown)
            if attempt.hold == 1 or attempt.has_lasted(self.timeout_s):
                return "success" if attempt.hold == 1 else "timeout"

    def _trial(self, outcome: str, **fields: Any) -> Trial:
        start, last, fields = self._start, self._shown, fields | {"assist": self._assist}
        fields |= {"start_seq": start.seq, "start_t": start.t, "end_seq": last.seq, "end_t": last.t}
        fields["origin"] = start.origin
        if self._attempt:
            return self._attempt.result(outcome, **fields)
        place = {"start": start.position, "target": self._aim[0], "radius": self._aim[1], "hold_s": self.hold_s}
        return Trial.model_validate({"outcome": outcome, "source": start.source, "epoch": start.epoch} | place | fields)


class TaskPlugin(ABC):
    """A task of a lab's own: one function that runs a trial. Blocks, training and records are done for it.

    Example:
        >>> class Corner(TaskPlugin):
        ...     def trial(self, screen):
        ...         return {"outcome": screen.reach(screen.rng.choice([0.2, 0.8], len(screen.position)))}
    """

    about: ClassVar[str] = ""  # for the operator: what its protocol does
    instruction: ClassVar[str] = ""  # for the subject
    shows_hand: ClassVar[bool] = True  # False if its trials show a scene of their own
    has_thumb: ClassVar[bool] = False  # whether the hand's first two values are the thumb's flexion and abduction
    dimensions: ClassVar[int | None] = None  # of the position, if it must have so many
    # What its protocol trains the first decoder on, or "decoder" to start from an earlier one.
    begins_with: ClassVar[Literal["hand", "watching", "decoder"]] = "hand"
    then: ClassVar[str | None] = None  # the task of one more block at the protocol's end

    def instruction_for(self, settings: Settings) -> str:
        """For a task whose instruction depends on the settings that a block begins with."""
        return self.instruction

    @abstractmethod
    def trial(self, screen: Screen) -> dict[str, Any]:
        """Run one trial. Returns its `outcome`, such as "success", and any fields of the task's own.

        After a fault of the rig it is called again with the same random numbers, so it should keep nothing in `self`.
        """


def is_idle(shown: Shown, assist: float) -> bool:
    """Whether a trial must wait. Assistance needs no hand."""
    quality = shown.quality.without([Flag.NO_HAND]) if assist else shown.quality
    return quality.is_still


def _interrupts(before: Shown, now: Shown, assist: float) -> bool:
    """A restart, a bin in which the server kept the fingers still, a long gap, or a change of source.

    None is the subject's doing.
    """
    return (
        now.epoch != before.epoch
        or now.seq <= before.seq
        or not 0 < now.bin - before.bin <= 20
        or is_idle(now, assist)
        or now.lineage != before.lineage
        or len(now.position) != len(before.position)
    )

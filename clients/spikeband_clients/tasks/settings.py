"""The sections [task], [cursor] and [biofeedback]."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from spikeband import registry
from spikeband.protocol.limits import LONGEST_PULSE_S
from spikeband.settings import limits
from spikeband.settings.base import Listed, NonNegative, Positive, Section, Share, one_of


class BiofeedbackSettings(Section):
    cues: int = Field(default=51, ge=4)
    cue_every_s: float = Field(default=12.0, ge=3)
    calibration_s: float = Field(default=180.0, ge=2)
    exploration_s: float = Field(default=300.0, ge=2)
    practice_block: bool = False
    test_blocks: int = Field(default=4, ge=1)
    test_targets: int = Field(default=50, ge=10, multiple_of=10)
    target_s: float = Field(default=12.0, ge=0.1)


class CursorSettings(Section):
    grid: int = Field(default=6, ge=2, le=100)  # cells along each side
    select: Literal["dwell", "click"] = "dwell"
    dwell_s: Positive = 0.75


class TaskSettings(Section):
    """The section [task]. Times are in seconds, and a target's width is a share of the range.

    Raises:
        pydantic.ValidationError: If a key is unknown, or a value out of range.

    Example:
        >>> Settings(task=TaskSettings(style="random", timeout_s=5))
    """

    LIVE = ("style", "target_width", "hand_hold_s", "decoder_hold_s", "timeout_s", "assist", "reward_s")
    style: Literal["centre-out", "random"] = "centre-out"
    target_width: float = Field(default=0.15, gt=0, lt=1)
    hand_hold_s: NonNegative = 0.75
    decoder_hold_s: NonNegative = 0.5
    timeout_s: Positive = 10.0
    assist: Share = 0.0
    reward_s: float = Field(default=0.1, ge=0, le=LONGEST_PULSE_S)
    rest_s: float = Field(default=5.0, ge=2)
    hand_trials: int = Field(default=350, ge=1)
    kalman_trials: int = Field(default=250, ge=1)
    refit_trials: int = Field(default=150, ge=1)
    method: Annotated[str, one_of(lambda: registry.names("decoders"))] = "refit"
    assisted_trials: int = Field(default=40, ge=1)
    fingers: int = Field(default=2, ge=1, le=limits.FINGERS)
    protocols: Annotated[tuple[Path, ...], Listed] = ()  # a lab's own files, which the console offers

    @property
    def watching_trials(self) -> int:
        return 2 * self.assisted_trials

    @property
    def update_minutes(self) -> float | None:
        """Of trials before each update of an earlier decoder, unless their number is set."""
        return None if "assisted_trials" in self.model_fields_set else 50 / 60

    def conflict(self, changed: Collection[str]) -> str | None:
        for key in ("hand_hold_s", "decoder_hold_s"):
            hold_s = getattr(self, key)
            if hold_s >= self.timeout_s and {key, "timeout_s"}.intersection(changed):
                return f"no trial could succeed with a hold of {hold_s:g} s and a time-out of {self.timeout_s:g} s"
        return None

"""Settings for training, the finger task and the simulated subject."""

from typing import Annotated, Literal

from pydantic import Field

from spikeband import limits
from spikeband.settings.base import Channel, NonNegative, Positive, Section

MAX_REACH_BINS = 50  # the longest lag, and the longest history
Bins = Annotated[int, Field(ge=0, le=MAX_REACH_BINS)]
Method = Literal["kalman", "refit"]


class TrainingSettings(Section):
    lag_bins: Bins | Literal["auto"] = 0
    history_bins: Bins = 0
    position_mode: Literal["estimate", "integrate"] | None = None
    intention: Literal["rotate", "flip"] = "rotate"
    agility: float = Field(default=4.0, ge=0.01, le=1000)
    speed: Annotated[float, Field(gt=0, le=3)] | Literal["fitted"] = 1.2
    mask: tuple[Channel, ...] = ()


class TaskSettings(Section):
    style: Literal["centre-out", "random"] = "centre-out"
    target_width: float = Field(default=0.15, gt=0, lt=1)
    hand_hold_s: NonNegative = 0.75
    decoder_hold_s: NonNegative = 0.5
    timeout_s: Positive = 10.0
    rest_s: float = Field(default=5.0, ge=2)
    hand_trials: int = Field(default=350, ge=1)
    kalman_trials: int = Field(default=250, ge=1)
    refit_trials: int = Field(default=150, ge=1)


class SubjectSettings(Section):
    channels: int = Field(default=96, ge=1, le=16_384)
    fingers: int = Field(default=2, ge=1, le=limits.FINGERS)
    kind: Literal["broadband", "band"] = "broadband"
    noise_uv: Positive = 6.23
    spike_uv: Positive = 60.0
    tuning: NonNegative = 1.0
    visual_delay_s: float = Field(default=0.2, ge=0, le=0.8)

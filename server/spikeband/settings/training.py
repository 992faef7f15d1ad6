"""Settings for training a decoder, and for keeping it calibrated."""

from typing import Annotated, Literal

from pydantic import Field

from spikeband.settings import limits
from spikeband.settings.base import Channel, NonNegative, Positive, Section, Share

MAX_REACH_BINS = 50  # the longest lag, and the longest history
Bins = Annotated[int, Field(ge=0, le=MAX_REACH_BINS)]
Method = Literal["kalman", "refit", "network", "network-refit", "biofeedback", "normalise", "rescale"]
REFINING = ("refit", "network-refit", "normalise", "rescale")  # these learn from a decoder's own bins


class TrainingSettings(Section):
    lag_bins: Bins | Literal["auto"] = 0
    history_bins: Bins | Literal["auto"] = 0
    position_mode: Literal["estimate", "integrate"] | None = None
    intention: Literal["rotate", "flip"] = "rotate"
    agility: float = Field(default=4.0, ge=0.01, le=1000)
    speed: Annotated[float, Field(gt=0, le=3)] | Literal["fitted"] = 1.2
    mask: Annotated[tuple[Channel, ...], Field(fail_fast=True)] = ()
    seed: int = Field(default=0, ge=0, lt=2**32)
    # The rest is for biofeedback.
    window_s: float = Field(default=0.256, ge=0.032, le=0.512)
    smoothing_s: float = Field(default=0.8, gt=0, le=10)
    line_hz: Positive = 60.0
    reference_share: Share = 0.5
    cursors: int = Field(default=1, ge=1, le=limits.FINGERS)
    electrodes: Annotated[tuple[Channel, ...], Field(fail_fast=True)] = Field(default=(), max_length=limits.FINGERS)
    lfp_band_hz: tuple[NonNegative, Positive] | None = None


class AdaptSettings(Section):
    drop_channels: bool = True
    artefact_sd: Positive | None = None
    baseline_half_life_s: Annotated[float, Field(ge=5)] | None = None
    recalibration_half_life_s: Annotated[float, Field(ge=10)] | None = None
    recalibration_every_s: float = Field(default=10.0, ge=2)

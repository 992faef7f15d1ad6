"""Settings for training a decoder, and for keeping it calibrated."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field, PrivateAttr

from spikeband import registry
from spikeband.settings import limits
from spikeband.settings.base import Channel, Listed, NonNegative, Positive, Section, Share, one_of

MAX_REACH_BINS = 50  # the longest lag, and the longest history
Bins = Annotated[int, Field(ge=0, le=MAX_REACH_BINS)]


class CursorStep(NamedTuple):
    """One of the paper's three steps in setting up a biofeedback cursor."""

    block: str  # what the protocol calls the blocks that it learns from
    selects: bool = False  # the electrodes and the band. The other steps adjust the cursor that drove
    normalises: bool = False


BIOFEEDBACK = {
    "biofeedback": CursorStep("cued", selects=True),
    "normalise": CursorStep("calibration", normalises=True),
    "rescale": CursorStep("exploration"),
}


CLICK = "click"  # the method whose decoder runs beside the one that moves


def methods() -> list[str]:
    return [*registry.names("decoders"), CLICK, *BIOFEEDBACK]


Method = Annotated[str, one_of(methods)]


class TrainingSettings(Section):
    """The section [training]. The manual's page on settings gives each key's meaning and unit.

    Raises:
        pydantic.ValidationError: If a key is unknown, or a value out of range.

    Example:
        >>> train(table, settings=TrainingSettings(lag_bins=2, position_mode="integrate"))
    """

    lag_bins: Bins | Literal["auto"] = 0
    history_bins: Bins | Literal["auto"] = 0
    position_mode: Literal["estimate", "integrate"] | None = None
    intention: Literal["rotate", "flip"] = "rotate"
    agility: float = Field(default=4.0, ge=0.01, le=1000)
    speed: Annotated[float, Field(gt=0, le=3)] | Literal["fitted"] = 1.2
    mask: Annotated[tuple[Channel, ...], Field(fail_fast=True), Listed] = ()
    seed: int = Field(default=0, ge=0, lt=2**32)
    # The rest is for biofeedback.
    window_s: float = Field(default=0.256, ge=0.032, le=0.512)
    smoothing_s: float = Field(default=0.8, gt=0, le=10)
    line_hz: Positive = 60.0
    reference_share: Share = 0.5
    cursors: int = Field(default=1, ge=1, le=limits.FINGERS)
    electrodes: Annotated[tuple[Channel, ...], Field(fail_fast=True), Listed] = Field(
        default=(), max_length=limits.FINGERS
    )
    lfp_band_hz: tuple[NonNegative, Positive] | None = None
    _sections: dict[str, Section] = PrivateAttr(default_factory=dict)  # the plug-ins', from `for_training`


class AdaptSettings(Section):
    LIVE = ("align", "free_use")
    align: bool = False
    free_use: bool = False
    drop_channels: bool = True
    artefact_sd: Positive | None = None
    baseline_half_life_s: Annotated[float, Field(ge=5)] | None = None
    recalibration_half_life_s: Annotated[float, Field(ge=10)] | None = None
    recalibration_every_s: float = Field(default=10.0, ge=2)

    @property
    def tracks_statistics(self) -> bool:
        """Whether adaptive z-scoring is on, by itself or as a part of free use."""
        return self.align or self.free_use

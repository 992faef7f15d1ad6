"""The section [subject]."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from spikeband.settings import limits
from spikeband.settings.base import NonNegative, Positive, Section, Share


class SubjectSettings(Section):
    """The section [subject]: the simulated subject's array, habits and faults.

    Raises:
        pydantic.ValidationError: If a key is unknown, or a value out of range.

    Example:
        >>> Settings(subject=SubjectSettings(channels=32, visual_delay_s=0.3))
    """

    channels: int = Field(default=96, ge=1, le=16_384)
    fingers: int = Field(default=2, ge=1, le=limits.FINGERS)
    kind: Literal["broadband", "band", "features"] = "broadband"
    like: Path | None = None  # a table or session whose array it copies
    like_part: tuple[Share, Share] = (0.0, 1.0)
    noise_uv: Positive = 6.23
    spike_uv: Positive = 60.0
    tuning: NonNegative = 1.0
    visual_delay_s: float = Field(default=0.2, ge=0, le=0.8)
    target_delay_s: Annotated[float, Field(ge=0, le=0.8)] | None = None  # by default the same
    foresight: Share = 1.0
    push_distance: float = Field(default=1.0, ge=0.1, le=10)
    braking: float = Field(default=0.0, ge=0, le=2)
    learns: bool = False
    # The decoders' model of the user has none of these habits.
    effector_lag_s: float = Field(default=0.0, ge=0, le=1)
    lapses_per_min: float = Field(default=0.0, ge=0, le=30)
    hesitation_s: float = Field(default=0.0, ge=0, le=2)
    decision_s: float = Field(default=0.0, ge=0, le=1)
    aim_error_deg: float = Field(default=0.0, ge=-80, le=80)
    one_at_a_time: bool = False
    command_noise: float = Field(default=0.0, ge=0, le=2)
    click_strength: NonNegative = 1.0  # of the burst at a press, over the answer to a full push
    click_within: float = Field(default=1.0, gt=0, le=1)  # the share of a target's radius in which it clicks
    uses_computer: bool = False  # whenever no task is at work
    can_move: bool = True
    numbers_hand: bool = True  # false sends it as a glove on its own clock would
    field_potentials: bool = False
    gamma_control: NonNegative = 1.0
    stimulation_hz: float = Field(default=0.0, ge=0, le=1000)
    stimulation_uv: Positive = 3000.0
    # Faults, which build up evenly over faults_span_s from faults_start_s on.
    faults_start_s: NonNegative = 0.0
    faults_span_s: Positive = 3600.0
    baseline_drift: NonNegative = 0.0
    baseline_shift_sd: NonNegative = 0.0
    tuning_turn_deg: NonNegative = 0.0
    dying_share: Share = 0.0
    noisy_share: Share = 0.0
    artefacts_per_min: NonNegative = 0.0

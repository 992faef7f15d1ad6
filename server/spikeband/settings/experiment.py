"""Settings for training, the finger task and the simulated subject."""

from typing import Annotated, Literal

from pydantic import Field

from spikeband import limits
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
    mask: tuple[Channel, ...] = ()
    seed: int = Field(default=0, ge=0, lt=2**32)
    # The rest is for biofeedback.
    window_s: float = Field(default=0.256, ge=0.032, le=0.512)
    smoothing_s: float = Field(default=0.8, gt=0, le=10)
    line_hz: Positive = 60.0
    reference_share: Share = 0.5
    cursors: int = Field(default=1, ge=1, le=limits.FINGERS)
    electrodes: tuple[Channel, ...] = Field(default=(), max_length=limits.FINGERS)
    lfp_band_hz: tuple[NonNegative, Positive] | None = None


class AdaptSettings(Section):
    """Everything here is off until it is set."""

    drop_channels: bool = False
    artefact_sd: Positive | None = None
    baseline_half_life_s: Annotated[float, Field(ge=5)] | None = None
    recalibration_half_life_s: Annotated[float, Field(ge=10)] | None = None
    recalibration_every_s: float = Field(default=10.0, ge=2)


class BiofeedbackSettings(Section):
    cues: int = Field(default=51, ge=4)
    cue_every_s: float = Field(default=12.0, ge=3)
    calibration_s: float = Field(default=180.0, ge=2)
    exploration_s: float = Field(default=300.0, ge=2)
    practice_block: bool = False
    test_blocks: int = Field(default=4, ge=1)
    test_targets: int = Field(default=50, ge=10, multiple_of=10)
    target_s: float = Field(default=12.0, ge=0.1)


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
    method: Literal["refit", "network-refit"] = "refit"
    assisted_trials: int = Field(default=40, ge=1)
    fingers: int = Field(default=2, ge=1, le=limits.FINGERS)


class SubjectSettings(Section):
    channels: int = Field(default=96, ge=1, le=16_384)
    fingers: int = Field(default=2, ge=1, le=limits.FINGERS)
    kind: Literal["broadband", "band"] = "broadband"
    noise_uv: Positive = 6.23
    spike_uv: Positive = 60.0
    tuning: NonNegative = 1.0
    visual_delay_s: float = Field(default=0.2, ge=0, le=0.8)
    can_move: bool = True
    field_potentials: bool = False
    gamma_control: NonNegative = 1.0
    # Faults, which build up evenly over faults_span_s from faults_start_s on.
    faults_start_s: NonNegative = 0.0
    faults_span_s: Positive = 3600.0
    baseline_drift: NonNegative = 0.0
    tuning_turn_deg: NonNegative = 0.0
    dying_share: Share = 0.0
    noisy_share: Share = 0.0
    artefacts_per_min: NonNegative = 0.0

"""The settings that decide what a feature is. A decoder carries those it was trained with."""

from collections.abc import Iterable
from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, WithJsonSchema, field_validator, model_validator

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.settings import limits
from spikeband.settings.base import Name, NonNegative, Positive, Section

LFP_RATE_HZ = 1000
FIELD_POTENTIAL = "lfp"
SBP = "sbp"
BAND_POWERS = frozenset({SBP, "wsbp"})
WIDEBAND = frozenset({"wsbp", "tcr", FIELD_POTENTIAL})  # these need more than the spiking band
# Checked by `FeatureSettings`, since what is stored must open without the plug-in that made it.
Feature = Annotated[str, WithJsonSchema({"type": "string", "enum": [*registry.names("features")]})]
MOST_FEATURES = 8


class Calibration(Section):
    """The noise level from which one stream's thresholds for one feature are set."""

    stream: Name
    feature: Feature
    rms_uv: tuple[NonNegative, ...]


class ReferenceFit(Section):
    """One stream's weights for the regression reference."""

    stream: Name
    weights: str = Field(repr=False)  # little-endian float32 in base64, with a row for each channel that predicts


class FeaturePluginUse(Section):
    """A feature from another package, and the settings that it ran with."""

    name: Name
    package: str
    settings_json: str = "{}"


class BlankSettings(Section):
    """Which samples a stimulation pulse spoils."""

    above_uv: Positive | None = None
    before_s: float = Field(default=0.0002, ge=0, le=0.005)
    after_s: float = Field(default=0.001, ge=0, le=0.1)


Fit = TypeVar("Fit", Calibration, ReferenceFit)
CALIBRATED = ("calibrations", "reference_fits", "feature_plugins")  # the server fills these in where they are not given


class FeatureSettings(Section):
    """How features are made from samples. A decoder carries those that it was trained with.

    Raises:
        pydantic.ValidationError: If a key is unknown, or a value out of range.

    Example:
        >>> FeatureSettings(features=["tcr"], bin_s=0.032)
    """

    bin_s: float = Field(default=0.05, ge=0.0005, le=10)
    band_hz: tuple[Positive, Positive] = (300.0, 1000.0)
    filter_order: int = Field(default=2, ge=1, le=8)
    keep_hz: Positive | None = None
    streams: tuple[Name, ...] = Field(default=(), max_length=limits.STREAMS)

    features: tuple[Feature, ...] = Field(default=(SBP,), min_length=1, max_length=MOST_FEATURES)
    feature_plugins: tuple[FeaturePluginUse, ...] = ()
    wide_band_hz: tuple[Positive, Positive] = (300.0, 6000.0)
    tcr_high_pass_hz: Positive = 250.0
    tcr_low_pass_hz: Positive | None = None
    tcr_threshold_rms: Annotated[float, Field(lt=0)] = -4.5
    lbtcr_threshold_rms: Positive = 2.25
    calibration_s: Positive = 2.0
    calibrations: tuple[Calibration, ...] = ()
    reference: Literal["none", "average", "regression"] = "none"
    reference_fits: tuple[ReferenceFit, ...] = ()
    array_channels: Annotated[int, Field(ge=2)] | None = None
    lookahead_s: float = Field(default=0.0, ge=0, le=0.05)
    blank: BlankSettings = BlankSettings()

    @property
    def is_field_potential(self) -> bool:
        """Whether a bin holds the field potential's own samples, for biofeedback, and not one value a channel."""
        return FIELD_POTENTIAL in self.features

    @property
    def is_band_power(self) -> bool:
        """Whether each feature is a power, which varies from bin to bin on any sound channel."""
        return BAND_POWERS.issuperset(self.features)

    @property
    def is_sbp(self) -> bool:
        """Whether a bin holds spiking-band power in µV, and nothing else."""
        return self.features == (SBP,)

    @property
    def values_per_channel(self) -> int:
        """How many values in a row of a bin belong to one channel: for `lfp`, its samples at 1 kSps."""
        return round(self.bin_s * LFP_RATE_HZ) if self.is_field_potential else 1

    @model_validator(mode="after")
    def _features_exist(self) -> Self:
        known = [*registry.names("features"), *(each.name for each in self.feature_plugins)]
        if unknown := [name for name in self.features if name not in known]:
            raise ValueError(f"features: there is no {unknown[0]!r}; choose from {', '.join(known)}")
        return self

    @model_validator(mode="after")
    def _lfp_stands_alone(self) -> Self:
        if self.is_field_potential and (len(self.features) > 1 or self.reference != "none"):
            raise ValueError(
                "features: lfp cannot be combined with other features, and its decoder has its own reference"
            )
        if self.is_field_potential and self.lookahead_s:
            raise ValueError("lookahead_s: the lfp feature has a filter of its own")
        if self.is_field_potential and self.blank.above_uv:
            raise ValueError("blank.above_uv: only features of spikes can be blanked, and lfp is none")
        if self.tcr_low_pass_hz and self.tcr_low_pass_hz <= self.tcr_high_pass_hz:
            raise ValueError("tcr_low_pass_hz: it must lie above tcr_high_pass_hz")
        if self.is_field_potential and abs(self.values_per_channel / LFP_RATE_HZ - self.bin_s) > 1e-12:
            raise ValueError("bin_s: the lfp feature needs a whole number of milliseconds")
        return self

    @field_validator("band_hz", "wide_band_hz")
    @classmethod
    def _band_rises(cls, band: tuple[float, float]) -> tuple[float, float]:
        if band[0] >= band[1]:
            raise ValueError("the lower edge must come first and lie below the upper")
        if band[1] >= limits.RATE_HZ / 2:
            raise ValueError("the upper edge is above the Nyquist frequency of any stream")
        return band

    @field_validator("streams", "features")
    @classmethod
    def _names_differ(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(names)) < len(names):
            raise ValueError("a name appears twice")
        return names

    def feature_settings(self) -> "FeatureSettings":
        """These settings alone, also when called on the whole configuration."""
        return FeatureSettings(**{key: getattr(self, key) for key in FeatureSettings.model_fields})

    def with_plugins(self) -> Self:
        """With each plug-in feature's section noted among the feature settings, which a decoder carries."""
        uses, sections = {each.name: each for each in self.feature_plugins}, {}
        for name in (each for each in self.features if not registry.is_ours("features", each)):
            section = vars(self).get(key := registry.section_name(name))
            if name not in uses:
                package, own = registry.package("features", name), section.model_dump_json() if section else "{}"
                uses[name] = FeaturePluginUse(name=name, package=package, settings_json=own)
            elif section:
                sections[key] = section.model_validate_json(uses[name].settings_json)
                if key in self.model_fields_set and sections[key].model_dump() != section.model_dump():
                    raise SpikebandError(f"[{key}] conflicts with {uses[name].settings_json}, as used in training")
        return self.model_copy(update={"feature_plugins": tuple(uses.values()), **sections}) if uses else self

    def with_calibrations(self, more: Iterable[Calibration | ReferenceFit]) -> Self:
        for each in more:
            key = "calibrations" if isinstance(each, Calibration) else "reference_fits"
            self = self.model_copy(update={key: (*getattr(self, key), each)})
        return self

    def stored_for(self, stream: str, fits: Iterable[Fit]) -> Fit | None:
        """A decoder for one stream does not bind that stream's name."""
        return next((each for each in fits if each.stream == stream or not self.streams), None)

    def replace(self, **changes: object) -> Self:
        """A validated copy that still knows which keys the user set."""
        return self.model_validate(self.model_dump(exclude_unset=True) | changes)

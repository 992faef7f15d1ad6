"""The settings that decide what a feature is. A decoder carries those it was trained with."""

from typing import Self

from pydantic import Field, field_validator

from spikeband import limits
from spikeband.settings.base import Name, Positive, Section


class FeatureSettings(Section):
    bin_s: float = Field(default=0.05, ge=0.0005, le=10)
    band_hz: tuple[Positive, Positive] = (300.0, 1000.0)
    filter_order: int = Field(default=2, ge=1, le=8)
    keep_hz: Positive | None = None
    streams: tuple[Name, ...] = Field(default=(), max_length=limits.STREAMS)

    @field_validator("band_hz")
    @classmethod
    def _band_rises(cls, band: tuple[float, float]) -> tuple[float, float]:
        if band[0] >= band[1]:
            raise ValueError("the lower edge must come first and lie below the upper")
        if band[1] >= limits.RATE_HZ / 2:
            raise ValueError("the upper edge is above the Nyquist frequency of any stream")
        return band

    @field_validator("streams")
    @classmethod
    def _names_differ(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(names)) < len(names):
            raise ValueError("a stream is named twice")
        return names

    def feature_settings(self) -> "FeatureSettings":
        """These settings alone, also when called on the whole configuration."""
        return FeatureSettings(**{key: getattr(self, key) for key in FeatureSettings.model_fields})

    def replace(self, **changes: object) -> Self:
        """A validated copy that still knows which keys the user set."""
        return self.model_validate(self.model_dump(exclude_unset=True) | changes)

"""Every command loads these, so they stay apart from code that imports large libraries."""

from pydantic import Field

from spikeband.plugins import Section


class WienerSettings(Section):
    ridge: float = Field(default=0.1, gt=0)


class LineLengthSettings(Section):
    step: int = Field(default=4, ge=1)  # samples


class DelayedSettings(Section):
    longest_delay_s: float = Field(default=1.0, gt=0)

"""Settings for `spikeband bridge`. Most have a flag of the same name, which wins over them."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from spikeband.settings.base import Name, Positive, Section


class RigSettings(Section):
    address: str | None = None
    device: str | None = None
    group: Literal["30k", "raw", "10k", "2k"] = "30k"
    stream: str | None = None
    name: Name | None = None
    channels: str | None = None
    kind: Literal["broadband", "band"] | None = None
    scale: Positive | None = None
    hand: tuple[str, ...] = ()
    hand_only: bool = False
    pulses: tuple[Annotated[str, Field(pattern=r"^[^:]+:[^:]+(:[0-4]?\.?[0-9]+)?$")], ...] = ()  # EVENT:LINE[:SECONDS]
    comments: bool = False
    inputs: tuple[str, ...] = ()
    blank_input: Annotated[str, Field(pattern=r"^[^:]+(:([0-9]|1[0-5]))?$")] | None = None  # COLUMN[:BIT]
    blank_after_s: float = Field(default=0.001, ge=0, le=0.1)
    reset: bool = False
    field: str = "samples"
    out_stream: str = "spikeband_position"
    data_port: int | None = Field(default=None, ge=1, le=65_535)
    http_port: int = Field(default=37_497, ge=1, le=65_535)
    baud: int = Field(default=115_200, ge=1)
    gap_s: Positive = 0.02

    @field_validator("channels", "stream", "address", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        """TOML reads 7 as a number and [0, 1] as a list."""
        if isinstance(value, list):
            return ",".join(map(str, value))
        return str(value) if type(value) is int else value

"""The section [console]."""

from pathlib import Path

from pydantic import Field

from spikeband.settings.base import Section

TOKEN_VARIABLE = "SPIKEBAND_CONSOLE_TOKEN"  # so that an open page can go on acting when `run` starts the console again


class ConsoleSettings(Section):
    port: int | None = Field(default=None, ge=0, le=65_535)
    layout: Path | None = None

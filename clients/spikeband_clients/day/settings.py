"""The section [run]."""

from pathlib import Path

from spikeband.settings.base import Positive, Section


class RunSettings(Section):
    bridges: tuple[str, ...] | None = None  # each as the arguments of `spikeband bridge`
    simulate: bool | None = None  # by default, if the bridges are not given
    speed: Positive = 1.0  # of the simulated subject
    sessions: Path = Path("sessions")
    hours: Positive = 4.0  # for which the disk must have room

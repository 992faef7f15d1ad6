"""Every setting. One file serves all commands, and each reads the keys that concern it."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from spikeband import wire
from spikeband.settings.base import Name, Positive, Section
from spikeband.settings.experiment import (
    AdaptSettings,
    BiofeedbackSettings,
    SubjectSettings,
    TaskSettings,
    TrainingSettings,
)
from spikeband.settings.features import FeatureSettings
from spikeband.settings.rig import RigSettings

__all__ = ["FeatureSettings", "KeySettings", "Settings", "SubjectSettings", "TaskSettings", "TrainingSettings"]


class KeySettings(Section):
    """Files made by `spikeband keygen`."""

    secret: Path | None = None  # this program's own
    server: Path | None = None  # the public key of the server that it connects to
    clients: tuple[Path, ...] = ()  # the public keys that a server lets in, or folders of them


class Settings(FeatureSettings):
    version: Literal[1] = 1
    ingest: str = wire.INGEST
    updates: str = wire.UPDATES
    control: str = wire.CONTROL
    insecure: bool = False
    decoder: Path | None = None
    session: Path | None = None
    record_raw: bool = False
    rail_uv: Positive | None = None
    stall_s: Positive = 0.2
    join_wait_s: Positive = 0.1
    forward: str | None = None
    forward_as: Name | None = None
    cpus: tuple[int, ...] = ()
    realtime_priority: int | None = Field(default=None, ge=1, le=99)
    busy_poll: bool = False
    keys: KeySettings = KeySettings()
    training: TrainingSettings = TrainingSettings()
    adapt: AdaptSettings = AdaptSettings()
    biofeedback: BiofeedbackSettings = BiofeedbackSettings()
    task: TaskSettings = TaskSettings()
    subject: SubjectSettings = SubjectSettings()
    rig: RigSettings = RigSettings()

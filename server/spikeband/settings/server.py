"""The server's own settings."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, field_validator

from spikeband import registry
from spikeband.settings import limits
from spikeband.settings.base import Name, Positive, Section
from spikeband.settings.features import FeatureSettings
from spikeband.settings.metadata import Metadata
from spikeband.settings.training import AdaptSettings, TrainingSettings

INGEST = "tcp://127.0.0.1:5570"
UPDATES = "tcp://127.0.0.1:5571"
CONTROL = "tcp://127.0.0.1:5572"
Weight = Annotated[float, Field(ge=-100, le=100)]
PERTURBATIONS = ("output.rotation_deg", "output.mixing", "output.delay_s")


class KeySettings(Section):
    """The section [keys]: files made by `spikeband keygen`, for programs on different machines.

    Raises:
        pydantic.ValidationError: If a key is unknown, or a value out of range.

    Example:
        >>> Control("tcp://rig:5572", keys=Keys(secret="me.key_secret", server="rig.key"))
    """

    secret: Path | None = None  # this program's own
    server: Path | None = None  # the public key of the server that it connects to
    clients: tuple[Path, ...] = ()  # the public keys that a server lets in, or folders of them


class OutputSettings(Section):
    LIVE = ("gain", "smoothing_s", "rotation_deg", "mixing", "delay_s")
    gain: float = Field(default=1.0, ge=0.01, le=100)
    smoothing_s: float = Field(default=0.0, ge=0, le=10)
    # The perturbations.
    rotation_deg: float = Field(default=0.0, ge=-360, le=360)
    mixing: tuple[tuple[Weight, ...], ...] = Field(default=(), max_length=limits.FINGERS)
    delay_s: float = Field(default=0.0, ge=0, le=2)

    @field_validator("mixing")
    @classmethod
    def _is_square(cls, rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        if any(len(row) != len(rows) for row in rows):
            raise ValueError("needs a row and a column for each finger group, as in [[1, 0.5], [0, 1]]")
        return rows

    @property
    def is_perturbed(self) -> bool:
        return bool(self.rotation_deg or self.mixing or self.delay_s)

    def misfit(self, fingers: int | None) -> str | None:
        """Why a position of so many values cannot be perturbed like this. With None, the number is not known yet."""
        if fingers and self.mixing and len(self.mixing) != fingers:
            return f"output.mixing is for {len(self.mixing)} finger groups, but there are {fingers}"
        if fingers == 1 and self.rotation_deg:
            return "output.rotation_deg needs two finger groups, but there is one"
        return None


class ClickSettings(Section):
    LIVE = ("threshold",)
    threshold: float = Field(default=0.9, ge=0.2, le=1)  # of the probability of a press; 1 never clicks


class ServerSettings(FeatureSettings):
    """`Settings` adds the sections that other packages register."""

    version: Literal[1] = 1
    ingest: str = INGEST
    updates: str = UPDATES
    control: str = CONTROL
    insecure: bool = False
    decoder: Path | None = None
    session: Path | None = None
    record_raw: bool = False
    rail_uv: Positive | None = None
    guard: bool = True
    other_array: bool = False
    stale_s: Positive = 0.25
    stall_s: Positive = 0.2
    answer_wait_s: Positive | None = None
    join_wait_s: Positive = 0.1
    forward: str | None = None
    forward_as: Name | None = None
    cpus: tuple[int, ...] = ()
    realtime_priority: int | None = Field(default=None, ge=1, le=99)
    busy_poll: bool = False
    keys: KeySettings = KeySettings()
    metadata: Metadata = Metadata()
    output: OutputSettings = OutputSettings()
    click: ClickSettings = ClickSettings()
    training: TrainingSettings = TrainingSettings()
    adapt: AdaptSettings = AdaptSettings()

    @property
    def patience_s(self) -> float:
        """How long a bin waits for a plug-in or an external decoder."""
        return self.answer_wait_s or max(self.bin_s, 0.02)

    def for_training(self) -> TrainingSettings:
        """[training], taking along the sections of the decoder plug-ins."""
        training, names = self.training.model_copy(), map(registry.section_name, registry.names("decoders"))
        training._sections = {name: getattr(self, name) for name in names if name in type(self).model_fields}
        return training

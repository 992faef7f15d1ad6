"""What a protocol file may say. docs/experiments.md describes each key for users."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from spikeband import registry
from spikeband.settings.base import Listed, Section, Share, one_of
from spikeband.settings.files import flatten
from spikeband.settings.training import CLICK
from spikeband_clients.tasks.scoring import COMPARED

INITIAL = "initial"  # stands for the decoder that drives when the protocol begins
PAUSE_S = 0.5  # before each trial of a block with conditions, in which the server changes to the next


def _plain_name(name: str) -> str:
    if name != name.strip() or not name.isprintable():
        raise ValueError("has a space at one end, or a character that cannot be seen")
    return name


def _by_dotted_key(values: Any) -> Any:
    """TOML makes a table of `output.gain` unless it is in quotes."""
    if not isinstance(values, dict):
        raise ValueError('should be a table, as in { "output.gain" = 0.5 }')
    pairs = list(flatten(values))
    if len(dict(pairs)) < len(pairs):
        raise ValueError("has one setting twice")
    return dict(pairs)


Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_plain_name)]
Names = Annotated[tuple[Name, ...], Field(max_length=100), Listed]
Text = Annotated[str, Field(min_length=1, max_length=500)]
Changes = Annotated[dict[str, Any], BeforeValidator(_by_dotted_key)]
Pairs = Annotated[tuple[tuple[Name, Name], ...], Field(max_length=200)]
Measure = Annotated[str, one_of(lambda: list(COMPARED))]
TaskName = Annotated[str, one_of(lambda: registry.names("tasks"))]


class Condition(Section):
    source: Name | None = None
    settings: Changes = Field(default={}, alias="set")
    share: Annotated[float, Field(gt=0, le=0.5)] | None = None  # of the block's trials, which makes these catch trials


class Block(Section):
    block: Name
    task: TaskName | None = None  # by default the protocol's
    source: Name | None = None  # by default whatever drives
    trials: Annotated[int, Field(ge=1, le=10**12)] | None = None  # of each condition
    minutes: Annotated[float, Field(gt=0, le=1440)] | None = None  # with both, whichever is over first
    assist: Share = 0.0
    instruction: Text | None = None
    settings: Changes = Field(default={}, alias="set")
    conditions: dict[Name, Condition] = Field(default={}, max_length=20)
    order: Literal["shuffled", "alternating", "blocks", "blocked"] = "shuffled"
    same_targets: bool = False
    blind: bool = False
    compare: Pairs | None = None  # by default all pairs of its conditions
    find_gain: bool = False  # its trials try gains and smoothings, and the best stay
    go_back: bool = False  # to the decoder before, if the one that the protocol has just trained is clearly worse

    @property
    def regular(self) -> list[str]:
        """The conditions that have a trial in every round."""
        return [name for name, each in self.conditions.items() if each.share is None]

    @property
    def is_in_blocks(self) -> bool:
        return self.order in ("blocks", "blocked")

    @property
    def has_rounds(self) -> bool:
        """Whether its trials begin at set places, whatever became of the trials before."""
        return bool(self.conditions) or self.same_targets

    def catch_rate(self, name: str) -> float:
        """How many trials of a condition with a `share` fall to a round."""
        shares = {name: each.share for name, each in self.conditions.items() if each.share}
        return shares[name] * len(self.regular) / (1 - sum(shares.values()))


class Train(Section):
    train: Annotated[str, one_of(lambda: [*registry.names("decoders"), CLICK])]
    on: Names = ()  # by default the last block
    name: Name | None = None
    settings: Changes = Field(default={}, alias="set")


class Update(Section):
    """Fine-tunes a decoder."""

    update: Name
    on: Names = ()
    name: Name | None = None


class Load(Section):
    load: Path
    name: Name | None = None


class Set(Section):
    settings: Changes = Field(alias="set", min_length=1)


class Rest(Section):
    rest_s: Annotated[float, Field(gt=0, le=86_400)]
    instruction: Text = "Rest"


class Wait(Section):
    wait: Text


Step = Block | Train | Update | Load | Set | Rest | Wait
# By the key that says what a step does. `set` is last, since other steps take it too.
KINDS: dict[str, type[Step]] = {
    "block": Block,
    "train": Train,
    "update": Update,
    "load": Load,
    "rest_s": Rest,
    "wait": Wait,
    "set": Set,
}


class Heading(Section):
    """The keys above the first step."""

    version: Literal[1] = 1
    about: Text | None = None
    task: TaskName | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32)] | None = None
    external: Names = ()  # the decoders that run in processes of their own
    compare: Pairs = ()  # of blocks
    measures: Annotated[tuple[Measure, ...], Listed] = ()  # by default the bit rate, or for selections the successes


@dataclass(frozen=True)
class Protocol:
    name: str
    text: str  # as it was written
    task: str  # of the blocks that name none
    heading: Heading
    steps: tuple[Step, ...]
    folder: Path | None = None  # at which its paths start

    def blocks(self) -> dict[int, Block]:
        """By their steps' numbers, which begin at 1."""
        return {number: step for number, step in enumerate(self.steps, 1) if isinstance(step, Block)}

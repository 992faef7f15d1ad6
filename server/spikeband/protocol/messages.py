"""Control requests, validated. docs/protocol.md describes each for users."""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, AllowInfNan, BaseModel, ConfigDict, Field, Strict, model_validator

from spikeband.protocol import limits
from spikeband.settings import TrainingSettings
from spikeband.settings.base import Channel, Listed, Name, Positive, Share
from spikeband.settings.training import Method

REWARD = "reward"  # the event that a bridge turns into juice
REWARD_NOT_GIVEN = "reward_not_given"
TASK_STOPPED = "task stopped"  # the event by which a task says why it gave up
TASK_TAKEN = "another task client owns the task"
Count = Annotated[int, Field(ge=0, lt=limits.BIN_INDEX)]
Fingers = Annotated[list[float], Field(min_length=1, max_length=limits.FINGERS), Field(fail_fast=True), Listed]
AnyNumbers = Annotated[list[Annotated[float, AllowInfNan()]], Field(min_length=1, max_length=limits.FINGERS), Listed]
ProtocolText = Annotated[str, Field(max_length=limits.PROTOCOL_CHARACTERS)]
Between = Literal["trials", "blocks"]  # a change waits until the task is between two of these


def _as_json(value: Any) -> Any:
    """A lab's own data, as the log can keep it. Bytes become text, and a number that is not finite null."""
    text = json.dumps(value, default=lambda each: each.decode(errors="backslashreplace"), skipkeys=True)
    if len(text) > limits.OWN_DATA_BYTES:
        raise ValueError(f"is over the limit of {limits.OWN_DATA_BYTES:,} bytes")
    return json.loads(text, parse_constant=lambda _: None)


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class TaskReport(Message):
    """What the task shows after bin `seq`, and so during the next one."""

    state: Name  # idle, rest, reach, hold, done, or one of the task's own
    seq: Count | None = None
    epoch: Count | None = None
    bin: Count | None = None
    block: Name | None = None
    trial: Count | None = None
    target: Fingers | None = None
    radius: Positive = 0.075
    hold: Share = 0.0
    kind: Literal["fingers", "cursor"] = "fingers"
    score: int | None = None  # the points so far in this block
    step: Count | None = None  # in a block without trials: the cue or the second that is under way
    cue: Literal["rest", "move"] | None = None  # biofeedback: an instruction in place of a target
    takes_requests: bool = False
    assist: Share = 0.0
    open_loop: bool = False  # the target is a recording's own, and nobody steers toward it
    press: bool = False  # the subject is asked to hold the button down
    selects: bool = False  # a click selects the target, whenever the subject is ready
    has_thumb: bool = False  # the first two values of the position are the thumb's
    scene: Annotated[list[dict[str, Any]], AfterValidator(_as_json)] | None = None  # shapes, in place of the hand


class Trial(Message):
    """A finished trial. Times are in seconds of the sample clock; docs/methods.md defines the measures.

    Fields of a lab's own are kept.
    """

    model_config = ConfigDict(extra="allow")

    block: Name
    trial: Count
    condition: Annotated[Any, AfterValidator(_as_json)] = None  # a protocol's is a name; a lab's own may be anything
    paired_round: Count | None = None  # with `same_targets`: the trials of one round have one start and target
    is_search: bool = False  # its output gain and smoothing were only being tried
    outcome: Name  # success, timeout, interrupted, wrong, or one of the task's own
    source: Name
    origin: Name | None = None  # of the source, if that is an adapted copy of a decoder
    epoch: Count
    start_seq: Count
    end_seq: Count
    start_t: float
    end_t: float
    start: Fingers
    target: Fingers
    radius: Positive
    hold_s: float
    open_loop: bool = False
    started_inside: bool = False
    acquisition_s: float | None = None
    time_to_target_s: float | None = None
    orbiting_s: float | None = None
    path_efficiency: float | None = None
    bit_rate: float | None = None
    bit_rate_sum: float | None = None
    assist: Share = 0.0
    distance: float | None = None  # biofeedback: the mean distance from the cursor to the target's edge
    choices: Annotated[int, Field(ge=2)] | None = None  # of a selection, which is a success or wrong
    settings: Annotated[dict[str, Any], AfterValidator(_as_json)] = {}  # the live ones that it ran with

    @model_validator(mode="before")
    @classmethod
    def _with_own_fields(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or fields.keys() <= cls.model_fields.keys():
            return fields
        own = {key: fields[key] for key in fields if key not in (*cls.model_fields, "v", "op", "id", "topic")}
        return {key: fields[key] for key in fields if key in cls.model_fields} | _as_json(own)


class Event(Message):
    """A marker. Without `sample`, it lies at the last neural sample that has arrived."""

    name: Name
    data: Annotated[Any, AfterValidator(_as_json)] = None
    sample: Count | None = None
    stream: Name | None = None  # whose sample that is; by default the first one's


class Given(Message):
    """From a program that gives the rewards. With `sent_ns`, it has given that event's, or says why it has not."""

    sent_ns: int | None = None
    error: Annotated[str, Field(max_length=10_000)] | None = None


class Load(Message):
    """A decoder's file, in as many parts as it takes."""

    file: Annotated[bytes, Strict()]
    offset: Count = 0
    more: bool = False


class History(Message):
    start: Count = 0


class Screen(Message):
    """From a console, twice a second while a subject's screen is open. Null says that none is needed any more."""

    is_shown: bool | None


class Watch(Message):
    channel: Channel


class Train(Message):
    model_config = ConfigDict(populate_by_name=True)
    method: Method = "kalman"
    origin: Name | None = Field(default=None, alias="from")  # a decoder to go on from, with its method
    block: Name | None = None
    blocks: Annotated[list[Name], Field(max_length=100, fail_fast=True), Listed] = []  # several, in place of `block`
    settings: TrainingSettings = TrainingSettings()
    activate: bool = True
    closed_loop_only: bool = False  # refuse hand control, and too short a block to fit the user to
    not_before_seq: Count = 0
    between: Between | None = None


class Use(Message):
    source: Name
    not_before_seq: Count = 0
    between: Between | None = None


class Condition(Message):
    """From a task, between two trials. With no name, source or settings, it brings back what those replaced."""

    name: Name | None = None
    source: Name | None = None
    settings: dict[str, Any] = Field(default={}, max_length=limits.KEYS)
    not_before_seq: Count = 0


class Drive(Message):
    """An external decoder's answer to a bin."""

    name: Name
    seq: Count
    velocity: AnyNumbers | None = None
    position: AnyNumbers | None = None
    pressed: bool | None = None  # in place of the click decoder
    can_fit: bool = False  # whether it follows the topic `fit`

    @model_validator(mode="after")
    def _has_one(self) -> Self:
        if (self.velocity is None) == (self.position is None):
            raise ValueError("give either velocity or position")
        return self


class LabelsPart(Message):
    """From an external decoder that was asked to train."""

    name: Name
    offset: Count = 0


class Fitted(Message):
    """From the same, twice a second until it is done."""

    name: Name
    is_done: bool = True
    error: Annotated[str, Field(max_length=1000)] | None = None


class Mask(Message):
    channels: Annotated[list[Channel], Field(fail_fast=True), Listed]


class Admit(Message):
    """Whatever is left out is that of the barred sender that was heard last."""

    stream: Name | None = None
    sender: Annotated[str, Field(max_length=1024)] | int | None = None


class Progress(Message):
    """How far a task has come in its protocol or its block. A task that starts again takes it up."""

    protocol: Name | None  # None for a block by itself. With no `block` either, the task has finished
    done: Annotated[dict[Name, Name | None], Field(max_length=limits.KEYS)] = {}  # each step, with its block
    block: Name | None = None  # the one under way. The rest describes it
    task: Name | None = None
    total: Count | None = None
    unit: Literal["trial", "cue", "second"] = "trial"
    instruction: Annotated[str, Field(max_length=500)] = ""  # for the subject
    shows_hand: bool = True
    blind: bool = False  # no screen may give away the block's conditions or results
    waits_for: Annotated[str, Field(max_length=500)] = ""  # what the operator must do before the protocol goes on
    assist: Share = 0.0  # the protocol's own, which overrides the operator's
    settings: Annotated[dict[str, Any], AfterValidator(_as_json)] = {}  # the live ones, as the block began


class Group(Message):
    """The trials of a protocol's step, or of one of its conditions."""

    step: Count  # from 1
    condition: Name | None = None


class Comparison(Message):
    a: Group
    b: Group


class Plan(Message):
    """From a task, as it begins a protocol file."""

    name: Name
    text: ProtocolText
    task: Name | None = None  # of the blocks that name none
    seed: Annotated[int, Field(ge=0)]  # of the conditions' order and targets
    steps: list[Annotated[str, Field(max_length=2000)]] = Field(max_length=limits.PROTOCOL_STEPS)  # for people
    comparisons: list[Comparison] = []
    measures: list[Name] = []


class Set(Message):
    settings: dict[str, Any] = Field(min_length=1, max_length=limits.KEYS)  # by dotted key
    not_before_seq: Count = 0


class Freeze(Message):
    frozen: bool = True


class Alert(Message):
    """A program's own. A null or empty text clears it."""

    key: Name
    level: Literal["alarm", "warning"] = "alarm"
    text: Annotated[str, Field(max_length=1000)] | None
    for_s: Annotated[float, Field(gt=0)] | None = None  # after which it clears, unless it is raised again


class Note(Message):
    text: str = Field(min_length=1, max_length=10_000)


class Run(Message):
    """For a task client that takes requests. Any task takes `continue`, which ends a protocol's wait."""

    action: Literal["block", "protocol", "stop", "continue"]
    trials: int = Field(default=50, ge=1, le=100_000)
    block: Annotated[str, Field(min_length=1, max_length=100)] | None = None
    protocol: Name | None = None  # the task, also for one block; or the name of a protocol file
    text: ProtocolText | None = None  # of that file, unless it is one of the task's own
    task: Name | None = None  # of that file's blocks, where it names none
    interrupts: bool = False  # whether it may end what the task is doing


class Intend(Message):
    """For the simulated subject: a person's push on each finger, which stands in for its own for half a second."""

    push: Annotated[list[Annotated[float, Field(ge=-1, le=1)]], Listed] = Field(min_length=1, max_length=limits.FINGERS)


class Timing(Message):
    reset: bool = False

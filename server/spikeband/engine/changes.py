"""Each thing that alters the closed loop, as a value. It falls between two bins, and is logged as an event.

A live, a resumed and a verified loop all apply these same values, so nothing else says what a resume restores.
"""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from spikeband.decoders.decoder import Decoder
from spikeband.engine.sources.external import External
from spikeband.engine.sources.hand import Hand
from spikeband.engine.update import HAND
from spikeband.protocol.messages import Between
from spikeband.settings import sections
from spikeband.settings.server import ServerSettings

Choice = Hand | Decoder | External  # of who moves the fingers


class Use(NamedTuple):
    """Give the fingers to a source, now or later. It replaces any earlier choice that still waits."""

    source: Choice
    not_before_seq: int = 0
    between: Between | None = None  # it waits until whoever follows the task applies it again without this

    def waits_at(self, seq: int) -> bool:
        return self.between is not None or self.not_before_seq > seq


class Adapt(NamedTuple):
    """Go on with a recalibrated or scaled copy of the movement or the click decoder in use."""

    decoder: Decoder


class UseClick(NamedTuple):
    """Let this click decoder press the button, beside whatever moves the fingers. It waits as a `Set` does."""

    source: Decoder
    not_before_seq: int = 0


class Release(NamedTuple):
    """Let go of the button, because the samples have stalled."""


class CorrectBias(NamedTuple):
    """Take this velocity from the decoder's, for as long as it and its adapted copies drive. Empty for none."""

    velocity: tuple[float, ...]


class Accept(NamedTuple):
    """The operator says that the signals' new level is right, so what was measured of the old one is forgotten."""


class Mask(NamedTuple):
    """Decode without these channels: the operator's, and the monitor's."""

    masked: tuple[int, ...]
    dropped: tuple[int, ...]


class Exclude(NamedTuple):
    """Leave these channels out of every training."""

    channels: tuple[int, ...]
    masked: tuple[int, ...] = ()  # only for the event, which says all that a training leaves out


class Freeze(NamedTuple):
    is_frozen: bool


class Set(NamedTuple):
    """Change live settings, by dotted key. One that waits for its bin is logged only then, so a crash drops it."""

    values: dict[str, Any]
    not_before_seq: int = 0


class Condition(NamedTuple):
    """A source and settings that replace the operator's from one bin on. With none of its own, it brings those back."""

    name: str | None = None  # None for the settings of a whole block
    source: Choice | None = None
    values: Mapping[str, Any] = MappingProxyType({})
    not_before_seq: int = 0

    @property
    def is_the_end(self) -> bool:
        """Of the block, after which the operator has the say again."""
        return self.name is None and self.source is None and not self.values


class Assist(NamedTuple):
    """Let the computer supply this share of the movement toward a target, for so many bins. 0 ends that."""

    level: float = 0
    target: list[float] | None = None
    bins: float = math.inf


class Judge(NamedTuple):
    """A verdict on whether the subject can reach the task's targets with a decoder, or with its adapted copies."""

    lineage: str
    is_failing: bool


class Excuse(NamedTuple):
    """A decoder has just been trained, so the failure of earlier ones is not held against it."""

    lineage: str


class Resume(NamedTuple):
    """A new server goes on with the session. Unless the hand alone was chosen, the output is frozen."""

    settings: ServerSettings
    epoch: int
    seq: int
    position: list[float] | None
    note: dict[str, Any]  # what else the event says, for people and for the next resume


OfSources = Use | Adapt | UseClick | Condition | CorrectBias | Judge | Excuse
Change = OfSources | Release | Accept | Mask | Exclude | Freeze | Set | Assist | Resume


class Job(NamedTuple):
    """Slow work that the loop asks for. It may run in any thread, and gives the changes to apply."""

    run: Callable[[], list[Change]]
    started_from: tuple  # the state of the loop. If that is another by the time the job ends, the changes are dropped


def using(source: Choice, not_before_seq: int = 0, between: Between | None = None) -> Use | UseClick:
    """The change that puts any source or decoder to its use. A click decoder waits for no trial."""
    if isinstance(source, Decoder) and source.is_click:
        return UseClick(source, not_before_seq)
    return Use(source, not_before_seq, between)


def as_event(change: Change, seq: int) -> tuple[str, dict[str, Any]]:
    """The kind and the detail, for a change that is applied before bin `seq`."""
    match change:
        case Use(source, not_before_seq, between):
            if change.waits_at(seq):
                return "scheduled", _described(source) | {"seq": not_before_seq, "between": between}
            return "use", _described(source)
        case Condition(name, source, values, not_before_seq):
            detail = {"name": name, "settings": dict(values), "seq": not_before_seq}
            return "condition", detail | (_described(source) if source else {})
        case Adapt(decoder):
            detail = {"source": decoder.id, "origin": decoder.origin, "recalibrated": decoder.is_recalibrated}
            return "use_click" if decoder.is_click else "use", detail
        case UseClick(decoder):
            return "use_click", {"source": decoder.id}
        case Release():
            return "release", {}
        case CorrectBias(velocity):
            return "bias", {"velocity": velocity}
        case Accept():
            return "relearn", {}
        case Mask(masked, dropped):
            return "mask", {"channels": sorted({*masked, *dropped}), "dropped": dropped}
        case Exclude(channels, masked):
            return "left_out", {"masked": masked, "excluded": channels}
        case Freeze(is_frozen):
            return "freeze", {"frozen": is_frozen}
        case Set(values):
            return "set", {"settings": values}
        case Assist(level, target):
            return "assist", {"level": level, "target": target}
        case Judge(lineage, is_failing):
            return "control", {"lineage": lineage, "failing": is_failing}
        case Excuse(lineage):
            return "excused", {"lineage": lineage}
        case Resume(settings, epoch, _, position, note):
            return "resume", note | {"epoch": epoch, "position": position, "settings": settings.model_dump(mode="json")}


def from_event(kind: str, seq: int, detail: dict[str, Any], decoder: Callable[[str], Decoder]) -> Change | None:
    """None for an event that is no change. `decoder` finds one by its id."""
    match kind:
        case "use" | "set" if "by_condition" in detail:  # it only says what a condition came to
            return None
        case "condition":
            source = _source(detail, decoder) if "source" in detail else None
            return Condition(detail["name"], source, detail["settings"], detail["seq"])
        case "use" | "use_click" if "origin" in detail:
            return Adapt(decoder(detail["source"]))
        case "use" | "scheduled":
            return Use(_source(detail, decoder), detail.get("seq", 0), detail.get("between"))
        case "use_click":
            return UseClick(decoder(detail["source"]))
        case "release":
            return Release()
        case "bias":
            return CorrectBias(tuple(detail["velocity"]))
        case "relearn":
            return Accept()
        case "mask":
            masked = sorted(set(detail["channels"]) - set(detail["dropped"]))
            return Mask(tuple(masked), tuple(detail["dropped"]))
        case "left_out":
            return Exclude(tuple(detail["excluded"]))
        case "freeze":
            return Freeze(detail["frozen"])
        case "set":
            return Set(detail["settings"])
        case "assist":
            return Assist(detail["level"], detail["target"])
        case "control":
            return Judge(detail["lineage"], detail["failing"])
        case "excused":
            return Excuse(detail["lineage"])
        case "resume":
            return Resume(sections.stored(detail["settings"]), detail["epoch"], seq, detail["position"], {})
    return None


def _described(source: Choice) -> dict[str, Any]:
    if isinstance(source, External):
        return {"source": source.id, "fingers": source.fingers}
    return {"source": source.id}


def _source(detail: dict[str, Any], decoder: Callable[[str], Decoder]) -> Choice:
    if "fingers" in detail:
        return External(detail["source"], detail["fingers"])
    return Hand() if detail["source"] == HAND else decoder(detail["source"])

"""What the closed loop shows of its state."""

from typing import NamedTuple

from spikeband.decoders.decoder import Decoder
from spikeband.engine.adaptation import AdaptationState
from spikeband.engine.changes import Choice, Use
from spikeband.engine.left_out import LeftOut
from spikeband.engine.monitor.feature_match import Match
from spikeband.engine.monitor.monitor import ArrayState
from spikeband.engine.overrides import Overrides
from spikeband.engine.sources.hand import Hand
from spikeband.engine.update import Update


def lineage_of(source: Choice) -> str:
    return source.lineage if isinstance(source, Decoder) else source.id


class Snapshot(NamedTuple):
    chosen: Choice
    scheduled: Use | None  # the choice that waits
    overrides: Overrides
    is_frozen: bool
    left_out: LeftOut
    changed_keys: tuple[str, ...]  # of the settings that the operator has set live
    position: list[float] | None
    has_hand: bool
    array: ArrayState
    match: Match | None
    is_settling: bool
    is_failing: bool  # whether the subject cannot reach the task's targets
    doubts_all: bool  # whether that is held against any decoder that is chosen next
    click: Decoder | None
    is_pressed: bool
    bias: tuple[float, ...]  # that is being corrected
    adaptation: AdaptationState

    @property
    def sources(self) -> list[Choice]:
        """The one that drives, and those that will with no further word from the operator."""
        coming = self.scheduled and self.scheduled.source, self.overrides.next_source, self.overrides.source
        return [self.chosen, *filter(None, coming)]

    @property
    def is_hand_alone(self) -> bool:
        """Whether nothing is decoded, or will be with no further word from the operator."""
        return set(self.sources) == {Hand()} and self.click is None

    @property
    def decoders(self) -> list[Decoder]:
        """All that must fit the input."""
        return [each for each in (*self.sources, self.click) if isinstance(each, Decoder)]

    @property
    def decoder(self) -> Decoder | None:
        return self.chosen if isinstance(self.chosen, Decoder) else None

    @property
    def fingers(self) -> int | None:
        if isinstance(self.chosen, Hand):
            return len(self.position) if self.position else None
        return self.chosen.fingers


class CompiledStep(NamedTuple):
    """For the fast path."""

    parts: tuple  # the guard's array check and z-scorer, the decoder's runner, and the output
    update: Update  # as it will be if nothing is flagged, but for its features, position and velocity

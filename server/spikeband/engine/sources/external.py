"""A decoder in another process as the source. Its answer to each bin comes with that bin."""

from typing import NamedTuple

from spikeband.decoders.stats.guard import CheckedBin
from spikeband.engine.sources.source import FINGER_BOUNDS, Movement, NoMovement
from spikeband.engine.update import Answer, BinInput
from spikeband.protocol.quality import Flag


class External(NamedTuple):
    id: str  # its name
    fingers: int


class ExternalSource:
    bounds = FINGER_BOUNDS

    def __init__(self, fingers: int, position: list[float] | None) -> None:
        if position is None or len(position) != fingers:
            position = [0.5] * fingers
        self.start: list[float] | None = [min(max(each, 0.0), 1.0) for each in position]
        self._fingers = fingers
        self._answer: Answer | None = None
        self._has_read_bad_feature = False

    def read(self, given: BinInput, checked: CheckedBin) -> None:
        """Its features go out before the guard has seen the bin, so it may have read one that turns out bad."""
        self._answer, self._has_read_bad_feature = given.answer, False
        if checked.bin.faults is not None and given.was_sent is not None:
            self._has_read_bad_feature = bool(checked.bin.faults[given.was_sent].any())

    def step(self, shown: list[float] | None) -> Movement | NoMovement:
        answer = self._answer
        if self._has_read_bad_feature:
            return NoMovement((Flag.HELD,))
        if answer is None or len(answer.values) != self._fingers:
            return NoMovement((Flag.NO_ANSWER, Flag.HELD))
        if answer.is_position:
            return Movement(answer.values, None, integrates=False)
        return Movement(None, answer.values, integrates=True)

    def move_to(self, position: list[float]) -> None:
        pass

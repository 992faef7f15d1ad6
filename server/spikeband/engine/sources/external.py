"""A decoder in another process: what becomes of its answers, and how its signals are guarded."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spikeband.decoders.output_filter import OutputFilter, kept_share
from spikeband.decoders.stats.guard import Guard
from spikeband.decoders.stats.ranges import OUTLIER_MARGIN, Ranges
from spikeband.engine.update import Answer
from spikeband.features.binner import Bin
from spikeband.settings import FeatureSettings

NO_ANSWER = "no_answer"
NONE = np.zeros(1, bool)  # of the features
FEWEST_BINS, MOST_BINS = 100, 12_800


class External(NamedTuple):
    id: str  # its name
    fingers: int


class Follower:
    """Moves the fingers by an outside decoder's answers, as a `Runner` does by a model's."""

    def __init__(
        self,
        fingers: int,
        position: list[float] | None,
        velocity: list[float] | None,
        output: OutputFilter | None,
        bin_s: float,
    ) -> None:
        is_continued = position is not None and len(position) == fingers
        self.position = (
            [min(max(each, 0.0), 1.0) for each in position] if position and is_continued else [0.5] * fingers
        )
        self._bin_s = bin_s
        self.shape_output(output, velocity if is_continued else None)

    def shape_output(self, output: OutputFilter | None, velocity: list[float] | None) -> None:
        self._shaper = output and output.start(velocity or [0.0] * len(self.position), self._bin_s)
        self._kept = kept_share(output.smoothing_s, self._bin_s) if output else 0.0

    def move_to(self, position: list[float]) -> None:
        self.position = position

    def step(self, answer: Answer | None, may_move: bool) -> tuple[list[float], list[float], tuple[str, ...]]:
        if may_move and answer and len(answer.values) == len(self.position):
            return *self._follow(answer), ()
        return self.position, [0.0] * len(self.position), (NO_ANSWER, "held") if may_move else ("held",)

    def _follow(self, answer: Answer) -> tuple[list[float], list[float]]:
        """A position has no gain: it is only smoothed."""
        before, bin_s = self.position, self._bin_s
        if answer.is_position:
            wanted = (min(max(each, 0.0), 1.0) for each in answer.values)
            self.position = [now + self._kept * (old - now) for old, now in zip(before, wanted, strict=True)]
            return self.position, [(now - old) / bin_s for old, now in zip(before, self.position, strict=True)]
        velocity = self._shaper(answer.values, before) if self._shaper else answer.values
        self.position = [min(max(old + bin_s * each, 0.0), 1.0) for old, each in zip(before, velocity, strict=True)]
        return self.position, velocity


def mended(
    bin: Bin, guard: Guard | None, masked: Sequence[int], settings: FeatureSettings
) -> tuple[np.ndarray, np.ndarray]:
    """A bin's features for an outside decoder, and which of them are left out. Those read as their usual level."""
    each = settings.values_per_channel
    has_suspects = guard and guard.channels.marked and not guard.verdict and each == 1
    if bin.faults is None and not masked and not has_suspects:
        return bin.values, NONE
    is_left = np.zeros(len(bin.values), bool) if bin.faults is None else bin.faults != 0
    is_left.reshape(-1, each)[list(masked)] = True
    if guard and has_suspects:
        is_left |= guard.channels.suspect.view(bool)
    return np.where(is_left, guard.usual.mean if guard and each == 1 else 0, bin.values).astype(np.float32), is_left


def read_unsound(faults: np.ndarray | None, is_mended: np.ndarray | None, masked: int) -> bool:
    """Whether the decoder was given a feature that the guard has since faulted, or too few sound ones."""
    if faults is None or is_mended is None:
        return False
    is_read = np.broadcast_to(~is_mended, faults.shape)
    return bool(faults[is_read].any() or np.count_nonzero(faults) > max(int(is_read.sum()), masked))


def attending(guard: Guard | None, masked: Sequence[int], settings: FeatureSettings) -> Guard | None:
    if guard:
        is_read = np.greater(guard.usual.level, 0)
        is_read[list(masked)] = False
        guard.attend(is_read.repeat(settings.values_per_channel))
    return guard


class Apprentice:
    """Learns what sound signals look like from the bins as they come, where no trained decoder says."""

    def __init__(self, settings: FeatureSettings, bins: Iterable[Bin] = ()) -> None:
        self._bin_s, self._each = settings.bin_s, settings.values_per_channel
        self._count, self._due = 0, FEWEST_BINS
        for each in bins:
            self.add(each)

    def add(self, bin: Bin) -> None:
        if self._count >= MOST_BINS or (bin.faults is not None and 2 * np.count_nonzero(bin.faults) > len(bin.faults)):
            return
        values = bin.values.astype(float)
        if not self._count:
            self._mean, self._squares, self._least, self._most = values, 0 * values, values, values
        elif bin.faults is not None:
            values = np.where(bin.faults, self._mean, values)
        self._count += 1
        step = values - self._mean
        self._mean = self._mean + step / self._count
        self._squares += step * (values - self._mean)
        self._least, self._most = np.minimum(self._least, values), np.maximum(self._most, values)

    def new_guard(self) -> Guard | None:
        """Whenever the bins have doubled. A few seconds show only part of the behaviour, so they get more room."""
        if self._count < self._due:
            return None
        self._due, room = 2 * self._count, 1 + 10 / self._count**0.5
        if not (active := np.greater(self._most, self._least)).any():
            return None
        spread = np.where(active, np.sqrt(self._squares / self._count), 1)
        limit = OUTLIER_MARGIN * room * active * np.maximum(self._most - self._mean, self._mean - self._least) / spread
        return Guard(Ranges.assumed(self._mean, spread, limit, self._each), self._bin_s, active)

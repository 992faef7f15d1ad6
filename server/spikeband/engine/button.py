"""The button beside the movement: who presses it, and when it has to be let go."""

import numpy as np

from spikeband.decoders.click.model import Click, Latch, PressFilter
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.stats.features import FeatureStatistics
from spikeband.decoders.stats.guard import CheckedBin
from spikeband.protocol.quality import STILL, Flag, Flags
from spikeband_kernels.guard import ZScorer

BRIDGED_S = 0.2  # a drag outlasts so many held bins, as an artefact makes
UNKNOWN = 0.5  # the probability of a press, for a decoder that has seen nothing yet
LET_GO = frozenset({Flag.FROZEN, Flag.STALE})


class Button:
    """The click decoder presses it, unless an external decoder says itself whether it is pressed."""

    def __init__(self, bin_s: float) -> None:
        self.decoder: Decoder | None = None
        self.z_scores: np.ndarray | None = None  # that it read in the last bin, if it read that one
        self._bin_s, self._latch = bin_s, Latch()
        self._filter = PressFilter(bin_s, UNKNOWN)
        self._solved: Decoder | None = None  # for the channels that are left
        self._z_scorer: ZScorer | None = None
        self._unsound_bins = 0  # in a row

    @property
    def is_down(self) -> bool:
        return self._latch.is_down

    def use(self, decoder: Decoder, is_adapted: bool) -> None:
        """An adapted copy of the one in use goes on with its press."""
        self.decoder = decoder
        if not is_adapted:
            self.restart()

    def expect(self, solved: Decoder, statistics: FeatureStatistics) -> None:
        """Read the features with this, as z-scores by these statistics."""
        self._solved = solved
        self._z_scorer = ZScorer(statistics.mean, solved.active / statistics.sd, statistics.z_limit, np.inf)

    def restart(self) -> None:
        self._filter, self._unsound_bins = PressFilter(self._bin_s, UNKNOWN), 0
        self.release()

    def release(self) -> None:
        """It goes down again only for a new press."""
        self._latch.is_down = self._latch.is_armed = False

    def step(self, checked: CheckedBin, flags: Flags, answer: bool | None, threshold: float) -> bool:
        """Whether it went down in this bin. `flags` are the bin's, and `answer` is an external decoder's."""
        was_down, probability = self.is_down, self._read(checked)
        if answer is not None:
            probability = float(answer)
        if probability is not None and STILL.isdisjoint(flags):
            self._unsound_bins = 0
            self._latch.follow(probability, threshold)
            return self.is_down and not was_down
        self._unsound_bins += 1
        if not was_down or self._unsound_bins * self._bin_s > BRIDGED_S or not LET_GO.isdisjoint(flags):
            self.release()
        return False

    def _read(self, checked: CheckedBin) -> float | None:
        """The probability of a press, or None if the bin says nothing of it."""
        self.z_scores = None
        if self._solved is None or self._z_scorer is None:
            return 0.0
        z_scores = self._z_scorer(checked.bin.values, checked.bin.faults)
        if not (checked.is_sound and self._z_scorer.is_usable):
            return None
        assert isinstance(self._solved.model, Click)
        self.z_scores = z_scores
        self._filter.step(self._solved.model, z_scores)
        return self._filter.pressed

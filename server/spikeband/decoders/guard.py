"""Decides for each bin whether the signals are sound enough to move the fingers."""

import math

import numpy as np

from spikeband.decoders.usual import Usual, by_channel
from spikeband.features.binner import SUSPECT, UNSOUND, Bin
from spikeband_kernels.watch import ChannelWatch

ARTEFACT, SILENT = "artefact", "silent"
STRIKE_S = 0.5  # how long it counts against a channel that it was beyond its reach
RECENT_S, LASTING_S = 0.4, 2.0
MOST_COUNTED_GAIN = 2.5
# What chance never gives: no spike where so many were due, or so many values that repeat the bin before.
UNHEARD_EVIDENCE, REPEATED_VALUES = 25, 12


class Guard:
    """It depends on the samples alone, so it gives the same verdicts at any speed, and again in `verify`."""

    def __init__(self, usual: Usual, bin_s: float, is_read: np.ndarray) -> None:
        self.usual = usual
        self.verdict: str | None = None  # on the last bin: ARTEFACT, SILENT, or None if it was sound
        self.unsound_bins = 0  # in a row
        self.gain = 1.0  # the array's recent level over its usual one
        self._each = len(is_read) // len(usual.mean)  # values a channel
        self._watch = ChannelWatch(usual.mean, usual.level, usual.spread, usual.reach, math.exp(-bin_s / STRIKE_S))
        self._recent_rate, self._lasting_rate = (1 - math.exp(-bin_s / each) for each in (RECENT_S, LASTING_S))
        self._recent = self._lasting = 1.0  # the gain in the bins that passed by themselves
        self._unheard = self._repeated = 0.0
        self._sudden_bins = 0
        self._evidence = usual.evidence
        self.attend(is_read)

    def attend(self, is_read: np.ndarray, baseline: np.ndarray | None = None) -> None:
        """Judge the array by these features from now on. `baseline` replaces their means."""
        self._watch.attend(is_read[:: self._each], self.usual.mean if baseline is None else baseline)

    def __call__(self, bin: Bin) -> Bin:
        """The bin with its suspect channels marked as faults. If the array is unsound, all are, and a flag says why."""
        watch, each, faults = self._watch, self._each, bin.faults
        if each == 1:
            watch.step(bin.values, faults)
        else:
            watch.step(by_channel(bin.values, each), None if faults is None else faults[::each].copy())
        self.gain += self._recent_rate * (watch.gain - self.gain)
        self.verdict = verdict = (self._sudden() or self._lasting_change()) if watch.sound else None
        self.unsound_bins = self.unsound_bins + 1 if verdict else 0
        if verdict:
            marks, bin = np.full(len(bin.values), UNSOUND, np.uint8), bin._replace(flags=(*bin.flags, verdict))
        elif watch.marked:
            marks = np.repeat(watch.suspect * np.uint8(SUSPECT), each)
        else:
            return bin
        return bin._replace(faults=marks if faults is None else marks | faults)

    def _sudden(self) -> str | None:
        """What this bin shows, or the last few."""
        watch, low, high = self._watch, self.usual.low, self.usual.high
        self._unheard = 0 if watch.lively else self._unheard + watch.evidence
        self._repeated = 0 if watch.changed else self._repeated + watch.lively
        if 0 < 2 * watch.evidence < self._evidence:  # with many channels masked or missing, the gain is less sure
            room = math.sqrt(self._evidence / watch.evidence / 2)
            low, high = low**room, 1 + (high - 1) * min(room, 2)
        if self._sudden_bins and 3 * watch.suspects > watch.sound and 4 * watch.beyond < watch.suspects:
            watch.pardon()  # they strayed together, and have come back together
        if self._sudden_bins >= 2:  # trouble that has lasted must be well over
            low, high = low and (3 * low + 1) / 4, (2 * high + 1) / 3
        if self._unheard >= UNHEARD_EVIDENCE or self._repeated >= REPEATED_VALUES or watch.gain < low:
            verdict: str | None = SILENT
        elif watch.gain > high or 3 * watch.suspects > watch.sound:
            verdict = ARTEFACT if watch.gain > 1 else SILENT
        else:
            verdict = None
        if verdict and not low <= watch.gain <= high:
            watch.pardon()  # the whole array was off, which says nothing against any one channel
        self._sudden_bins = self._sudden_bins + 1 if verdict else 0
        return verdict

    def _lasting_change(self) -> str | None:
        """A level that no single bin would give away."""
        gain = min(self._watch.gain, MOST_COUNTED_GAIN)
        self._recent += self._recent_rate * (gain - self._recent)
        self._lasting += self._lasting_rate * (gain - self._lasting)
        low, high = self.usual.lasting_low, self.usual.lasting_high
        if self._lasting > high and self._recent > high:
            return ARTEFACT
        return SILENT if self._lasting < low and self._recent < low else None

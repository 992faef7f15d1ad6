"""Decides for each bin whether the signals are sound enough to move the fingers."""

import numpy as np

from spikeband.decoders.stats.ranges import Ranges, by_channel
from spikeband.features.binner import SUSPECT, UNSOUND, Bin
from spikeband_kernels.guard import ARTEFACT as ARTEFACT
from spikeband_kernels.guard import SILENT as SILENT
from spikeband_kernels.guard import ArrayWatch


class Guard(ArrayWatch):
    """It depends on the samples alone, so it gives the same verdicts at any speed, and again in `verify`."""

    usual: Ranges

    def __init__(self, usual: Ranges, bin_s: float, is_read: np.ndarray) -> None:
        super().__init__(usual, bin_s)
        self._each = len(is_read) // len(usual.mean)  # values a channel
        self.attend(is_read)

    def attend(self, is_read: np.ndarray, baseline: np.ndarray | None = None) -> None:
        """Judge the array by these features from now on. `baseline` replaces their means."""
        self.channels.attend(is_read[:: self._each], self.usual.mean if baseline is None else baseline)

    def __call__(self, bin: Bin) -> Bin:
        faults = bin.faults if bin.faults is None or self._each == 1 else bin.faults[:: self._each].copy()
        return bin if self.passes(by_channel(bin.values, self._each), faults) else self.marked(bin)

    def marked(self, bin: Bin) -> Bin:
        """The last bin with its suspect channels as faults. If the array is unsound, all are, and a flag says why."""
        if self.verdict:
            marks, bin = np.full(len(bin.values), UNSOUND, np.uint8), bin._replace(flags=(*bin.flags, self.verdict))
        else:
            marks = np.repeat(self.channels.suspect * np.uint8(SUSPECT), self._each)
        return bin._replace(faults=marks if bin.faults is None else marks | bin.faults)

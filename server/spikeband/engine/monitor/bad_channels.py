"""Finds channels that have gone flat, railed or noisy."""

from collections.abc import Iterable, Sequence

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.stats.ranges import OUTLIER_MARGIN
from spikeband.features.binner import CALIBRATING, MISSING, SUSPECT, UNSOUND, Bin
from spikeband_kernels.accumulator import NON_FINITE, RAILED

WINDOW_S = 1.0
RECOVERY_S = 10.0  # how long a channel must look sound before it is trusted again
FLAT_SHARE = 0.02  # of the channel's spread in training, or of the array's typical spread
NOISY_TIMES = 8  # the array's typical level, where there is no decoder to say what is usual


class BadChannels:
    def __init__(self, bin_s: float) -> None:
        self.window_bins = max(8, min(100, round(WINDOW_S / bin_s)))
        self.flat: list[int] = []  # with the railed ones
        self.noisy: list[int] = []
        self._recovery_bins = round(RECOVERY_S / bin_s)
        self._last_unsound: dict[int, int] = {}
        self._judged_from: dict[int, int] = {}

    def excuse(self, channels: Iterable[int], seq: int) -> None:
        """Hold no bin before `seq` against these channels."""
        self._judged_from |= dict.fromkeys(channels, seq)

    def review(self, bins: Sequence[Bin], seq: int, decoder: Decoder | None) -> set[int]:
        """From the last `window_bins` bins: the channels that a decoder is better off without."""
        values = np.array([each.values for each in bins])
        # A stream that is missing is flagged already, and comes back whole.
        faults = np.array(
            [np.zeros(values.shape[1], np.uint8) if each.faults is None else each.faults for each in bins]
        )
        spread, level = values.std(axis=0), values.mean(axis=0)
        if decoder:
            usual, is_steady = decoder.spread, decoder.active & _never_silent(decoder)
            # Half of the window lies beyond anything seen in training, or the guard has suspected all of it.
            is_beyond = np.abs(values - decoder.mean) > decoder.spread * decoder.limit / OUTLIER_MARGIN
            is_off = decoder.active & ((is_beyond.mean(axis=0) >= 0.5) | (faults & SUSPECT != 0).all(axis=0))
            is_noisy = is_off & ((level > decoder.mean) | (spread > 2 * decoder.spread))
        else:
            usual, is_steady = np.median(spread), np.median(level) > 1.5 * np.median(spread)
            is_off = is_noisy = is_steady & (level > NOISY_TIMES * np.median(level))
        is_faulty = (faults & (NON_FINITE | RAILED) != 0).mean(axis=0) >= 0.5
        is_flat = is_faulty | (is_steady & (spread <= FLAT_SHARE * usual)) | (is_off & ~is_noisy)
        is_present = (faults & (MISSING | CALIBRATING) == 0).all(axis=0)
        self.flat = np.flatnonzero(is_flat & is_present).tolist()
        self.noisy = np.flatnonzero(is_noisy & ~is_flat & is_present).tolist()
        # Trouble on most of the array is an artefact or a wrong unit, and dropping channels cannot cure it.
        if 3 * len(self.flat + self.noisy) <= values.shape[1] and not (faults[:, 0] & UNSOUND).any():
            self._last_unsound |= dict.fromkeys(self.flat + self.noisy, seq)
        return {
            channel
            for channel, last in self._last_unsound.items()
            if seq - last < self._recovery_bins and last - len(bins) >= self._judged_from.get(channel, 0)
        }


def _never_silent(decoder: Decoder) -> np.ndarray:
    """Power always varies on a sound channel, but a count of spikes may stay at 0 for a second."""
    is_high = np.abs(decoder.mean) > 1.5 * decoder.spread
    if decoder.settings and set(decoder.settings.features) <= {"sbp", "wsbp"}:
        return np.ones_like(is_high)
    return is_high

"""Which channels have stayed bad for a second: flat, railed, or suspect to the guard throughout."""

from collections.abc import Iterable, Sequence

import numpy as np

from spikeband.decoders.stats.guard import Guard
from spikeband.features.binner import CALIBRATING, MISSING, UNSOUND, Bin
from spikeband_kernels.accumulator import NON_FINITE, RAILED

WINDOW_S = 1.0
RECOVERY_S = 10.0  # how long a channel must look sound before it is trusted again
FLAT_SHARE = 0.02  # of the channel's SD in training, or of the array's typical SD
NOISY_TIMES = 8  # the array's typical mean, where there is no decoder to say what is normal


class BadChannels:
    def __init__(self, bin_s: float) -> None:
        self.window_bins = max(8, min(100, round(WINDOW_S / bin_s)))
        self.review_bins = self.window_bins // 2  # so that the windows overlap by half
        self.flat: list[int] = []  # in the last review, with the railed ones
        self.noisy: list[int] = []
        self.lasting: set[int] = set()  # those that were bad in any review of the last RECOVERY_S
        self._recovery_bins = round(RECOVERY_S / bin_s)
        self._last_bad: dict[int, int] = {}  # the count of bins at that review
        self._judged_from: dict[int, int] = {}

    def excuse(self, channels: Iterable[int], count: int) -> None:
        """Hold none of the first `count` bins against these channels."""
        for channel in channels:
            self._judged_from[channel] = count
            self._last_bad.pop(channel, None)
            self.lasting.discard(channel)

    def review(self, bins: Sequence[Bin], count: int, trained: Guard | None, always_varies: bool) -> None:
        """`bins` are the last `window_bins` of `count`, and `trained` is the guard if a decoder gave its statistics.

        Power `always_varies` on a sound channel, but a count of spikes may stay at 0 for a second.
        """
        values = np.array([each.values for each in bins], float)
        mean, sd = values.mean(axis=0), values.std(axis=0)
        if trained:
            is_flat, is_noisy = _against_training(mean, sd, trained, len(bins), always_varies)
        else:
            is_flat, is_noisy = _against_the_array(mean, sd)
        faults = np.array([each.faults for each in bins if each.faults is not None], np.uint8).reshape(-1, len(mean))
        if len(faults):
            is_flat |= 2 * np.count_nonzero(faults & (NON_FINITE | RAILED), axis=0) >= len(bins)
            # A stream that is missing is flagged already, and comes back whole.
            is_present = ~(faults & (MISSING | CALIBRATING)).any(axis=0)
            is_flat, is_noisy = is_flat & is_present, is_noisy & is_present
        self.flat = np.flatnonzero(is_flat).tolist()
        self.noisy = np.flatnonzero(is_noisy & ~is_flat).tolist()

        # Trouble on most of the array is an artefact or a wrong unit, and dropping channels cannot cure it.
        bad = self.flat + self.noisy
        if 3 * len(self.lasting.union(bad)) <= len(mean) and not (faults[:, 0] & UNSOUND).any():
            first = count - len(bins)
            self._last_bad |= {channel: count for channel in bad if first >= self._judged_from.get(channel, 0)}
        self._last_bad = {channel: at for channel, at in self._last_bad.items() if count - at < self._recovery_bins}
        self.lasting = set(self._last_bad)


def _against_training(
    mean: np.ndarray, sd: np.ndarray, guard: Guard, bins: int, always_varies: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Which channels are flat, and which noisy."""
    normal = guard.statistics
    is_trained = normal.ranges.level > 0
    must_vary = is_trained & (always_varies | (np.abs(normal.mean) > 1.5 * normal.sd))
    is_suspect = is_trained & (guard.array.channels.suspect_bins >= bins)
    is_noisy = is_suspect & ((mean > guard.mean) | (sd > 2 * normal.sd))
    return (must_vary & (sd <= FLAT_SHARE * normal.sd)) | (is_suspect & ~is_noisy), is_noisy


def _against_the_array(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    typical_mean, typical_sd = np.median(mean), np.median(sd)
    must_vary = typical_mean > 1.5 * typical_sd
    return must_vary & (sd <= FLAT_SHARE * typical_sd), must_vary & (mean > NOISY_TIMES * typical_mean)

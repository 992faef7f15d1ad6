"""Tries a grid of gains and smoothings on the fitted user, in a simulation of the block's own task."""

import math
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from scipy import ndimage

from spikeband.decoders.output_filter import OutputFilter, kept_share
from spikeband.decoders.user_model.block import Seen
from spikeband.decoders.user_model.user import Loop

SPEEDS = (0.15, 0.2, 0.27, 0.35, 0.44, 0.54, 0.66, 0.8, 1.0, 1.25, 1.6, 2.0, 2.6)  # range per second, at a full push
SMOOTHINGS_S = (0.0, 0.05, 0.1, 0.17, 0.27, 0.42, 0.65)
KNEES = (0.0, 0.3, 0.6)  # as shares of a full push
REHEARSED_BINS = 15_000
DOUBT = 0.3  # over the root of the number of trials: the share of the best bit rate that a slower gain may cost


@dataclass(frozen=True)
class Grid:
    gains: np.ndarray
    bit_rates: np.ndarray  # (gains, smoothings)
    best: OutputFilter
    merit: float  # the best bit rate, averaged with its neighbours'


def bit_rate(loop: Loop, seen: Seen, output_filter: OutputFilter) -> float:
    """The mean for a user who keeps its expectations and one who learns, since a block seldom tells which it is."""
    noise, still = np.resize(loop.noise, (REHEARSED_BINS, len(loop.response))), [0.0] * len(loop.response)
    lag = kept_share(loop.lag_s, loop.bin_s)
    return fmean(
        loop.steering().rehearse(loop.response, lag, noise, output_filter.start(still, loop.bin_s), *seen.rules, learns)
        for learns in (False, True)
    )


def grid(loop: Loop, seen: Seen, knee: float = 0.0) -> Grid:
    gains = np.array([float(f"{speed / loop.speed:.3g}") for speed in SPEEDS])
    filters = [[OutputFilter(gain, each, knee * loop.speed) for each in SMOOTHINGS_S] for gain in gains.tolist()]
    rates = np.array([[bit_rate(loop, seen, each) for each in row] for row in filters])
    steady = ndimage.convolve1d(rates, [0.25, 0.5, 0.25], axis=0, mode="nearest")
    # Too fast a gain fails trials, where too slow a one only costs time.
    slowest = int((steady >= steady.max() * (1 - DOUBT / math.sqrt(len(seen.rules.targets)))).any(axis=1).argmax())
    return Grid(gains, rates, filters[slowest][int(steady[slowest].argmax())], float(steady.max()))


def best_filter(loop: Loop, seen: Seen) -> tuple[OutputFilter, str]:
    """With a note for the operator."""
    best = max((grid(loop, seen, knee) for knee in KNEES), key=lambda each: each.merit).best
    note = (
        f"fitted to a user with a delay of {1000 * loop.delay_s:.0f} ms: gain {best.gain * loop.speed:.2g} range/s, "
        f"smoothing {best.smoothing_s:g} s, {bit_rate(loop, seen, best):.2f} bit/s predicted"
    )
    return best, note

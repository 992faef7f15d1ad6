"""Chooses a gain and a smoothing for the fitted users, in a simulation of the block's own task."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spikeband.decoders.model import Forecast
from spikeband.decoders.output_filter import OutputFilter, kept_share
from spikeband.decoders.user_model import user
from spikeband.decoders.user_model.block import Performance, Seen
from spikeband.decoders.user_model.user import Loop

SPEEDS = (0.15, 0.2, 0.27, 0.35, 0.44, 0.54, 0.66, 0.8, 1.0, 1.25, 1.6, 2.0, 2.6)  # range per second, at a full push
SMOOTHINGS_S = (0.0, 0.05, 0.1, 0.17, 0.27, 0.42, 0.65)
KNEES = (0.0, 0.3, 0.6)  # as shares of a full push
REHEARSED_BINS = 10_000
DOUBT = 0.3  # over the root of the number of trials: the share of the best bit rate that a slower gain may cost
UNNOTICED_S = 0.05  # of delay, which stands for whatever else the model of the user lacks
# The most by which the speed may be multiplied or divided, if the model is not borne out at all and if it is in full.
SHORTEST_STEP, LONGEST_STEP = 1.5, 6.0
RATE_ERROR, ORBIT_ERROR = 0.35, 0.7  # as logarithms of ratios. Either takes the trust in the model down to 1/e
SMALL_RATE, SMALL_ORBIT_S = 0.3, 0.3  # added to both sides of those ratios, since small figures differ by chance
MOST_CORRECTION = 1.4


class Check(NamedTuple):
    """Whether a fitted user, given the block's own decoder, does as the real one did."""

    measured: Performance
    modelled: Performance
    speed: float  # of that decoder, at a full push

    @classmethod
    def of(cls, own: Loop, seen: Seen, output_filter: OutputFilter) -> "Check":
        """`own` and `output_filter` describe what drove the block."""
        return cls(seen.performance(), rehearsed(own, seen, output_filter), own.speed * output_filter.gain)

    @property
    def trust(self) -> float:
        """From 0 to 1."""
        rate = math.log((self.modelled.bit_rate + SMALL_RATE) / (self.measured.bit_rate + SMALL_RATE))
        orbit = math.log((self.modelled.orbiting_s + SMALL_ORBIT_S) / (self.measured.orbiting_s + SMALL_ORBIT_S))
        return math.exp(-((rate / RATE_ERROR) ** 2) - (orbit / ORBIT_ERROR) ** 2)

    def allows(self, speeds: np.ndarray) -> np.ndarray:
        """Which of them are near enough to the one that was tried. The nearest always is."""
        steps = np.abs(np.log(speeds / max(self.speed, SPEEDS[0])))
        longest = math.log(SHORTEST_STEP) + self.trust * math.log(LONGEST_STEP / SHORTEST_STEP)
        return steps <= max(longest, steps.min())


@dataclass(frozen=True)
class Grid:
    gains: np.ndarray
    bit_rates: np.ndarray  # (gains, smoothings), for the user who fits best
    best: OutputFilter  # for all of the users
    scale: float  # what the model's bit rates are multiplied by, to make up for its error on the block itself
    expected_bit_rate: float  # with the best, and so corrected


def rehearsed(loop: Loop, seen: Seen, output_filter: OutputFilter, learns: bool = False) -> Performance:
    fingers = len(loop.response)
    noise, lag = np.resize(loop.noise, (REHEARSED_BINS, fingers)), kept_share(loop.lag_s, loop.bin_s)
    started = output_filter.start([0.0] * fingers, loop.bin_s)
    return Performance(*loop.steering().rehearse(loop.response, lag, noise, started, *seen.rules, learns))


def bit_rate(loop: Loop, seen: Seen, output_filter: OutputFilter) -> float:
    """A user who predicts the cursor may learn how a new one answers. A block seldom tells, so that counts half."""
    may_learn = (False, True) if loop.expected_speed else (False,)
    return fmean(rehearsed(loop, seen, output_filter, learns).bit_rate for learns in may_learn)


def grid(loops: Sequence[Loop], seen: Seen, check: Check, knees: Sequence[float] = (0.0,)) -> Grid:
    """`loops` are the users who fit about equally well, the best first, each with the decoder in question."""
    first = loops[0]
    gains = np.array([float(f"{speed / first.speed:.3g}") for speed in SPEEDS])
    allowed = check.allows(np.array(SPEEDS))

    def rates(loop: Loop, knee: float, wanted: np.ndarray, smoothings_s: Sequence[float] = SMOOTHINGS_S) -> np.ndarray:
        found = np.zeros((len(gains), len(smoothings_s)))
        for row in np.flatnonzero(wanted):
            filters = (OutputFilter(gains[row], each, knee * first.speed) for each in smoothings_s)
            found[row] = [bit_rate(loop, seen, each) for each in filters]
        return found

    knee = knees[0]
    if len(knees) > 1:
        knee = max(knees, key=lambda each: _steady(rates(first, each, allowed, SMOOTHINGS_S[:5:2])).max())
    own = rates(first, knee, np.ones(len(gains), bool))
    allowed &= own.max(axis=1) >= own[allowed].max() / 2  # the others need not try what is hopeless for this one
    near = ndimage.binary_dilation(allowed)
    others = [*loops[1:], dataclasses.replace(first, unnoticed_s=UNNOTICED_S)]
    steady = np.array([_steady(each) for each in (own, *(rates(loop, knee, near) for loop in others))])
    steady[:, ~allowed] = 0
    # Each user's share of the best that it could have. The worst of them counts as much as all together.
    shares = steady / np.maximum(steady.max(axis=(1, 2), keepdims=True), 1e-9)
    merit = (shares.mean(axis=0) + shares.min(axis=0)) / 2
    # Too fast a gain fails trials, where too slow a one only costs time.
    is_good = (merit >= merit.max() * (1 - DOUBT / math.sqrt(len(seen.rules.targets)))).any(axis=1)
    row = int((is_good & allowed).argmax())
    column = int(merit[row].argmax())
    best = OutputFilter(float(gains[row]), SMOOTHINGS_S[column], knee * first.speed)
    expected = fmean(bit_rate(loop, seen, best) for loop in loops)
    scale = _correction(check, expected)
    return Grid(gains, own, best, scale, scale * expected)


def _steady(rates: np.ndarray) -> np.ndarray:
    """Each gain's, averaged with its neighbours'."""
    return ndimage.convolve1d(rates, [0.25, 0.5, 0.25], axis=0, mode="nearest")


def _correction(check: Check, expected: float) -> float:
    """Where most trials failed, the ratio of two small numbers says little about a better gain."""
    modelled = max(check.modelled.bit_rate, 1e-9)
    ratio = float(np.clip(check.measured.bit_rate / modelled, 1 / MOST_CORRECTION, MOST_CORRECTION))
    return ratio ** min(1.0, modelled / max(expected, 1e-9)) ** 2


def best_filter(users: Sequence[Loop], seen: Seen, output: np.ndarray) -> tuple[OutputFilter, Forecast, str]:
    """For a new decoder that would have given `output` in this block. With a note for the operator."""
    loops = [user.with_decoder(each, seen, output) for each in users]
    check = Check.of(user.with_decoder(users[0], seen, seen.velocity), seen, OutputFilter())
    found, first = grid(loops, seen, check, KNEES), loops[0]
    note = (
        f"fitted to a user with a delay of {1000 * first.delay_s:.0f} ms: "
        f"gain {found.best.gain * first.speed:.2g} range/s, smoothing {found.best.smoothing_s:g} s, "
        f"{found.expected_bit_rate:.2f} bit/s predicted. For the block itself the model gives "
        f"{check.modelled.bit_rate:.2f}, where {check.measured.bit_rate:.2f} was measured"
    )
    return found.best, Forecast(found.expected_bit_rate, check.measured.bit_rate, len(seen.rules.targets)), note

"""Which samples belong to which bin, in exact arithmetic so that fractional rates never drift."""

import math
from fractions import Fraction

from spikeband.errors import SpikebandError


def exact(value: float) -> Fraction:
    """The number that was meant: 1/20 for 0.05, and 100/3 for 1 / 0.03."""
    simple = Fraction(value).limit_denominator(10_000)
    return simple if math.isclose(simple, value, rel_tol=1e-15) else Fraction(repr(float(value)))


class BinClock:
    """Bin k holds the samples from ceil(k · bin_s · rate_hz) up to the same for k + 1.

    A filter that looks ahead needs `delay` more samples for each, so the edges then lie that much later.
    """

    def __init__(self, bin_s: float, rate_hz: float, delay: int = 0) -> None:
        self._delay = delay
        length = exact(bin_s) * exact(rate_hz)
        if math.isclose(length, round(length), rel_tol=1e-15):  # as when rate_hz is 1 / bin_s
            length = Fraction(round(length))
        self._samples, self._bins = length.as_integer_ratio()
        self.samples_per_bin = self._samples / self._bins

    def start(self, bin: int) -> int:
        return -(-bin * self._samples // self._bins) + self._delay

    def bin_of(self, sample: int) -> int:
        return (sample - self._delay) * self._bins // self._samples


def filled_clock(bin_s: float, rate_hz: float, keep_every: int = 1, delay: int = 0) -> BinClock:
    """A clock whose every bin gets at least one kept sample."""
    clock = BinClock(bin_s, rate_hz, delay)
    if clock.samples_per_bin < keep_every:
        raise SpikebandError(
            f"bin_s = {bin_s:.12g} is shorter than the {keep_every / rate_hz:.12g} s between the stream's samples"
        )
    return clock

"""The steady-state Kalman filter in 16-bit words. `kalman_filter.v` and `filter.c` do the same, bit for bit.

In each bin, with the operands [inputs, state, position]:

    inputs   = features - mean, or 0 where that is beyond the limit
    state    = (offset + coefficients · operands) >> shift
    position = the first half of the state; or, if the filter integrates, the last position plus that half

The second half of the state is the velocity. Positions count from the rest position, so all of it starts as zeros.
"""

from dataclasses import dataclass
from operator import add, mul
from typing import NamedTuple

import numpy as np

LARGEST = 2**15 - 1  # a word saturates at this size, in either direction
MISSING = -(2**15)  # the one word that is left over stands for a feature that has no value
FACTOR_BITS = 14  # the bits of the knee's factor after the point


class Decoded(NamedTuple):
    position: np.ndarray  # (bins, fingers), in words
    overflows: int  # how many values were saturated


@dataclass(frozen=True)
class IntegerFilter:
    mean: np.ndarray  # by feature
    limit: np.ndarray  # by feature: the furthest that it may lie from its mean. 0 if it is not read
    lag_bins: int
    history_bins: int
    coefficients: np.ndarray  # (2 · fingers, operands)
    offset: np.ndarray  # (2 · fingers,), in 32 bits. It includes the half that makes the shift round
    shift: int
    integrates: bool
    movement_shift: int  # from a step of the movement to a step of the position
    knee_squared: int  # movement much slower than the knee is damped. 0 for none
    low: np.ndarray  # this and the next: the position's bounds, by finger
    high: np.ndarray
    # What the words mean. The circuit itself needs none of these.
    feature_step: np.ndarray  # feature = word · step
    position_step: np.ndarray  # position = rest + word · step
    rest_position: np.ndarray

    @property
    def features(self) -> int:
        return len(self.mean)

    @property
    def fingers(self) -> int:
        return len(self.low)

    @property
    def tolerated(self) -> int:
        """With more unusable features than this in a bin, the fingers keep still."""
        return int(np.count_nonzero(self.limit)) // 2

    def words(self, features: np.ndarray, faults: np.ndarray | None = None) -> np.ndarray:
        """(bins, features) in their own units, as the filter takes them."""
        is_missing = ~np.isfinite(features)
        if faults is not None:
            is_missing |= faults != 0
        steps = np.where(is_missing, 0, features) / self.feature_step
        return np.where(is_missing, MISSING, saturated(np.rint(steps))).astype(np.int64)

    def position(self, words: np.ndarray) -> np.ndarray:
        """The decoded words in the decoder's own units."""
        return self.rest_position + words * self.position_step

    def run(self, words: np.ndarray) -> Decoded:
        """Decode (bins, features) from rest."""
        centred = words - self.mean
        is_usable = np.abs(centred) <= self.limit
        is_held = np.count_nonzero(~is_usable & (self.limit > 0), axis=1) > self.tolerated
        # The accumulator is too wide to overflow, so the inputs' share of every bin can be summed first.
        sums = self.offset + self._weighted(centred * is_usable)
        feedback = self.coefficients[:, -3 * self.fingers :].tolist()
        bounds = list(zip(self.low.tolist(), self.high.tolist(), strict=True))

        state, position, carried = [0] * 2 * self.fingers, [0] * self.fingers, [0] * self.fingers
        positions, overflows = [], 0
        for own_sums, holds in zip(sums.tolist(), is_held.tolist(), strict=True):
            if not holds:
                operands = state + position
                rows = zip(own_sums, feedback, strict=True)
                exact = [(start + sum(map(mul, row, operands))) >> self.shift for start, row in rows]
                state = [min(max(each, -LARGEST), LARGEST) for each in exact]
                wanted = state[: self.fingers]
                if self.integrates:
                    counts, carried = self._counts(wanted, carried)
                    wanted = list(map(add, position, counts))
                position = [min(max(each, low), high) for each, (low, high) in zip(wanted, bounds, strict=True)]
                overflows += sum(abs(each) > LARGEST for each in exact)
                overflows += sum(abs(each) > LARGEST == abs(kept) for each, kept in zip(wanted, position, strict=True))
            positions.append(position)
        return Decoded(np.array(positions, np.int64).reshape(-1, self.fingers), overflows)

    def _weighted(self, inputs: np.ndarray) -> np.ndarray:
        """Each row's sum over the inputs of the bins that it reads: (bins, 2 · fingers)."""
        sums = np.zeros((len(inputs), len(self.coefficients)), np.int64)
        for age in range(self.history_bins + 1):
            weights = self.coefficients[:, age * self.features : (age + 1) * self.features]
            later = sums[self.lag_bins + age :]
            later += inputs[: len(later)] @ weights.T
        return sums

    def _counts(self, movement: list[int], carried: list[int]) -> tuple[list[int], list[int]]:
        """The movement in whole counts of the position, and the fraction that is carried over to the next bin."""
        factor = 1 << FACTOR_BITS
        if self.knee_squared:
            squared = sum(each * each for each in movement)
            factor = (squared << FACTOR_BITS) // (squared + self.knee_squared)
        count = 1 << (FACTOR_BITS + self.movement_shift)
        sums = [old + factor * each for old, each in zip(carried, movement, strict=True)]
        return [each // count for each in sums], [each % count for each in sums]


def saturated(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -LARGEST, LARGEST)

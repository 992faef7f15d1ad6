"""A closed-loop block as the user saw it, and the rules of its task as far as its targets show them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

FEWEST_TRIALS, FEWEST_BINS = 8, 300
USUAL_HOLD_S, USUAL_TIMEOUT_S = 0.5, 10.0


class Rules(NamedTuple):
    targets: np.ndarray  # (trials, fingers)
    radius: float
    hold: int  # in bins, like the next
    timeout: int


@dataclass(frozen=True)
class Seen:
    """The bins that had a target, end to end. Each array is (bins, fingers)."""

    position: np.ndarray  # at the end of the bin
    velocity: np.ndarray  # per second
    target: np.ndarray
    radius: float
    bin_s: float

    @property
    def before(self) -> np.ndarray:
        """The position on show during each bin."""
        return np.vstack([self.position[:1], self.position[:-1]])

    @property
    def is_enough(self) -> bool:
        """Whether a user can be fitted to it. A target that moves in every bin makes no trials."""
        lengths = self._trials[1]
        return len(self.target) >= FEWEST_BINS and len(lengths) >= FEWEST_TRIALS and bool(np.median(lengths) > 3)

    @cached_property
    def _trials(self) -> np.ndarray:
        """For each whole trial: its first bin, its length, and for how many bins it had been inside at its end."""
        starts = np.flatnonzero(np.diff(self.target, axis=0).any(axis=1)) + 1
        bins = np.arange(len(self.target))
        is_inside = (np.abs(self.position - self.target) <= self.radius + 1e-9).all(axis=1)
        inside_for, lengths = bins - np.maximum.accumulate(np.where(is_inside, -1, bins)), np.diff(starts)
        return np.array([starts[:-1], lengths, np.minimum(inside_for[starts[1:] - 1], lengths)])

    @cached_property
    def rules(self) -> Rules:
        """A task need not send its trials, so the hold and the time-out are read from when its targets changed."""
        starts, lengths, inside_for = self._trials
        held = inside_for[inside_for > 0]
        hold = int(np.bincount(held).argmax()) - 1 if len(held) >= 3 else round(USUAL_HOLD_S / self.bin_s)
        failed = lengths[inside_for <= hold // 2]
        values, counts = np.unique(failed, return_counts=True)
        is_shown = counts.max(initial=0) >= 2
        timeout = values[counts.argmax()] if is_shown else max(lengths.max(initial=0), USUAL_TIMEOUT_S / self.bin_s)
        return Rules(self.target[starts], self.radius, hold, int(timeout))

    def bit_rates(self) -> list[float]:
        """Each trial's, with 0 for a failure, as the task scores them."""
        rates = []
        for start, length, inside_for in self._trials.T.tolist():
            way = self.target[start] - self.position[start - 1]
            if np.abs(way).max() > self.radius:
                bits = math.log2(1 + (math.hypot(*way) - self.radius) / (2 * self.radius))
                is_held = inside_for >= max(1, self.rules.hold)
                # After a time-out the same target may come again, which looks like one long trial.
                failures = (length - 1) // self.rules.timeout
                acquired = max(1, length - failures * self.rules.timeout - inside_for + 1)
                rates += [0.0] * failures + [bits / (acquired * self.bin_s) if is_held else 0.0]
        return rates

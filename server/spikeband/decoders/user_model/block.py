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


class Performance(NamedTuple):
    """Means over trials, of which the last three cover the successes alone."""

    bit_rate: float
    success_rate: float
    time_to_target_s: float
    orbiting_s: float
    path_efficiency: float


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

    def performance(self) -> Performance:
        """As the task would score it."""
        trials = self.scored_trials()
        successes = np.array([each for each in trials if each.success_rate]).reshape(-1, len(Performance._fields))
        if not len(successes):
            return Performance(0.0, 0.0, 0.0, 0.0, 0.0)
        share, (bit_rate, _, *others) = len(successes) / len(trials), successes.mean(axis=0).tolist()
        return Performance(share * bit_rate, share, *others)

    def scored_trials(self) -> list[Performance]:
        """Those that began outside their targets."""
        found = []
        for first, length, _ in self._trials.T.tolist():
            # After a time-out the same target may come again, which looks like one long trial.
            for start in range(first, first + length, self.rules.timeout):
                path = self.position[start - 1 : min(start + self.rules.timeout, first + length)]
                if np.abs(self.target[start] - path[0]).max() > self.radius:
                    found.append(self._scored(path, self.target[start]))
        return found

    def _scored(self, path: np.ndarray, target: np.ndarray) -> Performance:
        is_inside = (np.abs(path - target) <= self.radius + 1e-9).all(axis=1)
        entry = int(np.flatnonzero(~is_inside)[-1]) + 1 if not is_inside.all() else 1
        if len(path) - entry < max(1, self.rules.hold):
            return Performance(0.0, 0.0, 0.0, 0.0, 0.0)
        bits = math.log2(1 + (math.dist(path[0], target) - self.radius) / (2 * self.radius))
        touch_s, entry_s = int(is_inside.argmax()) * self.bin_s, entry * self.bin_s
        efficiency = math.dist(path[0], path[-1]) / np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        return Performance(bits / entry_s, 1.0, touch_s, entry_s - touch_s, float(efficiency))

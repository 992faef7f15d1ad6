"""Notices when a new decoder's trials are clearly worse than those of the decoder before it."""

from collections import deque
from statistics import fmean
from typing import NamedTuple

import numpy as np

from spikeband.engine.update import ASSIST, HAND
from spikeband.protocol.messages import Trial

FEWEST_TRIALS, KEPT_TRIALS = 8, 60
CLEARLY = 0.85  # of the earlier bit rate
STANDARD_ERRORS = 2.7  # high, because the question is asked again after every trial


class BadSwap(NamedTuple):
    new: str
    old: str
    new_bit_rate: float
    old_bit_rate: float

    def __str__(self) -> str:
        return f"decoder {self.new} gives {self.new_bit_rate:.2f} bit/s, where {self.old} gave {self.old_bit_rate:.2f}"


class SwapWatch:
    """The server and an unattended task each keep one, and so come to the same verdict at the same trial."""

    def __init__(self) -> None:
        self.verdict: BadSwap | None = None
        self._runs: deque[tuple[str, tuple[float, float], deque[float]]] = deque(maxlen=2)

    def add(self, trial: Trial) -> None:
        if trial.bit_rate is None or trial.open_loop or trial.source in (HAND, ASSIST):
            return
        source, rules = trial.source, (trial.radius, trial.hold_s)
        if self._runs and source.startswith("recalibrated"):  # the same decoder, kept up
            source = self._runs[-1][0]
        if not self._runs or (source, rules) != self._runs[-1][:2]:
            if self._runs and len(self._runs[-1][2]) < FEWEST_TRIALS:
                self._runs.pop()
            self._runs.append((source, rules, deque(maxlen=KEPT_TRIALS)))
        self._runs[-1][2].append(trial.bit_rate)
        (old, old_rules, before), (_, _, after) = self._runs[0], self._runs[-1]
        self.verdict = None
        if old != source and old_rules == rules and len(after) >= FEWEST_TRIALS:
            error = (np.var(after, ddof=1) / len(after) + CLEARLY**2 * np.var(before, ddof=1) / len(before)) ** 0.5
            if fmean(after) + STANDARD_ERRORS * error < CLEARLY * fmean(before):
                self.verdict = BadSwap(source, old, fmean(after), fmean(before))

"""Notices when a new decoder's trials are clearly worse than those of the decoder before it."""

from collections import deque
from statistics import fmean
from typing import NamedTuple

import numpy as np

from spikeband.engine.update import ASSIST, HAND
from spikeband.protocol.messages import Trial
from spikeband.settings.server import PERTURBATIONS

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


class _Run(NamedTuple):
    """Trials in a row with one decoder, or its adapted copies, and one kind of target."""

    lineage: str
    rules: tuple[float, float]
    bit_rates: deque[float]


class SwapWatch:
    """The server and an unattended task each keep one, and so come to the same verdict at the same trial."""

    def __init__(self) -> None:
        self.verdict: BadSwap | None = None
        self._runs: deque[_Run] = deque(maxlen=2)
        self._latest: dict[str, str] = {}  # each lineage's copy that drove last

    def add(self, trial: Trial, lineage: str) -> None:
        if trial.bit_rate is None or trial.open_loop or trial.source in (HAND, ASSIST):
            return
        if trial.condition is not None or trial.is_search or any(trial.settings.get(key) for key in PERTURBATIONS):
            return  # an experiment means its differences
        self._latest[lineage] = trial.source
        rules = trial.radius, trial.hold_s
        if not self._runs or (lineage, rules) != self._runs[-1][:2]:
            if self._runs and len(self._runs[-1].bit_rates) < FEWEST_TRIALS:
                self._runs.pop()
            self._runs.append(_Run(lineage, rules, deque(maxlen=KEPT_TRIALS)))
        old, new = self._runs[0], self._runs[-1]
        new.bit_rates.append(trial.bit_rate)
        self.verdict = None
        if old.lineage != lineage and old.rules == rules and _is_clearly_worse(new.bit_rates, old.bit_rates):
            self.verdict = BadSwap(lineage, self._latest[old.lineage], fmean(new.bit_rates), fmean(old.bit_rates))


def _is_clearly_worse(after: deque[float], before: deque[float]) -> bool:
    if len(after) < FEWEST_TRIALS:
        return False
    error = (np.var(after, ddof=1) / len(after) + CLEARLY**2 * np.var(before, ddof=1) / len(before)) ** 0.5
    return bool(fmean(after) + STANDARD_ERRORS * error < CLEARLY * fmean(before))

"""Keeps both decoders calibrated from the user's own clicks. docs/pointing.md explains its rules."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.engine import changes
from spikeband.engine.changes import Change
from spikeband.engine.free_use import refit
from spikeband.engine.free_use.approaches import Approach, Approaches
from spikeband.engine.update import Update

NEW_APPROACHES = 10  # for each refit
FEWEST_APPROACHES, MOST_APPROACHES = refit.TESTED + 20, refit.TESTED + 130
MOST_VALUES = 20_000_000
RUN, RUN_S = 5, 60.0  # clicks count only in runs of so many within so long, which false ones do not make
PROVING_APPROACHES = 5
STUCK_WINDOWS = 4  # of activity without a click, after which decoders that are not yet proven are given up
_NOTHING = np.empty(0)


class FreeUseScheduler:
    """For one choice of the operator's. `movement` is None unless that is a decoder which it can refit."""

    def __init__(self, movement: Decoder | None, click: Decoder | None, bin_s: float) -> None:
        self._originals = self._proven = movement, click
        self._cutter = Approaches(bin_s)
        self._times: deque[float] = deque(maxlen=RUN)  # of the last approaches
        self._waiting: deque[Approach] = deque(maxlen=RUN)  # those that may yet be part of a run
        self._approaches: deque[Approach] = deque(maxlen=MOST_APPROACHES)
        self._new = 0  # approaches since the last refit
        self._in_use, self._served = self._originals, 0  # and for how many approaches

    def add(self, update: Update, inputs: np.ndarray | None, click_inputs: np.ndarray | None) -> None:
        """A bin, with the z-scores that each decoder read."""
        movement, click = self._originals
        if (movement and inputs is None) or (click and click_inputs is None):
            self._cutter.clear()
            return
        if inputs is None or movement is None:
            inputs = _NOTHING
        if approach := self._cutter.add(update, inputs, _NOTHING if click_inputs is None else click_inputs):
            self._take(approach)

    def _take(self, approach: Approach) -> None:
        self._served += 1
        if self._served == PROVING_APPROACHES:
            self._proven = self._in_use
        self._times.append(approach.t)
        self._waiting.append(approach)
        if len(self._times) == RUN and 0 < approach.t - self._times[0] <= RUN_S:
            self._approaches += self._waiting
            self._new += len(self._waiting)
            self._waiting.clear()
        while len(self._approaches) > FEWEST_APPROACHES and self._values() > MOST_VALUES:
            self._approaches.popleft()

    def _values(self) -> int:
        return sum(each.inputs.size + each.click_inputs.size for each in self._approaches)

    def due(
        self,
        in_use: tuple[Decoder | None, Decoder | None],
        left_out: tuple[int, ...],
        idle_windows: int,
    ) -> Callable[[], list[Change]] | None:
        """Slow work that may give better decoders than the movement and click decoders `in_use`."""
        if in_use != self._in_use:
            self._in_use, self._served = in_use, 0
            if not any(each and each.is_recalibrated for each in in_use):  # the operator has had them scaled
                self._proven = in_use
        if idle_windows >= STUCK_WINDOWS and in_use != self._proven:
            self._approaches.clear()
            proven = self._proven
            return lambda: _changes(*(old if old is not new else None for old, new in zip(proven, in_use, strict=True)))
        if self._new < NEW_APPROACHES or len(self._approaches) < FEWEST_APPROACHES:
            return None
        self._new, approaches = 0, list(self._approaches)
        (first_movement, first_click), (movement, click) = self._originals, in_use

        def refitted() -> list[Change]:
            better_movement = better_click = None
            with suppress(ValueError):  # a covariance is singular
                if first_movement and movement:
                    better_movement = refit.movement(approaches, first_movement, movement, left_out)
                if first_click and click:
                    better_click = refit.click(approaches, first_click, click, left_out)
            return _changes(better_movement, better_click)

        return refitted


def _changes(*decoders: Decoder | None) -> list[Change]:
    return [changes.Adapt(each) for each in decoders if each]

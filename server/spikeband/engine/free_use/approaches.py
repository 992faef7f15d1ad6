"""Retrospective target inference: the place of a click was the target of the seconds before it."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from spikeband.engine.update import Update
from spikeband.protocol.quality import Flag

BEFORE_S = 5.0  # of a click, at most
AFTER_S = 0.3  # of its release, which has the burst in it
LONGEST_PRESS_S = 5.0
SHORTEST_REACH = 0.1  # in ranges. A click without one, such as a false one at rest, says nothing of a target
HARMLESS = (Flag.MISFIT, Flag.OUT_OF_RANGE)  # a bin with any other flag is not learnt from


class Approach(NamedTuple):
    """The bins from the last click to just after this one. Each array has a row a bin."""

    inputs: np.ndarray  # of the movement decoder, if it is one of ours
    click_inputs: np.ndarray  # of the click decoder, if there is one
    position: np.ndarray  # at the end of the bin
    velocity: np.ndarray
    pressed: np.ndarray
    t: float  # of its end

    @property
    def click(self) -> int:
        """Its row."""
        return int(self.pressed.argmax())

    @property
    def distances(self) -> np.ndarray:
        """From the place of the click."""
        return np.linalg.norm(self.position - self.position[self.click], axis=1)


class Approaches:
    """Cuts the loop's bins into approaches."""

    def __init__(self, bin_s: float) -> None:
        self._before, self._after = math.ceil(BEFORE_S / bin_s), math.ceil(AFTER_S / bin_s)
        self._longest = self._before + math.ceil(LONGEST_PRESS_S / bin_s)
        self._bins: deque[tuple[np.ndarray, np.ndarray, list[float], list[float], bool]] = deque()
        self._last_bin = -1
        self._released: int | None = None  # for how many bins, once this approach has had its click

    def clear(self) -> None:
        self._bins.clear()
        self._released = None

    def add(self, update: Update, inputs: np.ndarray, click_inputs: np.ndarray) -> Approach | None:
        """The approach that ends with this bin, if one does."""
        follows, self._last_bin = update.bin == self._last_bin + 1, update.bin
        is_sound = follows and not update.quality.without(HARMLESS).flags
        is_cut_press = update.pressed and not update.click and self._released is None
        if not (is_sound and update.position and update.velocity) or is_cut_press or len(self._bins) > self._longest:
            self.clear()
            return None
        if update.click and self._released is not None:  # the second of a double click
            return self._ended(update.t)
        row = inputs.astype(np.float32), click_inputs.astype(np.float32), update.position, update.velocity
        self._bins.append((*row, update.pressed))
        if update.pressed:
            self._released = 0
        elif self._released is not None:
            self._released += 1
        elif len(self._bins) > self._before:
            self._bins.popleft()
        return self._ended(update.t) if self._released == self._after else None

    def _ended(self, t: float) -> Approach | None:
        inputs, click_inputs, position, velocity, pressed = map(np.array, zip(*self._bins, strict=True))
        approach = Approach(inputs, click_inputs, position, velocity, pressed, t)
        self.clear()
        return approach if approach.distances[: approach.click + 1].max() >= SHORTEST_REACH else None

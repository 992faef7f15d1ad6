"""The subject's click: when it attempts a grasp, and the activity that goes with that (Dekleva et al. 2021)."""

import math
from enum import Enum, auto

import numpy as np

SIZES = np.array([1.0, 0.4, 0.7])  # of the onset's burst, the lasting part and the release's burst, over a full push
SHARED = 0.3  # the correlation between the patterns of those three
PEAK_S, RISE_S = 0.08, 0.1  # of a burst, and of the lasting part
FADE_S, FADES_TO = 2.0, 0.6  # the lasting part weakens while a grasp is kept up
STRENGTH_SD = 0.25  # of the logarithm, from one grasp to the next
DECISION_S, DECISION_SD = 0.1, 0.5  # the median time to decide, beyond seeing; and the SD of its logarithm
SHORTEST_S, PATIENCE_S, RECOVERY_S = 0.2, 0.8, 0.4  # of a click: at least, at most, and until the next


class Wish(Enum):
    NONE = auto()
    HOLD = auto()  # for as long as it is asked to
    CLICK = auto()


class Grasp:
    def __init__(self, bin_s: float, rng: np.random.Generator) -> None:
        self.is_closed = False
        self._bin_s, self._rng = bin_s, rng
        self._is_click = False
        self._closed_s = self._opened_s = math.inf  # how long ago
        self._deciding_s: float | None = None  # that is left
        self._strength = self._lasting = 0.0

    @property
    def has_begun(self) -> bool:
        """Whether it has ever thought of a grasp."""
        return self._deciding_s is not None or self._closed_s < math.inf

    def step(self, wish: Wish, sees_press: bool) -> np.ndarray:
        """How much there is of each of the three parts in this bin."""
        if self.is_closed == self._wants(wish, sees_press):
            self._deciding_s = None
        else:
            self._decide(wish)
        self._closed_s += self._bin_s
        self._opened_s += self._bin_s
        level = self.is_closed * (FADES_TO + (1 - FADES_TO) * math.exp(-self._closed_s / FADE_S))
        self._lasting = level + math.exp(-self._bin_s / RISE_S) * (self._lasting - level)
        bursts = [_burst(each - self._bin_s / 2) for each in (self._closed_s, self._opened_s)]
        return self._strength * SIZES * [bursts[0], self._lasting, bursts[1]]

    def _wants(self, wish: Wish, sees_press: bool) -> bool:
        """A click is kept up until it is seen to have worked, or is given up."""
        if self.is_closed and self._is_click:
            has_worked = sees_press or self._deciding_s is not None
            return self._closed_s < SHORTEST_S or (self._closed_s < PATIENCE_S and not has_worked)
        if wish == Wish.CLICK:
            return self._opened_s >= RECOVERY_S
        return wish == Wish.HOLD

    def _decide(self, wish: Wish) -> None:
        if self._deciding_s is None:
            self._deciding_s = DECISION_S * self._rng.lognormal(0, DECISION_SD)
        self._deciding_s -= self._bin_s
        if self._deciding_s > 0:
            return
        self.is_closed, self._deciding_s = not self.is_closed, None
        if self.is_closed:
            self._closed_s, self._is_click = 0.0, wish == Wish.CLICK
            self._strength = self._rng.lognormal(0, STRENGTH_SD)
        else:
            self._opened_s = 0.0


def _burst(t: float) -> float:
    return 0.0 if t > 20 * PEAK_S else t / PEAK_S * math.exp(1 - t / PEAK_S)


class GraspTuning:
    """The answer of each unit, or each channel of a copied array, as a multiple of its answer to a full push."""

    def __init__(self, count: int, strength: float, rng: np.random.Generator) -> None:
        shared, own = rng.standard_normal((2, count, 1)), rng.standard_normal((2, count, len(SIZES)))
        self._first, self._other = strength * (math.sqrt(SHARED) * shared + math.sqrt(1 - SHARED) * own)

    def answer(self, parts: np.ndarray, angle: np.ndarray) -> np.ndarray:
        """`angle` is by how much each one's tuning has turned."""
        return np.cos(angle) * (self._first @ parts) + np.sin(angle) * (self._other @ parts)

"""The subject's intention: a feedback controller with a delay and a forward model (Willett et al. 2017)."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

# The push toward the target at each distance from it, as fitted to a participant by Willett et al.
DISTANCES = (0, 1 / 12, 1 / 6, 1 / 3, 1 / 2, 5 / 6)
PUSHES = (0, 0.40, 0.68, 0.80, 0.91, 1)
TOP_SPEED = 1.5  # range per second at a full push
HAND_LAG_S = 0.1
MOTOR_NOISE = 0.1  # of the push, per 50 ms


class View(NamedTuple):
    """What was on the screen after one bin."""

    position: list[float]
    velocity: list[float]
    target: list[float] | None = None
    cue: str | None = None
    is_exploring: bool = False

    def under(self, report: dict[str, Any]) -> "View":
        """The same with what the task put on the screen."""
        is_exploring = report["state"] == "reach" and not report["target"]
        return self._replace(target=report["target"], cue=report["cue"], is_exploring=is_exploring)


class User:
    """It expects the screen to answer like its own hand, and knows nothing about any decoder."""

    def __init__(self, fingers: int, bin_s: float, delay_s: float, rng: np.random.Generator) -> None:
        self.delay_bins = round(delay_s / bin_s)
        self.hand = np.full(fingers, 0.5)
        self.believed = self.hand.copy()  # where it thinks the displayed fingers are by now
        self._hand_velocity = np.zeros(fingers)
        self._unseen: deque[np.ndarray] = deque(maxlen=self.delay_bins)  # pushes whose effect it has not seen
        self._bin_s, self._rng = bin_s, rng
        self._inertia = math.exp(-bin_s / HAND_LAG_S)

    def step(self, view: View | None, lent: list[float] | None = None) -> np.ndarray:
        """This bin's push, from the view of `delay_bins` before the last bin, unless a person has `lent` one."""
        push = np.zeros(len(self.hand))
        if view and len(view.position) == len(self.hand):
            position, velocity = np.array(view.position), np.array(view.velocity)
            for earlier in self._unseen:
                position, velocity = self._moved(position, velocity, earlier)
            self.believed = position
            if view.target and len(view.target) == len(position) and (distance := math.dist(view.target, position)):
                push = np.interp(distance, DISTANCES, PUSHES) * (view.target - position) / distance
        if lent:
            push = np.array((lent + [0.0] * len(push))[: len(push)])
        self._unseen.append(push)
        noise = MOTOR_NOISE * math.sqrt(0.05 / self._bin_s) * math.hypot(*push) * self._rng.standard_normal(len(push))
        self.hand, self._hand_velocity = self._moved(self.hand, self._hand_velocity, push + noise)
        return push

    def _moved(self, position: np.ndarray, velocity: np.ndarray, push: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        velocity = self._inertia * velocity + (1 - self._inertia) * TOP_SPEED * push
        return np.minimum(np.maximum(position + velocity * self._bin_s, 0), 1), velocity

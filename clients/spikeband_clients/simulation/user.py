"""The subject's intention: a feedback controller with a delay and a forward model (Willett et al. 2017)."""

import itertools
import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from spikeband_clients.simulation.grasp import Grasp, Wish
from spikeband_clients.simulation.habits import Habits
from spikeband_clients.simulation.settings import SubjectSettings

# The push toward the target at each distance from it, as fitted to a participant by Willett et al.
DISTANCES = (0, 1 / 12, 1 / 6, 1 / 3, 1 / 2, 5 / 6)
PUSHES = (0, 0.40, 0.68, 0.80, 0.91, 1)
TOP_SPEED = 1.5  # range per second at a full push
HAND_LAG_S = 0.1
LEARNING_S = 30.0
SETTLED_S = 0.3  # it clicks once it believes that the cursor will stay in the target for this long
MOTOR_NOISE = 0.1  # of the push, per 50 ms


class View(NamedTuple):
    """What was on the screen after one bin."""

    position: list[float]
    velocity: list[float]
    target: list[float] | None = None
    cue: str | None = None
    is_exploring: bool = False
    is_pressed: bool = False
    has_clicked: bool = False
    has_task: bool = False  # the rest is the task's
    radius: float = 0.0
    press: bool = False
    selects: bool = False

    def under(self, report: dict[str, Any]) -> "View":
        """The same with what the task put on the screen."""
        is_exploring = report["state"] == "reach" and not report["target"]
        shown = {key: report[key] for key in ("target", "cue", "radius", "press", "selects") if key in report}
        return self._replace(is_exploring=is_exploring, has_task=report["state"] not in ("idle", "done"), **shown)


class Expectation:
    """How a user expects the screen to answer: velocity = inertia · the last velocity + drive · push.

    At first that is like its own hand. One who learns fits both numbers to what it has lately seen.
    """

    def __init__(self, bin_s: float) -> None:
        self.inertia = math.exp(-bin_s / HAND_LAG_S)
        self.drive = (1 - self.inertia) * TOP_SPEED
        self._bin_s, self._keep = bin_s, math.exp(-bin_s / LEARNING_S)
        self._squares = np.eye(2)
        self._products = np.array([self.inertia, self.drive])

    def moved(self, position: np.ndarray, velocity: np.ndarray, push: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        velocity = self.inertia * velocity + self.drive * push
        return np.minimum(np.maximum(position + velocity * self._bin_s, 0), 1), velocity

    def learn(self, before: list[float], push: np.ndarray, after: list[float]) -> None:
        causes = np.array([before, push])
        self._squares = self._keep * self._squares + causes @ causes.T
        self._products = self._keep * self._products + causes @ after
        (a, b, _, d), (x, y) = self._squares.ravel().tolist(), self._products.tolist()
        if (determinant := a * d - b * b) > 1e-9:
            self.inertia = min(max((d * x - b * y) / determinant, 0.0), 0.98)
            self.drive = max((a * y - b * x) / determinant, 0.0)


class User:
    """It knows nothing about any decoder but what it sees on the screen."""

    def __init__(self, settings: SubjectSettings, bin_s: float, rng: np.random.Generator) -> None:
        self._cursor_bins = self._target_bins = round(settings.visual_delay_s / bin_s)
        if settings.target_delay_s is not None:
            self._target_bins = round(settings.target_delay_s / bin_s)
        self.delay_bins = min(self._cursor_bins, self._target_bins)  # of the newest view that it needs
        self._views: deque[View | None] = deque(maxlen=abs(self._cursor_bins - self._target_bins) + 1)
        self._habits = Habits(settings, bin_s, rng.spawn(1)[0])
        self.grasp = Grasp(bin_s, rng.spawn(1)[0])
        self.grasping = np.zeros(3)  # the parts of its activity in the last bin
        self.hand = np.full(settings.fingers, 0.5)
        self.believed = self.hand.copy()  # where it thinks the displayed fingers are by now
        self._believed_velocity, self.hand_velocity = np.zeros((2, settings.fingers))
        self._pushes: deque[np.ndarray] = deque(maxlen=self._cursor_bins + 1)  # it has seen the first one's effect
        self._hand, self._screen = Expectation(bin_s), Expectation(bin_s)
        self._seen_velocity: list[float] = []
        self._settings, self._bin_s, self._rng = settings, bin_s, rng

    def step(self, view: View | None, lent: list[float] | None = None) -> np.ndarray:
        """This bin's push, from the view of `delay_bins` before the last bin, unless a person has `lent` one."""
        view, push, wish = self._seen(view), np.zeros(len(self.hand)), Wish.NONE
        if view and len(view.position) == len(self.hand):
            push, wish = self._habits.decided(self._wanted(view), view.target), self._wish(view)
        if wish != Wish.NONE or self.grasp.has_begun:
            self.grasping = self.grasp.step(wish, bool(view and view.is_pressed))
        if lent:
            push = np.array((lent + [0.0] * len(push))[: len(push)])
        self._pushes.append(push)
        push = self._habits.carried_out(push)
        noise = MOTOR_NOISE * math.sqrt(0.05 / self._bin_s) * math.hypot(*push) * self._rng.standard_normal(len(push))
        self.hand, self.hand_velocity = self._hand.moved(self.hand, self.hand_velocity, push + noise)
        return push

    def _seen(self, view: View | None) -> View | None:
        """The cursor and the target, each as late as it notices them."""
        if view and len(view.position) == len(self.hand):
            position, velocity = self._habits.effector(view.position, view.velocity)
            view = view._replace(position=position, velocity=velocity)
        self._views.append(view)
        cursor, target = self._views[0], view
        if self._target_bins > self._cursor_bins:
            cursor, target = target, cursor
        task = target or View([], [])
        return cursor and cursor._replace(
            target=task.target, radius=task.radius, press=task.press, selects=task.selects
        )

    def _wish(self, view: View) -> Wish:
        if self._habits.is_idle and not self.grasp.is_closed:
            return Wish.NONE
        if not (view.selects and view.target):
            return Wish.HOLD if view.press else Wish.NONE
        soon = np.clip(self.believed + SETTLED_S * self._believed_velocity, 0, 1)
        off_centre = np.abs([self.believed, soon] - np.array(view.target)).max()
        return Wish.CLICK if off_centre < self._settings.click_within * view.radius else Wish.NONE

    def _wanted(self, view: View) -> np.ndarray:
        if self._settings.learns and view.target and self._seen_velocity:
            self._screen.learn(self._seen_velocity, self._pushes[0], view.velocity)
        self._seen_velocity = view.velocity
        position, velocity = np.array(view.position), np.array(view.velocity)
        for earlier in itertools.islice(self._pushes, max(0, len(self._pushes) - self._cursor_bins), None):
            position, velocity = self._screen.moved(position, velocity, earlier)
        if self._settings.foresight < 1:
            position += (1 - self._settings.foresight) * (view.position - position)
            velocity += (1 - self._settings.foresight) * (view.velocity - velocity)
        self.believed, self._believed_velocity = position, velocity
        if not (view.target and len(view.target) == len(position) and (distance := math.dist(view.target, position))):
            return np.zeros(len(position))
        push = (
            np.interp(distance / self._settings.push_distance, DISTANCES, PUSHES) * (view.target - position) / distance
        )
        if self._settings.braking:
            push -= self._settings.braking * velocity
            push /= max(1.0, math.hypot(*push))
        return push

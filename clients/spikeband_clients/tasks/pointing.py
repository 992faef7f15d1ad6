"""The tasks that calibrate a pointer: moving a cursor to random places, and pressing there."""

import math
from typing import Any

from spikeband_clients.tasks.plugin import Screen, TaskPlugin
from spikeband_clients.tasks.targets import MARGIN

SHORTEST_REACH = 0.25
# The times vary, so that the subject cannot begin a press before it is asked for.
STILL_S, PRESS_S, RELEASE_S = (0.3, 0.7), (0.4, 1.4), 0.8
PRESSED_COLOUR = "#56b4e9"


def _somewhere(screen: Screen) -> list[float]:
    while True:
        target = screen.rng.uniform(MARGIN, 1 - MARGIN, 2).round(6).tolist()
        if math.dist(target, screen.home) >= SHORTEST_REACH:
            return target


def _circle(screen: Screen, at: list[float]) -> dict[str, Any]:
    return {"shape": "circle", "at": at, "radius": screen.radius, "is_target": True}


def _word(screen: Screen, at: list[float], text: str) -> dict[str, Any]:
    beside = math.copysign(screen.radius + 0.05, 0.5 - at[1])
    return {"shape": "text", "at": [at[0], at[1] + beside], "radius": 0.05, "text": text}


class Person(TaskPlugin):
    about = "From nothing to free use of a pointer in five minutes, for a person who cannot move."
    instruction = "Move the cursor into the circle, and hold it there"
    shows_hand = False
    dimensions = 2

    def trial(self, screen: Screen) -> dict[str, Any]:
        target = _somewhere(screen)
        return {"outcome": screen.reach(target, is_round=True, scene=[_circle(screen, target)])}


class PressAndHold(TaskPlugin):
    """A trial's `pressed_share` is that of the asked-for time in which the button was down."""

    about = "The cursor goes to a circle, where the subject presses and lets go. A click decoder learns from it."
    instruction = "Move into the circle. While it says Press, try to squeeze your hand"
    shows_hand = False
    dimensions = 2

    def trial(self, screen: Screen) -> dict[str, Any]:
        target, screen.hold_s = _somewhere(screen), screen.rng.uniform(*STILL_S)
        circle, press_s = _circle(screen, target), screen.rng.uniform(*PRESS_S)
        if screen.reach(target, is_round=True, scene=[circle]) == "timeout":
            return {"outcome": "timeout"}
        start, was_pressed = screen.t, []
        while screen.t < start + press_s:
            scene = [circle | {"colour": PRESSED_COLOUR}, _word(screen, target, "Press")]
            screen.show("press", target, scene=scene, press=True)
            was_pressed.append(screen.is_pressed)
        while screen.t < start + press_s + RELEASE_S:
            screen.show("release", target, scene=[circle, _word(screen, target, "Let go")])
        return {"outcome": "success", "pressed_share": sum(was_pressed) / len(was_pressed)}

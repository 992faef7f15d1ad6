"""Perturbations for studies of learning: the screen shows a mixed, rotated or delayed version of each movement."""

import math
from collections import deque

from spikeband.engine.sources.source import HandMovement, Movement
from spikeband.settings.server import OutputSettings

CENTRE = 0.5


class Perturbation:
    """It turns a velocity, or a position about the centre of the range."""

    def __init__(self, settings: OutputSettings, bin_s: float) -> None:
        self._settings = settings
        self._on_the_way: deque[Movement | HandMovement | None] = deque([None] * round(settings.delay_s / bin_s))

    def fits(self, movement: Movement | HandMovement) -> bool:
        values = movement.position if isinstance(movement, HandMovement) else movement.position or movement.velocity
        return self._settings.misfit(len(values or ())) is None

    def step(self, movement: Movement | HandMovement | None) -> Movement | HandMovement | None:
        """Takes this bin's movement, and gives the one to show now. None stands for no movement."""
        self._on_the_way.append(movement)
        due = self._on_the_way.popleft()
        if due is None:
            return None
        if isinstance(due, HandMovement):
            return due._replace(position=self._about_the_centre(due.position))
        velocity = due.velocity and self._turned(due.velocity)
        if due.integrates:  # its own position is the sum of the velocities as they were before
            return Movement(None, velocity, integrates=True)
        return Movement(due.position and self._about_the_centre(due.position), velocity, integrates=False)

    def _about_the_centre(self, position: list[float]) -> list[float]:
        return [CENTRE + each for each in self._turned([each - CENTRE for each in position])]

    def _turned(self, vector: list[float]) -> list[float]:
        """Mixed first, and then rotated in the plane of the first two dimensions."""
        if self._settings.mixing:
            vector = [math.fsum(a * b for a, b in zip(row, vector, strict=True)) for row in self._settings.mixing]
        if not self._settings.rotation_deg:
            return vector
        angle = math.radians(self._settings.rotation_deg)
        x, y, *others = vector
        return [x * math.cos(angle) - y * math.sin(angle), x * math.sin(angle) + y * math.cos(angle), *others]

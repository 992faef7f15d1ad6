"""The computer's share of a movement, for calibrating a subject who cannot move."""

import math

REACTION_S = 0.2  # it waits as a subject would, so that a watching brain and the fingers set off together
TOP_SPEED = 1.0  # range per second
APPROACH_S = 0.2


class Assistance:
    """For one target."""

    def __init__(self, level: float, target: list[float], bin_s: float) -> None:
        self.level, self.target, self._bin_s = level, target, bin_s
        self._elapsed_s = 0.0

    def blend(self, position: list[float] | None, decoded: list[float] | None) -> tuple[list[float], list[float]]:
        """The next position and velocity. With no decoded velocity the computer supplies all of it."""
        if position is None or len(position) != len(self.target):
            position = [0.5] * len(self.target)
        self._elapsed_s += self._bin_s
        readiness = min(max(self._elapsed_s / REACTION_S - 1, 0.0), 1.0)
        time_s = max(APPROACH_S, self._bin_s, math.dist(position, self.target) / TOP_SPEED)
        velocity = [readiness * (goal - at) / time_s for goal, at in zip(self.target, position, strict=True)]
        if decoded:
            pairs = zip(velocity, decoded, strict=True)
            velocity = [self.level * own + (1 - self.level) * theirs for own, theirs in pairs]
        after = [min(max(at + speed * self._bin_s, 0.0), 1.0) for at, speed in zip(position, velocity, strict=True)]
        return after, velocity

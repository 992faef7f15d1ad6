"""Where the next target appears (Mender et al. 2023)."""

import numpy as np

CENTRE = 0.5
REACHES = (0.2, 0.3, 0.4)
MARGIN = 0.1
THUMB_AND_FINGERS = ([0, 1], [2], [3])


def centre_out(rng: np.random.Generator, fingers: int, previous: list[float] | None, succeeded: bool) -> list[float]:
    """Every second target, and any after a failure, is the centre."""
    centre = [CENTRE] * fingers
    if previous is not None and (previous != centre or not succeeded):
        return centre
    while True:
        directions, reach = rng.integers(-1, 2, fingers), rng.choice(REACHES)
        # Neighbouring fingers cannot spread 80% of their range apart.
        if directions.any() and not (reach == REACHES[-1] and np.ptp(directions) == 2):
            return (CENTRE + reach * directions).round(6).tolist()


def scattered(rng: np.random.Generator, fingers: int, radius: float) -> list[float]:
    """Targets placed evenly about a random centre, at most half the range apart, and wholly within it."""
    separation = rng.uniform(-1, 1) * min(0.5, 1 - 2 * radius) * (fingers > 1)
    margin = radius + abs(separation) / 2
    return (rng.uniform(margin, 1 - margin) + separation * np.linspace(-0.5, 0.5, fingers)).tolist()


def two_of_three(rng: np.random.Generator, previous: list[float], radius: float) -> list[float]:
    """New targets, clear of the last ones, for two of the thumb and two finger groups. The third holds still."""
    target, clearance = np.array(previous), min(2 * radius, 0.25)
    for group in rng.choice(len(THUMB_AND_FINGERS), 2, replace=False):
        own = THUMB_AND_FINGERS[group]
        while np.abs(target[own] - np.array(previous)[own]).max() <= clearance:
            target[own] = rng.uniform(MARGIN, 1 - MARGIN, len(own)).round(6)
    return target.tolist()

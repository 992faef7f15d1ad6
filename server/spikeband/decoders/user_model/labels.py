"""ReFIT's intention estimate (Gilja et al. 2012; Vaskov et al. 2018; Nason et al. 2021)."""

import numpy as np

from spikeband.decoders.decoder import Decoder

CAUTIOUS_SPEED = 0.7  # relative to the labels, where the user cannot be fitted


def wanted_speed(speed: float, base: Decoder | None) -> float:
    """Relative to the labels. Those of a refitted decoder are sped up already, and that must not compound."""
    return min(speed, 1.0) if base and base.is_refit else speed


def intended_velocity(
    position: np.ndarray, velocity: np.ndarray, target: np.ndarray, radius: float, variant: str
) -> np.ndarray:
    """What the subject presumably meant: to move toward the target, and to keep still inside it.

    All arrays are (bins, fingers). `rotate` keeps the joint speed, and `flip` each finger's own.
    A finger that is inside its target is meant to rest, whatever the others do.
    """
    error = target - position
    is_outside = np.abs(error) > radius
    if variant == "flip":
        return np.abs(velocity) * np.sign(error) * is_outside
    distance = np.maximum(np.linalg.norm(error, axis=1, keepdims=True), radius)
    return np.linalg.norm(velocity, axis=1, keepdims=True) * error / distance * is_outside


def typical_speed(velocity: np.ndarray) -> float:
    """The mean speed, weighted by speed so that time spent still does not count."""
    speed = np.linalg.norm(velocity, axis=1)
    return float(speed @ speed / max(speed.sum(), 1e-300))

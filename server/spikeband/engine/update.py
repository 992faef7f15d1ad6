"""What the engine gives out: an update for each bin, and an event for each change."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

HAND = "hand"
ASSIST = "assist"  # the source while the computer alone moves the fingers
EventLog = Callable[[str, int, dict[str, Any]], None]  # kind, the first seq it affects, details
STALE = "stale"
_STILL = {"frozen", "held", "no_hand", STALE}


def is_still(quality: str) -> bool:
    """Whether the server kept the fingers from moving, so that the bin says nothing of the subject's control."""
    return quality != "ok" and not _STILL.isdisjoint(quality.split(","))


def ignore_event(kind: str, seq: int, detail: dict[str, Any]) -> None:
    pass


class Answer(NamedTuple):
    """An outside decoder's, to one bin."""

    values: list[float]
    is_position: bool
    wait_us: float = 0.0  # from the publishing of the features to its arrival


@dataclass(slots=True)
class Update:
    seq: int
    epoch: int
    bin: int
    t: float
    quality: str
    features: np.ndarray
    faults: np.ndarray | None
    source: str | None  # None, like position and velocity, if nothing drives the fingers
    position: list[float] | None
    velocity: list[float] | None
    hand: list[float] | None  # as measured, whoever drives
    sent_ns: int | None
    answer: Answer | None = None  # if an outside decoder moved the fingers

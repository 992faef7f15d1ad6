"""What the closed loop is given for each bin, and what it gives out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spikeband.features.binner import Bin
from spikeband.protocol.quality import Quality

HAND = "hand"
ASSIST = "assist"  # the source while the computer alone moves the fingers
EventLog = Callable[[str, int, dict[str, Any]], None]  # kind, the first seq it affects, details


def ignore_event(kind: str, seq: int, detail: dict[str, Any]) -> None:
    pass


class Answer(NamedTuple):
    """An external decoder's, to one bin."""

    values: list[float]
    is_position: bool
    wait_us: float = 0.0  # from the publishing of the features to its arrival
    pressed: bool | None = None  # None leaves that to the click decoder


@dataclass(slots=True)
class BinInput:
    bin: Bin
    epoch: int = 0
    hand: list[float] | None = None  # as measured, whoever drives
    sent_ns: int | None = None
    answer: Answer | None = None
    was_sent: np.ndarray | None = None  # for each feature, whether the external decoder got its real value


@dataclass(slots=True)
class Update:
    seq: int
    epoch: int
    bin: int
    t: float
    quality: Quality
    features: np.ndarray
    faults: np.ndarray | None
    source: str | None  # None, like position and velocity, if nothing drives the fingers
    position: list[float] | None
    velocity: list[float] | None
    hand: list[float] | None  # as measured, whoever drives
    sent_ns: int | None
    answer: Answer | None = None  # if an external decoder moved the fingers
    origin: str | None = None  # that of the source, if it is an adapted copy of a decoder
    blanked: float = 0.0  # the share of the bin's samples that were left out for stimulation
    pressed: bool = False  # whether the button is down
    click: bool = False  # whether it went down in this bin

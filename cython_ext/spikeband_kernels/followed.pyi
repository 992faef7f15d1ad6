from collections.abc import Callable

import numpy as np

from spikeband_kernels.freshness import Freshness
from spikeband_kernels.stage import Stage

class Followed:
    """A stream's packets whose header is like that of one which Python took, and that have up to `most_rows`."""

    is_readable: bool
    """Whether compiled code can read that header."""
    blocks: int
    """This and `samples` count what it has taken, until the caller sets them to 0."""
    samples: int
    heard: float

    def __init__(self, header: bytes, next_sample: int, row_bytes: int, most_rows: int) -> None: ...

class FollowedHand(Followed):
    """Keeps each packet that comes after the last, with or without a gap."""

    packets: list[tuple[int, bytes]]
    """The first sample and the payload of each, until the caller empties it."""

class FollowedNeural(Followed):
    """Gives the stage each packet that follows the last without a gap. `most_rows` is at most the shortest bin."""

    end_s: float
    """The open bin's end, which the caller sets."""
    closed: tuple[np.ndarray, np.ndarray | None] | None
    """What `close` gave for the last bin."""
    expires: float
    keeps_samples: bool

    def __init__(
        self,
        header: bytes,
        next_sample: int,
        itemsize: int,
        most_rows: int,
        stage: Stage,
        close: Callable[[], tuple[np.ndarray, np.ndarray | None] | None],
        freshness: Freshness | None,
        drift: float,
    ) -> None: ...
    def kept_samples(self) -> np.ndarray:
        """The bytes of those that it took with `keeps_samples` since the last call."""

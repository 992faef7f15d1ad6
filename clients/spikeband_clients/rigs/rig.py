"""What a rig's module gives the bridge. It has one function, `chunks`, which connects and yields until it is closed."""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spikeband_clients.api.feed import Feed
from spikeband_clients.recordings.choices import Choices, select
from spikeband_clients.recordings.columns import Columns
from spikeband_clients.rigs.blanking import blank_column
from spikeband_clients.rigs.pulses import Port
from spikeband_clients.rigs.settings import RigSettings

DIGITAL = "digital"  # in `inputs`: the events of the rig's own digital port
IDLE_S = 0.2  # a rig that has nothing for this long yields None, so the bridge can report and stop
Facts = dict[str, str | None]  # None for what the rig does not say


class Chunk(NamedTuple):
    """Consecutive samples from a rig: (samples, columns), with the rig's own number for the first.

    Example:
        >>> yield Chunk(columns, first_sample, samples)
    """

    columns: Columns  # the same object for as long as the rig's layout stays the same
    first_sample: int
    samples: np.ndarray  # (samples, columns); columns after the last needed one may be left off
    arrived_ns: int | None = None  # by `time.perf_counter_ns`, if it has waited in a queue since


class RigLostError(Exception):
    """The rig is not there now. The bridge says why, and connects again. A rig that keeps its connection yields it.

    Example:
        >>> raise RigLostError("the amplifier closed the connection")
    """


@dataclass(frozen=True)
class Request:
    """What a rig's function is given: the section [rig] as `settings`, its `own_settings`, and `warn`.

    Example:
        >>> def chunks(request):
        ...     request.warn("this rig has no sample numbers")
    """

    settings: RigSettings
    warn: Callable[[str], None]
    driving: Callable[[Port], AbstractContextManager] = nullcontext  # passes events out for as long as it is entered
    on_input: Callable[[int, dict[str, Any]], None] = lambda sample, data: None  # for each change of a digital input
    feed: Callable[..., Feed] | None = None  # follows these topics of the server
    own_settings: Any = None  # a plug-in's: the section of its name
    # What the rig says of itself, before its samples: what tells its electrodes from others, and how it is set up.
    describe: Callable[[Facts, Facts], None] = lambda identity, setup: None

    @property
    def choices(self) -> Choices:
        return Choices(**self.settings.model_dump(include={"stream", "name", "channels", "kind", "scale", "hand"}))

    def needed(self, columns: Columns) -> list[int]:
        """The columns that the bridge reads."""
        digital = word_columns(columns, self.settings) + blank_column(columns, self.settings)
        return columns.needed(self.choices) + digital


Chunks = Generator[Chunk | RigLostError | None, None, None]
Rig = Callable[[Request], Chunks]


def numbered_columns(rate_hz: float, count: int) -> Columns:
    """Channels without names that are in µV already.

    Example:
        >>> columns = numbered_columns(30_000, 96)
    """
    return Columns(rate_hz, "float32", [str(column) for column in range(count)], np.ones(count))


def split(columns: Columns, numbers: np.ndarray, samples: np.ndarray, arrived_ns: int | None = None) -> list[Chunk]:
    """The unbroken runs of samples that have these numbers."""
    starts = [0, *(np.flatnonzero(np.diff(numbers) != 1) + 1).tolist()]
    return [
        Chunk(columns, int(numbers[a]), run, arrived_ns)
        for a, run in zip(starts, np.split(samples, starts[1:]), strict=True)
    ]


class StreamChoice:
    """Among a rig's named streams: the one that --stream names, or else the first to come."""

    def __init__(self, request: Request) -> None:
        self.name, self._warn = request.settings.stream, request.warn

    def admits(self, name: str) -> bool:
        if not name and self.name:
            self._warn("this version of the plugin sends no names, so --stream cannot be checked")
        self.name = name if self.name is None else self.name
        if is_other := bool(name) and name.casefold() != self.name.casefold():
            self._warn(f"skipping the stream {name!r}, and reading {self.name!r}; --stream chooses")
        return not is_other


def word_columns(columns: Columns, settings: RigSettings) -> list[int]:
    """The columns whose changes are events."""
    return [select(name, len(columns.names), columns.names)[0] for name in settings.inputs if name != DIGITAL]

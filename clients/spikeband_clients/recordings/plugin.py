"""A file reader from another package."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.features.calls import in_line
from spikeband.settings import sections
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.columns import Columns, tracks_of
from spikeband_clients.recordings.recording import Recording, Stretch, sliced, warn_once


class Samples(NamedTuple):
    """A file's raw samples: `rows` of (samples, channels) at `rate_hz`, and the `microvolts` of one unit.

    Example:
        >>> Samples(np.load(path, mmap_mode="r"), 30_000, 0.25)
    """

    rows: Any  # (samples, channels). Anything with `shape` and `dtype` that can be sliced, such as a memory map
    rate_hz: float
    microvolts: float | Sequence[float]  # per unit, for all channels or for each
    names: Sequence[str] = ()  # for --channels and --hand


class ReaderPlugin(ABC):
    """A reader for a file format of a lab's own. It is tried on each file before ours.

    Example:
        >>> class Npy(ReaderPlugin):
        ...     def recognises(self, path):
        ...         return path.suffix == ".npy"
        ...     def read(self, path, settings):
        ...         return Samples(np.load(path, mmap_mode="r"), 30_000, 0.25)
    """

    @abstractmethod
    def recognises(self, path: Path) -> bool: ...

    @abstractmethod
    def read(self, path: Path, settings: Any) -> Samples:
        """`settings` is the section of the plug-in's name, or None."""


def reader_for(name: str, path: Path) -> Callable[[Path, Choices], Recording] | None:
    try:
        plugin: ReaderPlugin = registry.made("readers", name, ReaderPlugin)
        if not in_line(name, lambda: plugin.recognises(path)):
            return None
    except SpikebandError as error:
        warn_once(str(error))
        return None

    def read(path: Path, choices: Choices) -> Recording:
        key = registry.section_name(name)
        own = vars(choices.settings or sections.whole_model()()).get(key)
        columns = in_line(name, lambda: _columns(plugin.read(path, own)))
        return Recording(f"{name}, by the package {registry.package('readers', name)}", [tracks_of(columns, choices)])

    return read


def _columns(samples: Samples) -> Columns:
    (length, count), rows = samples.rows.shape, samples.rows
    names, gains = samples.names or [str(each) for each in range(count)], np.broadcast_to(samples.microvolts, count)
    if len(names) != count:
        raise ValueError(f"it gave {len(names)} names for {count} channels")
    return Columns(samples.rate_hz, rows.dtype.name, names, gains.astype(float), [Stretch(0, 0, length, sliced(rows))])

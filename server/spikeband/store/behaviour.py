"""The hand positions and targets that go with a flat binary recording."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.store import archive

FORMAT_VERSION = 1


class Behaviour(NamedTuple):
    bin_s: float
    position: np.ndarray  # (bins, fingers)
    target: np.ndarray  # the same, with NaN where there was none
    target_radius: float

    def save(self, path: Path) -> None:
        with archive.replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, version=FORMAT_VERSION, **self._asdict())

    @classmethod
    def load(cls, path: Path) -> "Behaviour":
        keys = ("version", *cls._fields)
        with archive.opened(path, "behaviour file", archive.TABLE_BYTES) as file:
            arrays = archive.read(file, keys)
            if len(arrays) < len(keys) or arrays["version"] > FORMAT_VERSION:
                raise SpikebandError(f"{path} is not a behaviour file that this spikeband can read")
        return cls(float(arrays["bin_s"]), arrays["position"], arrays["target"], float(arrays["target_radius"]))

"""A feature from another package: a function of one bin's samples."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spikeband import registry
from spikeband.features.binner import FAILED
from spikeband.features.filters import Recipe
from spikeband.settings import sections
from spikeband_kernels.accumulator import NON_FINITE, RAILED
from spikeband_kernels.collector import Collector


class FeaturePlugin(ABC):
    """A feature of a lab's own, computed from each bin's samples.

    It keeps nothing from one bin to the next, so no way of cutting the stream into blocks can change it.

    Example:
        >>> class Peak(FeaturePlugin):
        ...     def compute(self, microvolts, rate_hz, settings):
        ...         return np.abs(microvolts).max(axis=0)
    """

    @abstractmethod
    def compute(self, microvolts: np.ndarray, rate_hz: float, settings: Any) -> ArrayLike:
        """One value a channel, from float32 of (samples, channels). A bin at a gap has fewer samples.

        `settings` is the section of the plug-in's name, or None if it has none.
        """


class Plugged:
    def __init__(self, name: str, plugin: FeaturePlugin, recipe: Recipe) -> None:
        self._name, self._plugin, self._recipe = name, plugin, recipe
        self.counter = Collector(recipe.format.channels, math.ceil(recipe.settings.bin_s * recipe.format.rate_hz) + 1)
        noted = (each.settings_json for each in recipe.settings.feature_plugins if each.name == name)
        if sections.is_broken(key := registry.section_name(name)):
            raise registry.failure("features", name, "cannot run without its settings")
        section = sections.registered().get(key)
        self._settings = section and section.model_validate_json(next(noted, "{}"))

    def close(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        if not (closed := self.counter.close()):
            return None
        format, samples = self._recipe.format, closed[0]
        faults = (np.abs(samples).max(axis=0) >= self._recipe.rail) * np.uint8(RAILED)

        def compute() -> np.ndarray:
            microvolts = samples * np.float32(format.scale)
            values = np.array(self._plugin.compute(microvolts, format.rate_hz, self._settings), np.float32)
            if values.shape != (format.channels,):
                raise ValueError(f"it gave the shape {values.shape} for {format.channels} channels")
            return values

        if (values := self._recipe.call(self._name, compute)) is None:
            return np.full(format.channels, np.nan, np.float32), np.full(format.channels, FAILED, np.uint8)
        faults |= ~np.isfinite(values) * np.uint8(NON_FINITE)
        return values, faults if faults.any() else None

"""Builds a stream's features, alone or side by side."""

from collections.abc import Collection

import numpy as np

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.features import band_power, lfp, regression
from spikeband.features.binner import CALIBRATING, FAILED, Binner
from spikeband.features.calls import Caller, in_line
from spikeband.features.crossings import Crossings
from spikeband.features.filters import OnCalibrated, Recipe
from spikeband.features.plugin import FeaturePlugin, Plugged
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import FeatureSettings
from spikeband.settings.features import WIDEBAND
from spikeband_kernels.accumulator import RAILED, Accumulator
from spikeband_kernels.chain import Chain
from spikeband_kernels.reference import Average, Reference, Regression
from spikeband_kernels.zero_phase import ZeroPhase, share_filters


def _feature(name: str, recipe: Recipe) -> Accumulator | Crossings | Plugged:
    """Ours are functions from a recipe to compiled code."""
    needed = next((each.package for each in recipe.settings.feature_plugins if each.name == name), None)
    found = registry.load("features", name, needed)
    if registry.is_ours("features", name):
        return found(recipe)
    return Plugged(name, registry.made("features", name, FeaturePlugin), recipe)


def binner_for(
    format: StreamFormat,
    settings: FeatureSettings,
    rail: float = np.inf,
    on_calibrated: OnCalibrated = lambda _: None,
    path: str | None = None,
    call: Caller = in_line,
) -> Binner:
    """A bin holds the first feature of every channel, then the second, and so on."""
    recipe = Recipe(format, settings, rail, on_calibrated, path, call)
    if format.kind == "band" and (wide := WIDEBAND.intersection(settings.features)):
        raise SpikebandError(f"the feature {min(wide)} needs a broadband stream, and {format.stream!r} is band-limited")
    if format.kind == "band" and settings.lookahead_s:
        raise SpikebandError(f"lookahead_s needs a broadband stream, and {format.stream!r} is filtered already")
    if format.kind == "features" or (settings.is_sbp and settings.reference == "none"):
        accumulator = band_power.sbp(recipe)
        return band_power.binned(accumulator, accumulator, recipe)
    if settings.is_field_potential:
        return lfp.binner(format, settings, rail)
    bank = Bank(recipe)
    return band_power.binned(bank.chain, bank, recipe, len(settings.features))


class Bank:
    """Several features of the same samples, after any reference. While that is fitted it gives flagged zeros."""

    def __init__(self, recipe: Recipe) -> None:
        kind, self._rail = recipe.settings.reference, recipe.rail
        own = recipe if kind == "none" else recipe._replace(rail=np.inf)
        self._features = [_feature(name, own) for name in recipe.settings.features]
        self._counters = [each.counter if isinstance(each, Crossings | Plugged) else each for each in self._features]
        share_filters([each for each in self._counters if isinstance(each, ZeroPhase)])
        self._is_wanted = np.ones(recipe.format.channels, np.uint8)
        self._has_news = False
        self._fitting: regression.Fitting | None = None
        self._reference: Reference | None = None
        if kind == "average":
            self._reference = Average(
                recipe.format.channels, regression.array_channels(recipe), recipe.format.kind == "broadband"
            )
        elif kind == "regression" and (weights := regression.stored_weights(recipe)) is not None:
            self._reference = Regression(weights, recipe.rail)
        elif kind == "regression":
            self._fitting = regression.Fitting(recipe)
        collectors = [self._fitting.collector] if self._fitting else []
        self.chain = Chain([*self._counters, *collectors], self._reference)  # it takes the samples

    def leave_out(self, channels: Collection[int]) -> None:
        """From the next bin on, these channels are no part of the reference."""
        self._is_wanted[:] = True
        self._is_wanted[list(channels)] = False
        self._has_news = True

    def restart(self, until_kept: int) -> None:
        for each in self._counters:
            each.restart(until_kept)
        if self._fitting:
            self._fitting.restart()
        elif isinstance(self._reference, Regression):
            self._reference.restart()

    def close(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        if self._fitting:
            return self._close_unfitted(self._fitting)
        parts = [part for each in self._features if (part := each.close())]
        railed = self._review() if self._reference else None
        if len(parts) < len(self._features):
            return None
        values = parts[0][0] if len(parts) == 1 else np.concatenate([values for values, _ in parts])
        if railed is None and all(faults is None for _, faults in parts):
            return values, None
        shared = np.zeros(len(parts[0][0]), np.uint8) if railed is None else railed
        if any(faults is not None and faults[0] & FAILED for _, faults in parts):
            shared = shared | FAILED  # the features that are left must not move the fingers
        return values, np.concatenate([shared if faults is None else shared | faults for _, faults in parts])

    def _review(self) -> np.ndarray | None:
        """The faults that only the samples before the reference show, if there are any."""
        any_railed = self.chain.review(self._rail, self._is_wanted)
        if isinstance(self._reference, Regression):
            self._reference.predict_from(self.chain.is_sound)
        elif self._reference and self._has_news:
            self._reference.predict_from(self._is_wanted)
        self._has_news = False
        return self.chain.is_railed * np.uint8(RAILED) if any_railed else None

    def _close_unfitted(self, fitting: regression.Fitting) -> tuple[np.ndarray, np.ndarray] | None:
        if not all([each.close() for each in self._counters]):  # noqa: C419 (every one must be closed)
            return None
        if (weights := fitting.close_bin()) is not None:
            self._fitting, self._reference = None, Regression(weights, self._rail)
            self._reference.predict_from(self._is_wanted)
            self.chain.use(self._counters, self._reference)
            for each in self._counters:
                each.settle_again()
        width = len(self._is_wanted) * len(self._features)
        return np.zeros(width, np.float32), np.full(width, CALIBRATING, np.uint8)

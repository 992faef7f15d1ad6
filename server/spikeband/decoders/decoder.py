"""A trained decoder of any kind: what it was trained on, and how it runs bin by bin."""

import dataclasses
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from spikeband.decoders.model import Model
from spikeband.decoders.output_filter import OutputFilter, kept_share
from spikeband.decoders.stats.active import ActiveStatistics
from spikeband.decoders.stats.guard import Guard
from spikeband.decoders.stats.ranges import Ranges
from spikeband.decoders.stats.window import Moments
from spikeband.decoders.stored import Stored, keys
from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import exact
from spikeband.features.binner import Bin
from spikeband.settings import FeatureSettings
from spikeband_kernels.decoding import Decoding, FeatureWindow

AnySettings = TypeVar("AnySettings", bound=FeatureSettings)


@dataclass(frozen=True, eq=False)
class Decoder(Stored):
    KEYS = keys(
        *("id", "method", "bin_s", "settings", "lag_bins", "history_bins", "mean", "spread", "limit", "active"),
        *("rest_position", "is_bounded", "model", "notes", "usual", "streams", "excluded", "trained_bins"),
        *("shaping", "habit", "ancestors"),
    )
    id: str
    method: str
    bin_s: float
    settings: FeatureSettings | None  # None if trained from a table of unknown origin
    lag_bins: int
    history_bins: int
    mean: np.ndarray  # this and the next three: one value a feature
    spread: np.ndarray
    limit: np.ndarray  # the largest believable distance from the mean, in spreads
    active: np.ndarray
    rest_position: np.ndarray  # the mean position in training, where decoding starts
    is_bounded: bool  # whether positions are fingers, kept within 0 to 1
    model: Model
    notes: tuple[str, ...] = ()  # what training masked or worked around
    usual: Ranges | None = None  # None in format 1
    streams: tuple[str, ...] = ()  # the names of those that it was trained on, if they are known
    excluded: tuple[int, ...] = ()  # the channels that the user left out of training
    trained_bins: int | None = None
    shaping: OutputFilter | None = None  # as fitted to the user
    habit: ActiveStatistics | None = None
    ancestors: tuple[str, ...] = ()  # the ids of the decoders that it was trained on from, the oldest first

    @property
    def values_per_channel(self) -> int:
        return self.settings.values_per_channel if self.settings else 1

    @property
    def channels(self) -> int:
        return len(self.mean)

    @property
    def fingers(self) -> int:
        return len(self.rest_position)

    @property
    def known_usual(self) -> Ranges:
        return self.usual or Ranges.assumed(self.mean, self.spread, self.limit, self.values_per_channel)

    @property
    def known_habit(self) -> ActiveStatistics:
        return self.habit or ActiveStatistics.assumed(self.mean, self.spread, self.known_usual)

    def new_guard(self) -> Guard:
        return Guard(self.known_usual, self.bin_s, self.active)

    def decode(
        self, features: ArrayLike, faults: np.ndarray | None = None, guard: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and velocities per second for (bins, channels), as a new server gives them."""
        rows = np.ascontiguousarray(features, np.float32)
        if rows.ndim != 2:
            raise SpikebandError(f"expected features of shape (bins, {self.channels}), not {rows.shape}")
        self.check_width(rows.shape[1])
        step, bins = (
            Runner(self).step,
            (Bin(0, row, None if faults is None else faults[at], ()) for at, row in enumerate(rows)),
        )
        steps = [step(bin.values, bin.faults)[:2] for bin in (map(self.new_guard(), bins) if guard else bins)]
        decoded = np.array(steps).reshape(len(rows), 2, self.fingers)
        return decoded[:, 0], decoded[:, 1]

    def without(self, channels: Sequence[int]) -> Self:
        """The same decoder, under the same id, solved again for the channels that are left."""
        active = self.active.copy()
        active.reshape(-1, self.values_per_channel)[list(channels)] = False
        if np.array_equal(active, self.active):
            return self
        if not active.any():
            raise SpikebandError(f"that would mask every channel of decoder {self.id}")
        model = self.model.without(np.tile(active, self.history_bins + 1))
        return dataclasses.replace(self, active=active, model=model)

    def rescaled(self, factors: np.ndarray) -> Self:
        """The same decoder for channels that have become this many times larger."""
        each = np.repeat(factors, self.values_per_channel)
        usual, habit = self.known_usual.times(factors), self.habit and self.habit.times(each)
        return dataclasses.replace(self, mean=self.mean * each, spread=self.spread * each, usual=usual, habit=habit)

    def at_levels(self, levels: Moments, share: float = 1.0) -> Self:
        """The same decoder for channels that have gone this share of the way from its habit to these levels."""
        trained = self.known_habit.levels
        mean, size, variance, spread = (
            share * getattr(levels, name) + (1 - share) * getattr(trained, name)
            for name in ("mean", "size", "variance", "spread")
        )
        gain = np.divide(spread, trained.spread, out=np.ones(self.channels), where=levels.spread * trained.spread > 0)
        usual = self.known_usual.moved(mean, size, variance)
        mean = mean + gain * (self.mean - trained.mean)
        return dataclasses.replace(self, mean=mean, spread=gain * self.spread, usual=usual)

    def check_streams(self, names: Sequence[str]) -> None:
        if self.streams and tuple(names) != self.streams:
            trained, given = (", ".join(map(repr, each)) for each in (self.streams, names))
            raise SpikebandError(
                f"decoder {self.id} was trained on stream {trained}, but the input is {given}; "
                "if that is meant, start the server with --other-array"
            )

    def check_width(self, width: int) -> None:
        if width != self.channels:
            each = self.settings.values_per_channel * len(self.settings.features) if self.settings else 1
            each = 1 if width % each else each
            raise SpikebandError(
                f"decoder {self.id} was trained on {self.channels // each} channels, but the input has {width // each}"
            )

    def adopted_by(self, settings: AnySettings, fixed: bool = False) -> AnySettings:
        """`settings` with this decoder's own. One that the user set, or any if `fixed`, must agree."""
        own = self.settings.model_dump() if self.settings else {"bin_s": self.bin_s}
        if not own.get("streams") or (getattr(settings, "other_array", False) and settings.streams):
            own.pop("streams", None)
        given = settings.model_dump()
        for key, value in own.items():
            agrees = exact(value) == exact(given[key]) if key == "bin_s" else value == given[key]
            if not agrees and (fixed or key in settings.model_fields_set):
                value, given[key] = reprlib.repr(value), reprlib.repr(given[key])
                raise SpikebandError(
                    f"decoder {self.id} was trained with {key} = {value}, which conflicts with {given[key]}"
                )
        return settings.replace(**own)


class Runner(Decoding):
    """A decoder at work. A faulty or implausible channel counts as its training mean."""

    def __init__(
        self,
        decoder: Decoder,
        position: list[float] | None = None,
        velocity: list[float] | None = None,
        recent: Sequence[Bin] = (),
        baseline: np.ndarray | None = None,
        artefact_sd: float | None = None,
        output: OutputFilter | None = None,
    ) -> None:
        """It takes over from where the fingers are, having read the recent bins. `baseline` replaces the mean."""
        if position is None or len(position) != decoder.fingers:
            position, velocity = decoder.rest_position.tolist(), None
        self._mean = decoder.mean.copy() if baseline is None else baseline
        self._weight = decoder.active / decoder.spread
        reach = decoder.lag_bins, decoder.history_bins
        window = FeatureWindow(self._mean, self._weight, decoder.limit, *reach, artefact_sd or np.inf)
        tolerated = int(decoder.active.sum()) // 2
        for each in list(recent)[-1 - sum(reach) :]:
            window.push(each.values, each.faults)
            if window.surges > tolerated:
                window.forget_last()
        bounds = (0.0, 1.0) if decoder.is_bounded else (-np.inf, np.inf)
        velocity = velocity or [0.0] * decoder.fingers
        unscaled = [each / output.gain for each in velocity] if output else velocity
        start, moving = np.clip(position, *bounds), np.array(unscaled) * decoder.bin_s
        self.own_stepper = stepper = decoder.model.start(window.inputs, start, moving, bounds, decoder.bin_s)
        super().__init__(window, stepper, start.tolist(), tolerated, bounds, decoder.bin_s, decoder.model.integrates)
        self._bin_s = decoder.bin_s
        self._own = [decoder.shaping.start(unscaled, decoder.bin_s)] if decoder.shaping else []
        self.shape_output(output, velocity)

    def rescore(self, decoder: Decoder) -> None:
        """Score the next bins by this decoder's levels. The model keeps its state."""
        self._mean[:], self._weight[:] = decoder.mean, decoder.active / decoder.spread

    def shape_output(self, output: OutputFilter | None, velocity: list[float] | None) -> None:
        """The operator's gain and smoothing, after the decoder's own. `velocity` is the one on show."""
        shown = velocity or [0.0] * len(self.position)
        self.shapers = self._own + ([output.start(shown, self._bin_s)] if output else [])
        self.kept = kept_share(output.smoothing_s, self._bin_s) if output else 0.0

"""A trained decoder of any kind: what it was trained on, and how it runs bin by bin."""

import dataclasses
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from spikeband.decoders.model import Forecast, Model
from spikeband.decoders.output_filter import OutputFilter
from spikeband.decoders.stats.active import ActiveStatistics
from spikeband.decoders.stats.features import FeatureStatistics
from spikeband.decoders.stats.guard import Guard
from spikeband.decoders.stats.ranges import Ranges
from spikeband.decoders.stats.window import Moments
from spikeband.decoders.stored import Stored, digest, in_row_order, keys
from spikeband.decoders.table import Table
from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import exact
from spikeband.features.binner import Bin
from spikeband.settings import FeatureSettings
from spikeband.settings.training import CLICK
from spikeband_kernels.decoding import Decoding

AnySettings = TypeVar("AnySettings", bound=FeatureSettings)
AnyDecoder = TypeVar("AnyDecoder", bound="Decoder")
PARTS: dict[str, type[Stored]] = {"usual": Ranges, "shaping": OutputFilter, "habit": ActiveStatistics}  # or None


@dataclass(frozen=True, eq=False, repr=False)
class Decoder(Stored):
    """It never changes. The fields have their released names, and `statistics` gathers those on the features."""

    KEYS = keys(
        *("id", "method", "bin_s", "settings", "lag_bins", "history_bins", "mean", "spread", "limit", "active"),
        *("rest_position", "is_bounded", "model", "notes", "usual", "streams", "excluded", "trained_bins"),
        *("shaping", "habit", "ancestors", "is_refit", "is_recalibrated", "origin"),
    )
    id: str  # its method, and a hash of all the rest
    method: str
    bin_s: float
    settings: FeatureSettings | None  # None if trained from a table of unknown origin
    lag_bins: int
    history_bins: int
    mean: np.ndarray  # this and the next three: one value a feature
    spread: np.ndarray  # the standard deviation
    limit: np.ndarray  # the largest believable size of a z-score
    active: np.ndarray  # whether it is read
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
    ancestors: tuple[str, ...] = ()  # the ids of the decoders that it was fine-tuned from, the oldest first
    is_refit: bool = False  # whether it learnt the subject's intention, and not measured movement
    is_recalibrated: bool = False  # whether continuous recalibration made it
    origin: str | None = None  # of a copy that the server has recalibrated or scaled: the id of the first original
    forecast: Forecast | None = None  # of one that was just fitted to the user. Its file has that only in a note

    def __repr__(self) -> str:
        output = "a click" if self.is_click else f"{self.fingers} finger groups"
        return f"Decoder({self.id}: {self.channels:,} features to {output}, every {self.bin_s:g} s)"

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
    def is_click(self) -> bool:
        """Whether it presses the button. Its one position is then the probability of a press."""
        return self.model.kind == CLICK

    @property
    def lineage(self) -> str:
        """The same for a decoder and for each copy that the server has adapted from it."""
        return self.origin or self.id

    @property
    def statistics(self) -> FeatureStatistics:
        """Of the features in training. What an older file lacks is assumed from the rest."""
        ranges = self.usual or Ranges.assumed(self.mean, self.spread, self.limit, self.values_per_channel)
        active_periods = self.habit or ActiveStatistics.assumed(self.mean, self.spread, ranges)
        return FeatureStatistics(self.mean, self.spread, self.limit, ranges, active_periods)

    @property
    def known_usual(self) -> Ranges:
        return self.statistics.ranges

    @property
    def known_habit(self) -> ActiveStatistics:
        return self.statistics.active_periods

    def new_guard(self) -> Guard:
        return Guard(self.statistics, self.active, self.bin_s)

    def decode(
        self, features: ArrayLike | Table, faults: np.ndarray | None = None, guard: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Decode a run of bins from rest, as a new server would.

        Args:
            features: (bins, features) as extracted, or a `Table`.
            faults: (bins, features), not 0 where a value was railed or missing. A `Table` has its own.
            guard: Whether the output holds still while the whole array is unsound.

        Returns:
            The positions, and the velocities in range per second. Each is (bins, fingers). Beware that
            `Table.velocity` is per bin. A click decoder's one position is the probability of a press.

        Raises:
            SpikebandError: If the features or the bins are not those that it was trained on.

        Example:
            >>> position, velocity = decoder.decode(table)
        """
        if isinstance(features, Table):
            if not np.isclose(features.bin_s, self.bin_s):
                raise SpikebandError(f"the table has bins of {features.bin_s:g} s, and {self.id} of {self.bin_s:g} s")
            faults = features.faults if faults is None else faults
            features = features.features
        try:
            rows = np.ascontiguousarray(features, np.float32)
        except (TypeError, ValueError):
            raise SpikebandError(f"expected a Table or an array of features, not {type(features).__name__}") from None
        if faults is not None and np.shape(faults) != rows.shape:
            raise SpikebandError("faults and features differ in shape")
        if rows.ndim != 2:
            raise SpikebandError(f"expected features of shape (bins, {self.channels}), not {rows.shape}")
        self.check_width(rows.shape[1])
        runner, check = Runner(self), self.new_guard()
        check.array.is_enforced = guard
        still, steps = [0.0] * self.fingers, []
        for number, row in enumerate(rows):
            checked = check(Bin(number, row, None if faults is None else faults[number], ()))
            runner.read(checked.z_scores)
            moved = runner.step(runner.position) if checked.is_sound else None
            steps.append(moved or (runner.position, still))
        decoded = np.array(steps).reshape(len(rows), 2, self.fingers)
        return decoded[:, 0], decoded[:, 1]

    def without(self, channels: Sequence[int]) -> Self:
        """A decoder with an id of its own, solved again for the channels that are left.

        Raises:
            SpikebandError: If no channel would be left.

        Example:
            >>> decoder.without([3, 17]).decode(table)
        """
        solved = solved_without(self, channels)
        return self if solved is self else identified(solved)

    def rescaled(self, factors: np.ndarray) -> Self:
        """A decoder for channels that have become this many times larger."""
        return self._with_statistics(self.statistics.times(factors))

    def at_levels(self, levels: Moments, share: float = 1.0) -> Self:
        """A decoder for features that have gone this share of the way from their moments in training to these."""
        return self._with_statistics(self.statistics.moved_toward(levels, share))

    def _with_statistics(self, new: FeatureStatistics) -> Self:
        changed = dataclasses.replace(self, mean=new.mean, spread=new.sd, usual=new.ranges, habit=new.active_periods)
        return identified(changed)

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
        if not (self.settings and self.settings.blank.above_uv):  # blanking gives back the features that it knows
            own.pop("blank", None)
        given = settings.model_dump()
        for key, value in own.items():
            agrees = exact(value) == exact(given[key]) if key == "bin_s" else value == given[key]
            if not agrees and (fixed or key in settings.model_fields_set):
                value, given[key] = reprlib.repr(value), reprlib.repr(given[key])
                raise SpikebandError(
                    f"decoder {self.id} was trained with {key} = {value}, which conflicts with {given[key]}"
                )
        return settings.replace(**own)


def contents(decoder: Decoder) -> tuple[dict[str, Any], dict[str, Any]]:
    """The plain values and the arrays, by their keys in the file. Those of its parts start like "model."."""
    fields: dict[str, Any] = decoder.stored() | {"model": decoder.model.kind} | dict.fromkeys(PARTS)
    for prefix in ("model", *PARTS):
        if part := getattr(decoder, prefix):
            fields |= {f"{prefix}.{key}": value for key, value in part.stored().items()}
    fields["settings"] = decoder.settings and decoder.settings.model_dump(mode="json")
    arrays = {key: value for key, value in fields.items() if isinstance(value, np.ndarray)}
    return {key: value for key, value in fields.items() if key not in arrays}, arrays


def identified(decoder: AnyDecoder) -> AnyDecoder:
    """The decoder, with the id that its contents give it, and with its arrays laid out as its file will give them."""
    decoder = dataclasses.replace(decoder, model=in_row_order(decoder.model))
    values, arrays = contents(dataclasses.replace(decoder, id=""))
    return dataclasses.replace(decoder, id=f"{decoder.method}-{digest(values, arrays)}")


def read_without(decoder: Decoder, channels: Sequence[int]) -> np.ndarray:
    """For each feature, whether the decoder reads it once these channels are left out."""
    is_read = decoder.active.copy()
    is_read.reshape(-1, decoder.values_per_channel)[list(channels)] = False
    return is_read


def solved_without(decoder: AnyDecoder, channels: Sequence[int]) -> AnyDecoder:
    """The decoder as it runs under a mask. It keeps the id, so it must never be saved."""
    is_read = read_without(decoder, channels)
    if np.array_equal(is_read, decoder.active):
        return decoder
    if not is_read.any():
        raise SpikebandError(f"that would mask every channel of decoder {decoder.id}")
    model = decoder.model.without(np.tile(is_read, decoder.history_bins + 1))
    return dataclasses.replace(decoder, active=is_read, model=model)


class Runner(Decoding):
    """A decoder at work: z-scores in, a position and a velocity out."""

    def __init__(
        self, decoder: Decoder, position: list[float] | None = None, velocity: list[float] | None = None
    ) -> None:
        """It takes over from fingers that are there and move so, or else starts at rest."""
        if position is None or len(position) != decoder.fingers:
            position, velocity = decoder.rest_position.tolist(), None
        velocity = velocity or [0.0] * decoder.fingers
        self.bounds = (0.0, 1.0) if decoder.is_bounded else (-np.inf, np.inf)
        start, model, bin_s = np.clip(position, *self.bounds), decoder.model, decoder.bin_s
        super().__init__(
            decoder.channels,
            decoder.lag_bins,
            decoder.history_bins,
            start.tolist(),
            self.bounds,
            bin_s,
            model.integrates,
        )
        self.stepper = model.start(self.inputs, start, np.array(velocity) * bin_s, self.bounds, bin_s)
        self.filter = decoder.shaping.start(velocity, bin_s) if decoder.shaping else None

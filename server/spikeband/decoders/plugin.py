"""A decoder from another package: two functions, and the plain arrays that pass from one to the other."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from spikeband import registry
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.method import Method, learns_intention
from spikeband.decoders.model import Trained, TrainingSet
from spikeband.decoders.stored import Stored, keys
from spikeband.features import calls
from spikeband.protocol import limits
from spikeband.settings import TrainingSettings, sections

MOST_VALUES = 100_000_000  # of a longer day, a plug-in gets the end
Arrays = dict[str, np.ndarray]


class _Arrays(NamedTuple):
    inputs: np.ndarray  # (bins, inputs): each feature's z-score, the newest bin first
    position: np.ndarray  # (bins, fingers)
    velocity: np.ndarray  # (bins, fingers), per second. It is the intended one if the plug-in's name ends in "refit"
    bin_s: float
    is_for_closed_loop: bool  # a subject will correct it, so it need not estimate where the fingers are


class TrainingData(_Arrays):
    """What a plug-in's `fit` learns from. It unpacks as its first five attributes.

    Attributes:
        inputs: (bins, inputs): each feature's z-score, the newest bin first.
        position: (bins, fingers), from 0 to 1.
        velocity: (bins, fingers), in range per second. It is the intended one if the plug-in's name ends in "refit".
        bin_s: A bin's length in seconds.
        is_for_closed_loop: Whether a subject will correct it, so that it need not estimate where the fingers are.
        trial_starts: The rows at which a new target appears. The first is 0, and without targets it is the only one.
        earlier: The arrays of the decoder that drove these bins, if this package made it; else None.

    Example:
        >>> def fit(self, data, settings):
        ...     return {"weights": np.linalg.lstsq(data.inputs, data.velocity)[0]}
    """

    trial_starts: np.ndarray = np.zeros(1, int)
    earlier: Arrays | None = None


class DecoderPlugin(Method):
    """The server does the z-scoring, lag, history, masks, guards, bounds and gain. A masked input reads 0.

    Example:
        >>> class Linear(DecoderPlugin):
        ...     def fit(self, data, settings):
        ...         return {"weights": np.linalg.lstsq(data.inputs, data.velocity)[0]}
        ...     def step(self, arrays, inputs, position, state):
        ...         return inputs @ arrays["weights"], None
    """

    @abstractmethod
    def fit(self, data: TrainingData, settings: Any) -> Arrays:
        """All that `step` needs, as arrays of numbers. `settings` is the section of the plug-in's name, or None."""

    @abstractmethod
    def step(self, arrays: Arrays, inputs: np.ndarray, position: np.ndarray, state: Any) -> tuple[ArrayLike, Any]:
        """One bin's velocity per second, and the `state` for the next bin. The first is None.

        It must change nothing that it is given, and depend on nothing else, so that a session can be run again.
        """

    def train(self, name: str, lessons: TrainingSet, settings: TrainingSettings, base: Decoder | None) -> Trained:
        kept: deque[tuple[np.ndarray, ...]] = deque()
        for inputs, position, velocity, screen in lessons.examples():
            target = 0 * position if screen is None else np.nan_to_num(screen[:, 2], nan=-1)
            kept.append((inputs, position, velocity / lessons.bin_s, target))
            while len(kept) > 1 and sum(each[0].size for each in kept) > MOST_VALUES:
                kept.popleft()
        inputs, position, velocity, target = map(np.concatenate, zip(*kept, strict=True))
        is_closed = settings.position_mode == "integrate" if settings.position_mode else learns_intention(name)
        key, data = registry.section_name(name), TrainingData(inputs, position, velocity, lessons.bin_s, is_closed)
        data.trial_starts = np.append(0, np.flatnonzero(np.diff(target, axis=0).any(axis=1)) + 1)
        if base and isinstance(base.model, Plugged) and base.model.package == registry.package("decoders", name):
            data.earlier = {key: each.copy() for key, each in base.model.arrays.items()}
        if sections.is_broken(key):
            raise registry.failure("decoders", name, "cannot run without its settings")
        own = settings._sections.get(key) or sections.registered().get(key, lambda: None)()
        arrays = calls.in_line(
            name, lambda: {key: np.array(each, order="C") for key, each in self.fit(data, own).items()}
        )
        if odd := [key for key, each in arrays.items() if each.dtype.kind not in "biuf" or not np.isfinite(each).all()]:
            raise registry.failure("decoders", name, f"gave {odd[0]!r}, which is no array of finite numbers")
        return Trained(Plugged(name, registry.package("decoders", name), arrays))


@dataclass(frozen=True)
class Plugged(Stored):
    KEYS = keys("name", "package")
    kind: ClassVar[str] = "plugin"
    integrates: ClassVar[bool] = True
    name: str
    package: str
    arrays: Arrays

    def stored(self) -> dict[str, Any]:
        return super().stored() | {f"arrays.{name}": array for name, array in self.arrays.items()}

    @classmethod
    def from_stored(cls, values: Mapping[str, Any]) -> Self:
        arrays = {key.removeprefix("arrays."): array for key, array in values.items() if key not in cls.KEYS}
        return cls(values["name"], values["package"], arrays)

    def expected(self, position: np.ndarray) -> np.ndarray:
        return np.zeros(1)

    def without(self, active_inputs: np.ndarray) -> Self:
        return self

    def start(
        self, inputs: np.ndarray, position: np.ndarray, velocity: np.ndarray, bounds: tuple[float, float], bin_s: float
    ) -> "PluggedStepper":
        registry.load("decoders", self.name, self.package)
        plugin: DecoderPlugin = registry.made("decoders", self.name, DecoderPlugin)
        return PluggedStepper(self.name, partial(plugin.step, self.arrays), inputs, position, bounds, bin_s)


class PluggedStepper:
    """Runs code that is not ours, through `call`. `step` is as a plug-in's, without the arrays."""

    def __init__(
        self,
        name: str,
        step: Callable[..., tuple[ArrayLike, Any]],
        inputs: np.ndarray,
        position: np.ndarray,
        bounds: tuple[float, float],
        bin_s: float,
    ) -> None:
        self.call: calls.Caller = calls.in_line
        self._name, self._step = name, step
        self._inputs, self._position, self._bounds, self._bin_s = inputs, position, bounds, bin_s
        self._state: Any = None

    def move_to(self, position: list[float]) -> None:
        self._position = np.array(position)

    def step(self) -> tuple[list[float], list[float]] | None:
        given = self._inputs.copy(), self._position.copy(), self._state

        def job() -> tuple[np.ndarray, Any]:
            answer, state = self._step(*given)
            velocity = np.array(answer, float).ravel()
            if velocity.shape != given[1].shape or not (np.abs(velocity) <= limits.ANSWER).all():
                raise ValueError(f"it gave {velocity[:8].tolist()} as the velocity of {len(given[1])} finger groups")
            return velocity, state

        result = self.call(self._name, job)
        if result is None:
            return None
        velocity, self._state = result
        self._position = np.clip(self._position + self._bin_s * velocity, *self._bounds)
        return self._position.tolist(), velocity.tolist()

"""A lab's own network as a decoder's model: an ONNX file, run by onnxruntime on one thread."""

import math
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from spikeband.decoders.imported.screening import MOST_VALUES, screen
from spikeband.decoders.plugin import PluggedStepper
from spikeband.decoders.stored import Stored, keys
from spikeband.errors import SpikebandError, require

TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64}
FIRST_STEP_S = 2.0  # after which a model that is still running is stopped


class Runtime:
    """The first input is one bin's features, and the first output the movement. The others pair up as the state."""

    def __init__(self, file: bytes, features: int) -> None:
        screen(file)
        self._library = require("onnxruntime", "onnx")
        options = self._library.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        # Optimising runs parts of the model with no limit on the time, and rounds differently on each processor.
        options.graph_optimization_level = self._library.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.log_severity_level = 4
        try:
            self._session = self._library.InferenceSession(file, options, providers=["CPUExecutionProvider"])
        except Exception as error:
            raise SpikebandError(f"onnxruntime cannot load it: {error}") from None
        inputs, outputs = self._session.get_inputs(), self._session.get_outputs()
        if len(inputs) != len(outputs):
            raise SpikebandError(
                f"it has {len(inputs)} inputs and {len(outputs)} outputs. After the features and the movement, "
                "each input needs an output, as the state that it gets in the next bin"
            )
        self._names = [each.name for each in inputs]
        self._bin, *self._first_state = (_zeros(each, features if each is inputs[0] else 1) for each in inputs)
        if self._bin.size != features:
            raise SpikebandError(f"its first input has the shape {inputs[0].shape}, and should have (1, {features})")
        self.fingers = self._try_out()

    def step(self, features: np.ndarray, state: list[np.ndarray] | None, options: Any = None) -> tuple[Any, Any]:
        """The movement, and the state for the next bin. The first state is None."""
        given = features.astype(self._bin.dtype).reshape(self._bin.shape), *(state or self._first_state)
        movement, *state = self._session.run(None, dict(zip(self._names, given, strict=True)), options)
        return movement, state

    def _try_out(self) -> int:
        """Returns how many values it gives."""
        options = self._library.RunOptions()
        timer = threading.Timer(FIRST_STEP_S, setattr, (options, "terminate", True))
        timer.start()
        try:
            movement, state = self.step(self._bin, None, options)
        except Exception as error:
            reason = f"is too slow: a step took over {FIRST_STEP_S:g} s" if options.terminate else f"fails: {error}"
            raise SpikebandError(f"it {reason}") from None
        finally:
            timer.cancel()
        for name, before, after in zip(self._names[1:], self._first_state, state, strict=True):
            if np.shape(after) != before.shape or getattr(after, "dtype", None) != before.dtype:
                raise SpikebandError(
                    f"its state {name!r} goes in with the shape {before.shape}, and comes out with {np.shape(after)}"
                )
        if not isinstance(movement, np.ndarray) or movement.dtype.kind != "f" or not np.isfinite(movement).all():
            raise SpikebandError("its first output is no array of finite numbers")
        return movement.size


def _zeros(described: Any, last_size: int) -> np.ndarray:
    """For one of its inputs. A size that is left open is 1, or for the last dimension `last_size`."""
    if described.type not in TYPES:
        raise SpikebandError(f"its input {described.name!r} is a {described.type}, and should hold float32 or float64")
    shape = [each if isinstance(each, int) else 1 for each in described.shape]
    if shape and not isinstance(described.shape[-1], int):
        shape[-1] = last_size
    if math.prod(shape) > MOST_VALUES:
        raise SpikebandError(f"its input {described.name!r} has over {MOST_VALUES:,} values")
    return np.zeros(shape, TYPES[described.type])


@dataclass(frozen=True)
class Imported(Stored):
    KEYS = keys("file", "offset", "scale", "gives_position")
    kind: ClassVar[str] = "onnx"
    file: np.ndarray  # its bytes
    offset: np.ndarray  # it is given offset + scale · z-score, which for a model of raw features undoes the z-scoring
    scale: np.ndarray
    gives_position: bool

    @property
    def integrates(self) -> bool:
        return not self.gives_position

    @cached_property
    def runtime(self) -> Runtime:
        """Made on first use, so that a session opens where onnxruntime is not installed."""
        return Runtime(self.file.tobytes(), len(self.offset))

    def expected(self, position: np.ndarray) -> np.ndarray:
        return np.zeros(1)

    def without(self, active_inputs: np.ndarray) -> Self:
        return self

    def start(
        self, inputs: np.ndarray, position: np.ndarray, velocity: np.ndarray, bounds: tuple[float, float], bin_s: float
    ) -> PluggedStepper:
        runtime = self.runtime
        if runtime.fingers != len(position):
            raise SpikebandError(f"its first output has {runtime.fingers} values, for {len(position)} finger groups")

        def step(z_scores: np.ndarray, position: np.ndarray, state: Any) -> tuple[np.ndarray, Any]:
            movement, state = runtime.step(self.offset + self.scale * z_scores, state)
            if self.gives_position:
                return (movement.ravel() - position) / bin_s, state
            return movement, state

        return PluggedStepper(self.kind, step, inputs, position, bounds, bin_s)

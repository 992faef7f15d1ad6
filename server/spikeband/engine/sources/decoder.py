"""A trained decoder as the source, ours or a plug-in's."""

from collections.abc import Iterable

import numpy as np

from spikeband.decoders.decoder import Decoder, Runner
from spikeband.decoders.output_filter import OutputFilter
from spikeband.decoders.plugin import PluggedStepper
from spikeband.decoders.stats.guard import CheckedBin
from spikeband.engine.sources.source import Movement, NoMovement
from spikeband.engine.update import BinInput
from spikeband.features.calls import Caller
from spikeband.protocol.quality import Flag, Flags
from spikeband_kernels.decoding import LinearRecursion
from spikeband_kernels.network import NetworkStepper


class DecoderSource:
    def __init__(
        self,
        decoder: Decoder,
        position: list[float] | None,
        velocity: list[float] | None,
        history: Iterable[np.ndarray],
        call: Caller,
    ) -> None:
        """`history` has the z-scores of the last bins, the oldest first."""
        self._decoder = decoder
        self.runner = Runner(decoder, position, velocity)
        self.start: list[float] | None = self.runner.position
        self.bounds = self.runner.bounds
        for z_scores in history:
            self.runner.read(z_scores)
        self.is_compiled = isinstance(self.runner.stepper, LinearRecursion | NetworkStepper)  # and it never fails
        self._failure: Flags = (Flag.HELD,)
        if isinstance(self.runner.stepper, PluggedStepper):
            self.runner.stepper.call = call
            self._failure = (Flag.HELD, Flag.PLUGIN_FAULT)

    def correct(self, bias: tuple[float, ...], velocity: list[float] | None) -> None:
        """From now on, take this velocity from the model's. The fingers have that `velocity` now."""
        fingers, own = self._decoder.fingers, self._decoder.shaping or OutputFilter()
        self.runner.filter = own.less(bias or (0.0,) * fingers).start(velocity or [0.0] * fingers, self._decoder.bin_s)

    def read(self, given: BinInput, checked: CheckedBin) -> None:
        self.runner.read(checked.z_scores)

    def step(self, shown: list[float] | None) -> Movement | NoMovement:
        assert shown is not None
        moved = self.runner.step(shown)
        if moved is None:
            return NoMovement(self._failure)
        return Movement(*moved, self.runner.integrates)

    def move_to(self, position: list[float]) -> None:
        self.runner.move_to(position)

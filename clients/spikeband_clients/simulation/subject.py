"""A simulated subject: it sees the screen, and gives off samples."""

import numpy as np

from spikeband.bin_clock import BinClock
from spikeband.settings import SubjectSettings
from spikeband.wire import Block, StreamFormat
from spikeband_clients.simulation.amplifier import Amplifier
from spikeband_clients.simulation.neurons import RATE_HZ, Electrodes, Neurons
from spikeband_clients.simulation.user import User, View


class Subject:
    """It advances one bin a step. The same seed and the same views give the same samples."""

    def __init__(self, settings: SubjectSettings, bin_s: float, seed: int) -> None:
        anatomy, movement, firing = (np.random.default_rng([seed, 2, part]) for part in range(3))
        self.bin, self.bin_s = 0, bin_s
        self.user = User(settings.fingers, bin_s, settings.visual_delay_s, movement)
        self.neurons = Neurons(settings, anatomy)
        self.amplifier = Amplifier(settings.channels, settings.kind)
        self._clock = BinClock(bin_s, RATE_HZ)
        self._electrodes = Electrodes(self.neurons, settings, self._clock.start(1) + 1, firing)
        self._hand = StreamFormat("hand", "hand", 1 / bin_s, settings.fingers, "float32")

    @property
    def seen_bin(self) -> int:
        """The bin whose view the next step acts on. It is negative at first, when there is none."""
        return self.bin - 1 - self.user.delay_bins

    def step(self, view: View | None, lent_push: list[float] | None = None) -> list[Block]:
        """The hand's block and then the neural one."""
        push = self.user.step(view, lent_push)
        first, end = self._clock.start(self.bin), self._clock.start(self.bin + 1)
        microvolts = self._electrodes.microvolts(self.neurons.rates_hz(push, self.user.believed), end - first)
        hand = Block(self._hand, self.bin, self.user.hand[None].astype("<f4"))
        self.bin += 1
        return [hand, self.amplifier.block(first, microvolts)]

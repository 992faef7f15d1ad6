"""A simulated subject: it sees the screen, and gives off samples."""

import numpy as np

from spikeband.features.bin_clock import BinClock
from spikeband.protocol.wire import Block, StreamFormat
from spikeband_clients.simulation.amplifier import Amplifier
from spikeband_clients.simulation.faults import Faults
from spikeband_clients.simulation.field import Effort, Field
from spikeband_clients.simulation.neurons import RATE_HZ, Electrodes, Neurons
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.simulation.user import User, View


class Subject:
    """It advances one bin a step. The same seed and the same views give the same samples."""

    def __init__(self, settings: SubjectSettings, bin_s: float, seed: int) -> None:
        anatomy, movement, firing, ageing, field = (np.random.default_rng([seed, 2, part]) for part in range(5))
        self.bin, self.bin_s = 0, bin_s
        self.user = User(settings.fingers, bin_s, settings.visual_delay_s, movement)
        self.neurons = Neurons(settings, anatomy)
        self.amplifier = Amplifier(settings.channels, settings.kind)
        self._clock = BinClock(bin_s, RATE_HZ)
        self._electrodes = Electrodes(self.neurons, settings, self._clock.start(1) + 1, firing)
        self._faults = Faults(settings, self.neurons, ageing)
        self.field = Field(settings, field) if settings.field_potentials else None
        self._effort = Effort(settings.gamma_control, bin_s, field)
        self._has_hand = settings.can_move and not settings.field_potentials
        self._hand = StreamFormat("hand", "hand", 1 / bin_s, settings.fingers, "float32")

    @property
    def seen_bin(self) -> int:
        """The bin whose view the next step acts on. It is negative at first, when there is none."""
        return self.bin - 1 - self.user.delay_bins

    def step(self, view: View | None, lent_push: list[float] | None = None) -> list[Block]:
        """The hand's block, if it can move, and then the neural one."""
        self._faults.advance(self.bin * self.bin_s)
        # With field potentials the subject steers its gamma, and leaves its fingers be.
        push = self.user.step(None if self.field else view, lent_push)
        first, end = self._clock.start(self.bin), self._clock.start(self.bin + 1)
        microvolts = self._electrodes.microvolts(self.neurons.rates_hz(push, self.user.believed), end - first)
        if self.field:
            effort = self._effort.step(view)
            microvolts += self.field.microvolts(lent_push[0] if lent_push else effort, first, end - first)
        self._faults.spoil(microvolts)
        hand = Block(self._hand, self.bin, self.user.hand[None].astype("<f4"))
        self.bin += 1
        return [hand] * self._has_hand + [self.amplifier.block(first, microvolts)]

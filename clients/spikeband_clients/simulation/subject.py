"""A simulated subject: it sees the screen, and gives off samples."""

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import BinClock
from spikeband.protocol.wire import UNNUMBERED, Block, StreamFormat
from spikeband_clients.simulation import likeness
from spikeband_clients.simulation.amplifier import Amplifier, Carrier
from spikeband_clients.simulation.computer import Computer
from spikeband_clients.simulation.faults import Faults
from spikeband_clients.simulation.field import Effort, Field
from spikeband_clients.simulation.grasp import GraspTuning
from spikeband_clients.simulation.neurons import RATE_HZ, Electrodes, Neurons
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.simulation.stimulator import Stimulator
from spikeband_clients.simulation.user import User, View


def completed(settings: SubjectSettings, bin_s: float) -> SubjectSettings:
    """A subject that is like a recording has its fingers, and by default sends its channels as features."""
    if not settings.like:
        return settings
    found = likeness.fitted(settings.like, settings.like_part, bin_s)
    given = settings.model_dump(exclude_unset=True)
    return SubjectSettings.model_validate(
        {"channels": found.residuals.shape[1], "kind": "features"} | given | {"fingers": found.fingers}
    )


class Subject:
    """It advances one bin a step. The same seed and the same views give the same samples."""

    def __init__(self, settings: SubjectSettings, bin_s: float, seed: int) -> None:
        anatomy, movement, firing, ageing, field = (np.random.default_rng([seed, 2, part]) for part in range(5))
        self.settings = settings = completed(settings, bin_s)
        self.bin, self.bin_s = 0, bin_s
        self.user = User(settings, bin_s, movement)
        self.neurons = Neurons(settings, anatomy)
        self._clock, self._firing = BinClock(bin_s, RATE_HZ), firing
        self._copy: likeness.Copy | None = None
        if settings.like:
            found = likeness.fitted(settings.like, settings.like_part, bin_s)
            self._copy = likeness.Copy(found, settings.channels, bin_s, firing)
        if settings.kind == "features":
            if settings.field_potentials or settings.dying_share or settings.noisy_share or settings.artefacts_per_min:
                raise SpikebandError('field potentials and faults of the array need subject.kind = "broadband"')
            self.format = StreamFormat("neural", "features", 1 / bin_s, settings.channels, "float32")
        elif settings.baseline_shift_sd:
            raise SpikebandError('subject.baseline_shift_sd needs subject.kind = "features"')
        else:
            self._amplifier = Amplifier(settings.channels, settings.kind)
            self.format = self._amplifier.format
            self._electrodes: Carrier | Electrodes = (
                Carrier(settings.channels, self._clock, anatomy)
                if settings.like
                else Electrodes(self.neurons, settings, self._clock.start(1) + 1, firing)
            )
        self._faults = Faults(settings, self.neurons, self._copy, bin_s, ageing)
        self._grasp = GraspTuning(len(self._faults.angle), settings.click_strength, np.random.default_rng([seed, 4]))
        self.computer = Computer(np.random.default_rng([seed, 5]))
        self.computer.is_resting = not settings.uses_computer
        if settings.uses_computer and settings.fingers != 2:
            raise SpikebandError(f"a subject who uses a computer needs subject.fingers = 2, not {settings.fingers}")
        self.field = Field(settings, field) if settings.field_potentials else None
        self._stimulator: Stimulator | None = None
        if settings.stimulation_hz:
            if settings.kind != "broadband":
                raise SpikebandError('stimulation needs subject.kind = "broadband"')
            rng = np.random.default_rng([seed, 3])
            self._stimulator = Stimulator(settings.stimulation_hz, settings.stimulation_uv, settings.channels, rng)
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
        if view and len(view.position) == 2 and not view.has_task:
            view = self.computer.under(view, self.bin * self.bin_s)
        # With field potentials the subject steers its gamma, and leaves its fingers be.
        push = self.user.step(None if self.field else view, lent_push)
        grasp = self._grasp.answer(self.user.grasping, self._faults.angle) if self.user.grasping.any() else 0.0
        if self._copy:
            activity = self._copy.features(self.user.believed, self.user.hand_velocity, push, grasp)
        else:
            activity = self.neurons.rates_hz(push, self.user.believed, grasp)
        neural = (
            self._features(activity) if self.format.kind == "features" else self._samples(activity, view, lent_push)
        )
        hand = Block(
            self._hand, self.bin if self.settings.numbers_hand else UNNUMBERED, self.user.hand[None].astype("<f4")
        )
        self.bin += 1
        return [hand] * self._has_hand + [neural]

    def _features(self, activity: np.ndarray) -> Block:
        """The neurons give their spike counts, channel by channel."""
        if not self._copy:
            activity = self._firing.poisson(np.bincount(self.neurons.channel, activity) * self.bin_s)
        return Block(self.format, self.bin, self._faults.shifted(activity)[None].astype("<f4"))

    def _samples(self, activity: np.ndarray, view: View | None, lent_push: list[float] | None) -> Block:
        first, end = self._clock.start(self.bin), self._clock.start(self.bin + 1)
        microvolts = self._electrodes.microvolts(activity, end - first)
        if self.field:
            effort = self._effort.step(view)
            microvolts += self.field.microvolts(lent_push[0] if lent_push else effort, first, end - first)
        self._faults.spoil(microvolts)
        if self._stimulator:
            self._stimulator.add_to(microvolts, first)
        return self._amplifier.block(first, microvolts)

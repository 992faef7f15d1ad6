"""The last part of the closed loop: what becomes of an intended movement, whichever source it came from."""

from spikeband.decoders.output_filter import OutputFilter, kept_share
from spikeband.engine.assistance import Assistance
from spikeband.engine.perturbation import Perturbation
from spikeband.engine.sources.source import HandMovement, Movement
from spikeband.protocol.quality import Flag, Flags
from spikeband.settings.server import OutputSettings
from spikeband_kernels.output_filter import OutputStep


class Output(OutputStep):
    """It owns the `position` and `velocity` on show. Only `move` and `move_alone` change a position."""

    def __init__(self, settings: OutputSettings, bin_s: float) -> None:
        self.bin_s, self._settings = bin_s, settings
        self.is_frozen = False
        self.assistance: Assistance | None = None
        self.perturbation: Perturbation | None = None
        self.start: list[float] | None = None  # where a new source's first movement begins

    @property
    def before(self) -> list[float] | None:
        """The position that the next movement begins at."""
        return self.start or self.position

    @property
    def source_velocity(self) -> list[float] | None:
        """What a new source must begin with, for the fingers to keep their speed."""
        if self.perturbation:
            return None
        return self.velocity and [each / self._settings.gain for each in self.velocity]

    def restart(self, start: list[float] | None, bounds: tuple[float, float]) -> None:
        """A source has started there."""
        self.start = start
        self.low, self.high = bounds
        self.set(self._settings)

    def set(self, settings: OutputSettings) -> None:
        self._settings, self.filter = settings, None
        self.perturbation = Perturbation(settings, self.bin_s) if settings.is_perturbed else None
        self.kept = kept_share(settings.smoothing_s, self.bin_s)
        if self.before and (settings.gain != 1 or settings.smoothing_s):
            velocity = self.velocity or []
            if len(velocity) != len(self.before):
                velocity = [0.0] * len(self.before)
            self.filter = OutputFilter(settings.gain, settings.smoothing_s).start(velocity, self.bin_s)

    def freeze(self, is_frozen: bool) -> None:
        self.is_frozen, self.velocity, self.start = is_frozen, None, None

    def hold(self, because: Flags) -> Flags:
        """Keep the fingers where they are. A delayed movement that is due now is dropped, and never shown late."""
        if self.perturbation:
            self.perturbation.step(None)
        return self._stay(because)

    def _stay(self, because: Flags) -> Flags:
        """Fingers that were not on show yet appear where their source starts."""
        if self.start and len(self.start) != len(self.position or ()):
            self.position = self.start
        if self.position:
            self.velocity = [0.0] * len(self.position)
        return because

    def move(self, movement: Movement | HandMovement) -> Flags:
        if self.perturbation is None:
            return self._show(movement)
        if not self.perturbation.fits(movement):
            return self.hold((Flag.HELD,))
        due = self.perturbation.step(movement)
        return self._stay(()) if due is None else self._show(due)

    def _show(self, movement: Movement | HandMovement) -> Flags:
        if isinstance(movement, HandMovement):
            return self._follow_hand(movement)
        before = self.position = self.before
        self.start = None
        self.follow(*movement)
        return self._assist(before)

    def move_alone(self) -> Flags:
        """With no decoder to blend with, the computer supplies all of the movement."""
        assert self.assistance
        self.position, self.velocity = self.assistance.blend(self.position, None)
        return (Flag.ASSISTED,)

    def _assist(self, before: list[float] | None) -> Flags:
        if not self.assistance or len(self.assistance.target) != len(before or ()):
            return ()
        self.position, self.velocity = self.assistance.blend(before, self.velocity)
        return (Flag.ASSISTED,)

    def _follow_hand(self, hand: HandMovement) -> Flags:
        position = [min(max(each, self.low), self.high) for each in hand.position]
        self.velocity = [0.0] * len(position)
        if hand.elapsed_s and self.position and len(self.position) == len(position):
            self.velocity = [(new - old) / hand.elapsed_s for new, old in zip(position, self.position, strict=True)]
        self.position = position
        return () if position == hand.position else (Flag.HAND_CLIPPED,)

from collections.abc import Sequence

from spikeband_kernels.stage import Stage

class Blanker(Stage):
    """Passes samples on to a stage, without the stimulation pulses and their margins.

    A pulse is a sample at which over half of the channels are further than `above` from their running levels. Those
    follow every `level_every`th sample. The stage gets each sample `before` samples late, so that it can be spared the
    ones just before a pulse.
    """

    blanked: int
    """How many samples it has left out. The caller resets it."""

    def __init__(self, inner: Stage, above: float, before: int, after: int, level_every: int) -> None: ...
    def restart(self, sample: int) -> None:
        """The next sample has this number, and does not follow the last."""

    def leave_out(self, spans: Sequence[tuple[int, int]]) -> None:
        """Also leave out the samples from each start up to its stop, as far as they have not come yet."""

from collections.abc import Sequence

import numpy as np

from spikeband_kernels.accumulator import Accumulator

class ZeroPhase(Accumulator):
    """An accumulator of `forward`'s output, of which sample n is first replaced by the sum of taps[k] · sample n + k.

    With the filter's own impulse response as the taps, that is the backward pass. A sample is known one tap less than
    their number late, so after a restart that many samples count toward `remaining` and yield nothing.
    """

    def __init__(
        self, forward: Accumulator, taps: np.ndarray, rectify: bool, keep_every: int = 1, path: str | None = None
    ) -> None: ...

def share_filters(stages: Sequence[ZeroPhase]) -> None:
    """Filter once for those with the same taps. All must get the same samples, and be closed in this order."""

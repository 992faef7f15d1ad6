from collections.abc import Sequence

import numpy as np

from spikeband_kernels.reference import Reference
from spikeband_kernels.stage import Stage

class Chain(Stage):
    """Feeds every stage the same samples. Restarting and closing them is left to the caller."""

    extremes: np.ndarray
    """With a reference: (2, channels), the least and the most of the samples before it. The caller resets them."""

    def __init__(self, stages: Sequence[Stage], reference: Reference | None = None) -> None: ...
    def use(self, stages: Sequence[Stage], reference: Reference | None) -> None:
        """Go on with these, from the next bin on."""

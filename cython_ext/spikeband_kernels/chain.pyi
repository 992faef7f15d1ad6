from collections.abc import Sequence

import numpy as np

from spikeband_kernels.reference import Reference
from spikeband_kernels.stage import Stage

class Chain(Stage):
    """Feeds every stage the same samples. Restarting and closing them is left to the caller."""

    is_railed: np.ndarray
    is_sound: np.ndarray

    def __init__(self, stages: Sequence[Stage], reference: Reference | None = None) -> None: ...
    def use(self, stages: Sequence[Stage], reference: Reference | None) -> None:
        """Go on with these, from the next bin on."""

    def review(self, rail: float, is_wanted: np.ndarray) -> bool:
        """Judge the samples before the reference, since the last review. Whether any channel `is_railed`.

        A channel `is_sound` if it is wanted, has varied, and is not railed. All three are uint8.
        """

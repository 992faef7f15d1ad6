"""Baseline tracking: follows slow drift in each feature's mean."""

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.features.binner import Bin

LARGEST_STEP_SD = 3.0  # so that no artefact drags it far


class Baseline:
    """It follows only what the fingers' position does not explain, so a long hold is not learned away.

    Movement is not subtracted: within a bounded range it averages out, and a lasting one is a bias.
    """

    def __init__(self, decoder: Decoder, half_life_s: float, mean: np.ndarray) -> None:
        """It changes `mean` in place."""
        self._decoder, self.mean = decoder, mean
        self._rate = 1 - 0.5 ** (decoder.bin_s / half_life_s)

    def follow(self, bin: Bin, position: list[float], is_read: np.ndarray) -> None:
        decoder = self._decoder
        expected = decoder.model.expected(np.array(position))[: decoder.channels]
        surprise = np.clip((bin.values - self.mean) / decoder.spread - expected, -LARGEST_STEP_SD, LARGEST_STEP_SD)
        is_sound = is_read if bin.faults is None else is_read & (bin.faults == 0)
        self.mean += self._rate * decoder.spread * surprise * is_sound

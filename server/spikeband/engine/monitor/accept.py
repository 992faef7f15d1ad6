"""Takes a lasting change of level as the new normal, when the operator says so."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from spikeband.decoders.decoder import Decoder, identified
from spikeband.decoders.stats.ranges import by_channel
from spikeband.errors import SpikebandError
from spikeband.features.binner import Bin

CHANGED_SD = 2.0  # a channel this far from the array's own change gets a factor of its own
FLAT = "the signals are flat, and no decoder can read that; check the amplifier"


def scaled(decoder: Decoder, bins: Sequence[Bin]) -> Decoder:
    """A copy of the decoder for the levels in these bins."""
    trained = decoder.statistics.ranges
    sizes = np.abs(by_channel(np.array([each.values for each in bins], float), decoder.values_per_channel))
    varies = (trained.level > 0) & (np.ptp(sizes, axis=0) > 0)
    if not varies.any():
        raise SpikebandError(FLAT)
    own = np.divide(sizes.mean(axis=0), trained.level, out=np.ones_like(trained.level), where=varies)
    # The median, weighted toward the channels whose level is surest. Behaviour moves each one's own.
    order = np.argsort(own)
    weight = np.cumsum(((trained.level / trained.sd) ** 2 * varies)[order])
    shared = own[order[np.searchsorted(weight, weight[-1] / 2)]]
    has_own = varies & (np.abs(own - shared) * trained.level > CHANGED_SD * shared * trained.sd)
    copy = decoder.rescaled(np.where(has_own, own, shared))
    note = f"scaled by {shared:.3g} to accept a change of level"
    return identified(dataclasses.replace(copy, notes=(*decoder.notes, note), origin=decoder.lineage))

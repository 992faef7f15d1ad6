"""Takes a lasting change of level as the new normal, when the operator says so."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.identity import named
from spikeband.decoders.stats.ranges import by_channel
from spikeband.errors import SpikebandError
from spikeband.features.binner import Bin

CHANGED_SD = 2.0  # a channel this far from the array's own change gets a factor of its own


def accepted(decoder: Decoder, bins: Sequence[Bin]) -> Decoder:
    """The decoder, scaled to the levels in these bins."""
    usual = decoder.known_usual
    sizes = np.abs(by_channel(np.array([each.values for each in bins], float), decoder.values_per_channel))
    level, is_trained = sizes.mean(axis=0), usual.level > 0
    if not (is_lively := is_trained & (np.ptp(sizes, axis=0) > 0)).any():
        raise SpikebandError("the signals are flat, and no decoder can read that; check the amplifier")
    own = np.divide(level, usual.level, out=np.ones_like(level), where=is_lively)
    # The median, weighted toward the channels whose level is surest. Behaviour moves each one's own.
    order = np.argsort(own)
    weight = np.cumsum(((usual.level / usual.spread) ** 2 * is_lively)[order])
    shared = own[order[np.searchsorted(weight, weight[-1] / 2)]]
    has_own = is_lively & (np.abs(own - shared) * usual.level > CHANGED_SD * shared * usual.spread)
    note = f"scaled by {shared:.3g} to accept a change of level"
    scaled = decoder.rescaled(np.where(has_own, own, shared))
    return named(dataclasses.replace(scaled, notes=(*decoder.notes, note)))

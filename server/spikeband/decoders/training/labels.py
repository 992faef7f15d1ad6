"""What our own decoders learn from, as plain arrays for a lab's."""

from typing import NamedTuple

import numpy as np

from spikeband.decoders.table import Table
from spikeband.decoders.training.training_set import FEWEST_BINS, labels
from spikeband.decoders.user_model import user
from spikeband.decoders.user_model.block import Seen
from spikeband.decoders.user_model.intention import MOST_BINS
from spikeband.decoders.user_model.labels import typical_speed
from spikeband.errors import SpikebandError
from spikeband.settings import TrainingSettings


class Labels(NamedTuple):
    """Features with the movement that the subject meant. Bins without a label, or with mostly faults, are left out.

    Attributes:
        features: (bins, features), as extracted and not z-scored. A faulty value is replaced by its feature's mean.
        position: (bins, fingers), from 0 to 1: what was on show during the bin.
        velocity: (bins, fingers), in range per second. Under hand control it is the measured one. Under a decoder it
            is the intended one, at the speed at which that decoder moved.
        trial_starts: The rows at which a new target appears, or which follow a gap. The first is 0.
        bin_s: A bin's length in seconds.

    Example:
        >>> labels = session.labels("kalman")
        >>> trials = np.split(labels.features, labels.trial_starts[1:])
    """

    features: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    trial_starts: np.ndarray
    bin_s: float


def labelled(table: Table) -> Labels:
    is_closed_loop = table.decoded_velocity is not None and table.target is not None
    position, velocity = labels(table, is_closed_loop, TrainingSettings())
    is_faulty = ~np.isfinite(table.features) | (False if table.faults is None else table.faults != 0)
    is_kept = np.isfinite(position + velocity).all(axis=1) & (is_faulty.mean(axis=1) <= 0.5)
    if table.target is not None and np.isfinite(table.target).any():
        is_kept &= np.isfinite(table.target).all(axis=1)
    if is_kept.sum() < FEWEST_BINS:
        raise SpikebandError(f"too little data: {is_kept.sum()} bins have a label, and training needs {FEWEST_BINS}")
    kept, is_faulty, velocity = table.rows(is_kept), is_faulty[is_kept], velocity[is_kept] / table.bin_s
    sound = np.where(is_faulty, 0, kept.features)
    mean = sound.sum(axis=0) / np.maximum((~is_faulty).sum(axis=0), 1)
    if is_closed_loop:
        velocity = _by_the_users_model(kept, velocity)
    features = np.where(is_faulty, mean, sound).astype(np.float32)
    return Labels(features, position[is_kept], velocity, _trial_starts(kept), table.bin_s)


def _by_the_users_model(table: Table, published: np.ndarray) -> np.ndarray:
    """The fitted user's push, at the speed of ReFIT's `published` labels. With too few trials, those themselves."""
    assert table.position is not None and table.decoded_velocity is not None and table.target is not None
    seen, last = (
        Seen(table.position, table.decoded_velocity, table.target, table.target_radius, table.bin_s),
        slice(-MOST_BINS, None),
    )
    latest = Seen(seen.position[last], seen.velocity[last], seen.target[last], seen.radius, seen.bin_s)
    if not latest.is_enough:
        return published
    push = user.fit(latest, latest.velocity)[0].push(seen)
    return push * typical_speed(published) / max(typical_speed(push), 1e-300)


def _trial_starts(table: Table) -> np.ndarray:
    is_start = ~table.follows()
    if table.target is not None:
        is_start[1:] |= np.nan_to_num(np.diff(table.target, axis=0)).any(axis=1)
    return np.flatnonzero(is_start)

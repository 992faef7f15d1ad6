"""Fine-tuning: training that starts from an earlier decoder, so that a minute of the new day is enough."""

import dataclasses
from typing import Any

import numpy as np

from spikeband.decoders.decoder import Decoder, identified
from spikeband.decoders.kalman import fine_tuning as kalman
from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.model import Examples, Trained, TrainingSet
from spikeband.decoders.network import fine_tuning as network
from spikeband.decoders.network.network import Network
from spikeband.decoders.stats.active import ActiveStatistics
from spikeband.decoders.table import Rows, Table
from spikeband.decoders.training import centring
from spikeband.decoders.training.pooling import scored_days
from spikeband.decoders.training.training_set import build_training_set, labels
from spikeband.decoders.user_model import intention
from spikeband.decoders.user_model.block import Seen
from spikeband.decoders.user_model.labels import typical_speed
from spikeband.decoders.user_model.user import Loop
from spikeband.errors import SpikebandError
from spikeband.settings import TrainingSettings
from spikeband.settings.features import CALIBRATED

MOST_ANCESTORS = 1000
FEW_S = 30.0
STILL_SD, OTHER_SPEED = 0.02, 10.0  # of a finger's position; and a factor on the speed in training
KEPT = ("lag_bins", "history_bins", "position_mode")  # the settings that are the old decoder's


def is_possible(old: Decoder) -> bool:
    return isinstance(old.model, Kalman | Network)


def check_origin(old: Decoder, method: str | None = None) -> None:
    if not is_possible(old):
        raise SpikebandError(f"only a Kalman filter or a network can be trained further, and {old.id} is neither")
    if method not in (None, old.method):
        raise SpikebandError(f"a decoder that starts from {old.id} keeps its method, {old.method}; drop {method!r}")


def train(rows: Rows, old: Decoder, settings: TrainingSettings) -> Decoder:
    """It keeps the old one's method, lag, history and position mode."""
    check_origin(old)
    if (first := next(rows.pieces(), None)) is None:
        raise SpikebandError("too little data: 0 bins")
    _check_fits(old, first, settings)
    is_closed_loop = first.decoded_velocity is not None and first.target is not None
    mask = tuple(sorted({*settings.mask, *(() if "mask" in settings.model_fields_set else old.excluded)}))
    settings = settings.model_copy(update={"lag_bins": old.lag_bins, "history_bins": old.history_bins})
    days = scored_days(rows, mask)
    training_set, notes = build_training_set(days, is_closed_loop, settings, old.is_bounded)
    today, (last, z_scoring) = _in_old_units(old, training_set, is_closed_loop), days[-1]
    _check_moves(old, today)
    if len(today.inputs) * old.bin_s < FEW_S:
        notes.append("little data: a minute is advised, and this may be worse than the old decoder with adapt.align")
    trained = (is_closed_loop and _refitted(old, training_set, settings)) or _continued(
        old, today, training_set, settings.seed
    )
    decoder = dataclasses.replace(
        old,
        settings=first.settings or old.settings,
        **z_scoring.kept(),
        model=trained.model,
        shaping=trained.output_filter,
        trained_bins=len(today.inputs),
        notes=(
            f"continues {old.id} on {len(today.inputs) * old.bin_s:.0f} s",
            *z_scoring.notes,
            *notes,
            *trained.notes,
        ),
        streams=first.streams or old.streams,
        excluded=mask,
        ancestors=(*old.ancestors, old.id)[-MOST_ANCESTORS:],
        is_recalibrated=False,
        origin=None,
        forecast=trained.forecast,
    )
    habit = ActiveStatistics.measured(last, z_scoring.ranges, z_scoring.active)
    habit = habit and centring.without_push(centring.at_typical_position(habit, decoder, today.position), decoder)
    return identified(dataclasses.replace(decoder, habit=habit))


def _check_fits(old: Decoder, table: Table, settings: TrainingSettings) -> None:
    old.check_width(table.features.shape[1])
    fingers = labels(table, False, settings)[0].shape[1]
    mode = "integrate" if old.model.integrates else "estimate"
    trained: dict[str, Any] = dict(zip(KEPT, (old.lag_bins, old.history_bins, mode), strict=True))
    given = settings.model_dump(include=set(KEPT), exclude_unset=True, exclude_none=True)
    if old.settings and table.settings:
        trained |= old.settings.model_dump()
        given |= table.settings.model_dump(exclude={*CALIBRATED, "streams"})
    trained |= {"bin_s": round(old.bin_s, 9), "finger groups": old.fingers}
    given |= {"bin_s": round(table.bin_s, 9), "finger groups": fingers}
    for key, value in given.items():
        if (own := trained[key]) != value:
            raise SpikebandError(f"decoder {old.id} was trained with {key} = {own}, which conflicts with {value}")


def _check_moves(old: Decoder, today: Examples) -> None:
    """A stuck glove would teach it that nothing moves."""
    assert isinstance(old.model, Kalman | Network)
    for finger in np.flatnonzero(today.position.std(axis=0) <= STILL_SD * old.is_bounded):
        if f"finger {finger} never moves" not in old.notes:
            raise SpikebandError(
                f"finger {finger} hardly moves in this data, so {old.id} would unlearn it. "
                "If it was stuck under the decoder, run a block with assistance"
            )
    ratio = typical_speed(today.velocity) / old.model.label_speed if old.model.label_speed else 1
    if not 1 / OTHER_SPEED < ratio < OTHER_SPEED:
        raise SpikebandError(f"the movement is {ratio:.2g} times as fast as {old.id} knows it; are its units the same?")


def _in_old_units(old: Decoder, training_set: TrainingSet, is_closed_loop: bool) -> Examples:
    """Labels of the kind and size that the decoder was trained on, or its gain would not hold."""
    assert isinstance(old.model, Kalman | Network)
    today, user, speed = intention.latest(training_set, is_closed_loop), old.model.user, old.model.label_speed
    if is_closed_loop and user is not None and today.screen is not None:
        position, velocity, target = (np.ascontiguousarray(today.screen[:, part]) for part in range(3))
        push = Loop.unpacked(user, old.bin_s).push(Seen(position, velocity, target, training_set.radius, old.bin_s))
        return today._replace(velocity=old.bin_s * push)
    if speed and (is_closed_loop or old.is_refit):
        return today._replace(velocity=today.velocity * speed / max(typical_speed(today.velocity), 1e-300))
    return today


def _refitted(old: Decoder, training_set: TrainingSet, settings: TrainingSettings) -> Trained | None:
    """How noisy a network is changes with its training, so its gain is fitted again where the block allows."""
    if not (isinstance(old.model, Network) and old.shaping):
        return None
    meant = intention.estimate(training_set, settings, width=old.channels)
    return network.refitted(old.model, meant, settings) if meant and meant.is_enough else None


def _continued(old: Decoder, today: Examples, training_set: TrainingSet, seed: int) -> Trained:
    if isinstance(old.model, Kalman):
        return Trained(
            kalman.continued(old.model, today, training_set.active_inputs, old.bin_s, bool(old.shaping)), old.shaping
        )
    assert isinstance(old.model, Network)
    if not old.is_refit:
        return Trained(network.continued(old.model, today, seed))
    if old.shaping:
        return network.at_old_gain(old.model, old.shaping, today, old.bin_s, seed)
    return Trained(network.at_full_size(old.model, today, seed))

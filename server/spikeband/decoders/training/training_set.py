"""Pairs each bin's recent z-scores with its label, a piece of the data at a time."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spikeband.decoders.model import Examples, TrainingSet
from spikeband.decoders.table import Rows, Table, piece_rows
from spikeband.decoders.training import finger_range
from spikeband.decoders.training.channels import ZScoring
from spikeband.decoders.user_model.labels import intended_velocity
from spikeband.errors import SpikebandError
from spikeband.settings import TrainingSettings

FEWEST_BINS = 20


class _Labelled(NamedTuple):
    z_scoring: ZScoring
    table: Table  # a piece, with the rows around it that its own rows depend on
    own: slice
    rows: np.ndarray  # those of its own that have a label and a whole history
    position: np.ndarray
    velocity: np.ndarray
    strays: int


def are_fingers(rows: Rows) -> bool:
    if (said := next(rows.pieces()).is_bounded) is not None:
        return said
    return finger_range.look_like_fingers(piece.position for piece in rows.pieces() if piece.position is not None)


def labels(table: Table, is_refit: bool, settings: TrainingSettings) -> tuple[np.ndarray, np.ndarray]:
    velocity = table.velocity()
    assert table.position is not None
    position = table.position
    if not is_refit:
        return position, velocity
    if table.target is None:
        raise SpikebandError("ReFIT needs targets, and this data has none; train it from a session with a task")
    if table.decoded_velocity is not None:
        # A bin's activity answers to the position on show during it, which is the bin before's.
        position = np.where(table.follows()[:, None], np.roll(position, 1, axis=0), np.nan)
        velocity = table.decoded_velocity * table.bin_s
    return position, intended_velocity(position, velocity, table.target, table.target_radius, settings.intention)


def build_training_set(
    days: Sequence[tuple[Rows, ZScoring]], is_refit: bool, settings: TrainingSettings, is_bounded: bool
) -> tuple[TrainingSet, list[str]]:
    """With notes on what is odd about the labels. Only the last day's channels are read."""
    lag_bins, history_bins = int(settings.lag_bins), int(settings.history_bins)
    active_inputs = np.tile(days[-1][1].active, history_bins + 1)

    def labelled() -> Iterator[_Labelled]:
        reach = lag_bins + history_bins + 1
        for z_scoring, table, own in ((day[1], *each) for day in days for each in _in_context(day[0].pieces(), reach)):
            strays = 0
            if is_bounded and table.position is not None and (is_stray := finger_range.is_stray(table.position)).any():
                table = dataclasses.replace(table, position=np.where(is_stray[:, None], np.nan, table.position))
                strays = int(is_stray[own].sum())
            position, velocity = labels(table, is_refit, settings)
            is_whole = _has_history(table, z_scoring.usable(table), lag_bins + history_bins)
            chosen = own.start + np.flatnonzero((is_whole & np.isfinite(position + velocity).all(axis=1))[own])
            yield _Labelled(z_scoring, table, own, chosen, position, velocity, strays)

    def examples() -> Iterator[Examples]:
        rng = np.random.default_rng(settings.seed)
        for each in labelled():
            z_scores, step = each.z_scoring.of(each.table, rng) * days[-1][1].active, piece_rows(len(active_inputs))
            screen = _screen(each.table)
            for start in range(0, len(each.rows), step):
                chosen = each.rows[start : start + step]
                inputs = z_scores[chosen[:, None] - lag_bins - np.arange(history_bins + 1)].reshape(len(chosen), -1)
                yield Examples(
                    inputs, each.position[chosen], each.velocity[chosen], None if screen is None else screen[chosen]
                )

    bins = strays = 0
    total, travel, movement = np.zeros((3, 1))
    for each in labelled():
        bins, strays = bins + len(each.rows), strays + each.strays
        total = total + each.position[each.rows].sum(axis=0)
        travel = travel + np.abs(each.velocity[each.rows]).sum(axis=0)
        own = each.table.velocity()[max(0, each.own.start - 1) : each.own.stop]
        pairs = np.column_stack([own[:-1], own[1:], np.ones(len(own) - 1)])
        pairs = pairs[np.isfinite(pairs).all(axis=1)]
        movement = movement + pairs.T @ pairs
    notes = [f"left out {strays:,} bins whose position is far outside 0 to 1"] * bool(strays)
    if bins < FEWEST_BINS:
        labelled_by = "targets" if is_refit else "positions"
        reason = (
            f"too little data: {bins} bins have features and {labelled_by}, and training needs at least {FEWEST_BINS}"
        )
        raise SpikebandError("; ".join([reason, *notes]))
    if not travel.any():
        raise SpikebandError("the fingers never move in the training data")
    notes += [f"finger {finger} never moves" for finger in np.flatnonzero(travel == 0)]
    task = each.table.bin_s, each.table.target_radius, is_bounded
    return TrainingSet(examples, bins, total / bins, movement, active_inputs, history_bins, *task), notes


def _screen(table: Table) -> np.ndarray | None:
    if table.target is None or table.position is None:
        return None
    velocity = table.decoded_velocity
    if velocity is None:
        velocity = np.nan_to_num(np.roll(table.velocity(), 1, axis=0)) / table.bin_s
    return np.stack([table.position, velocity, table.target], axis=1)


def _in_context(pieces: Iterator[Table], reach: int) -> Iterator[tuple[Table, slice]]:
    """Each piece between the `reach` rows before it and the one after, and which rows are its own."""
    before: list[Table] = []
    for piece, following in itertools.pairwise(itertools.chain(pieces, [None])):
        assert piece is not None
        start = sum(map(len, before))
        table = Table.joined([*before, piece, *([following.rows(slice(1))] if following else [])])
        yield table, slice(start, start + len(piece))
        before = [table.rows(slice(max(0, start + len(piece) - reach), start + len(piece)))]


def _has_history(table: Table, usable: np.ndarray, reach: int) -> np.ndarray:
    """Which rows end an unbroken run of `reach` + 1 usable bins."""
    rows = np.arange(len(table))
    run_start = np.where(usable, np.where(table.follows(), 0, rows), rows + 1)
    return rows - np.maximum.accumulate(run_start) >= reach

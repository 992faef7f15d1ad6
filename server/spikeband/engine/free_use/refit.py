"""Refits each decoder to earlier approaches, and tries it on the latest ones, which none of the rivals has seen."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from spikeband.decoders.click import own_presses
from spikeband.decoders.click.model import Click
from spikeband.decoders.decoder import Decoder, identified, read_without, solved_without
from spikeband.decoders.kalman import fine_tuning
from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.model import Examples, Model
from spikeband.decoders.user_model.block import Seen
from spikeband.decoders.user_model.labels import intended_velocity, typical_speed
from spikeband.decoders.user_model.user import Loop, smoothed
from spikeband.engine.free_use.approaches import SHORTEST_REACH, Approach

TESTED = 15  # approaches
LEAST_T = 1.5  # of a paired test over those, by which a refit must beat the cursor's decoder. Its labels are noisy
SET_OFF_SHARE = 0.9  # of the largest distance from the click. Until then the user may have had no target yet
RADIUS = 0.05  # in ranges, within which a user is taken to want to stop
SLOW_S = 0.25  # faster errors hardly move the cursor
Scores = Callable[[Decoder], np.ndarray]  # one for each tested approach; more is better


def can_refit(decoder: Decoder) -> bool:
    return isinstance(decoder.model, Kalman) and decoder.model.integrates


def movement(
    approaches: Sequence[Approach], original: Decoder, current: Decoder, left_out: tuple[int, ...]
) -> Decoder | None:
    """A refit, if that does better than the current one."""
    labelled, first = _labelled(approaches, original), _kalman(original, ())
    earlier = Examples(*(np.concatenate(column) for column in list(zip(*labelled[:-TESTED], strict=True))[:3]))
    is_read = np.tile(read_without(original, left_out), original.history_bins + 1)
    model = fine_tuning.continued(first, earlier, is_read, original.bin_s, original.shaping is not None)
    is_active = np.tile(original.active, original.history_bins + 1)
    refitted = _unbiased(_as_deep_as(first, model, is_read).without(is_active), original)

    def scores(decoder: Decoder) -> np.ndarray:
        """How well its velocity follows the labels. Its gain does not count, or the slowest would look the best."""
        model, tested = _kalman(decoder, left_out), labelled[-TESTED:]
        decoded = [_slow(model.velocities(each.inputs.astype(float), each.position), decoder.bin_s) for each in tested]
        intended = [_slow(each.velocity, decoder.bin_s) for each in tested]
        gain = (np.vstack(decoded) * np.vstack(intended)).sum() / (np.vstack(decoded) ** 2).sum()
        errors = [((max(gain, 0) * own - label) ** 2).mean() for own, label in zip(decoded, intended, strict=True)]
        return -np.log(np.maximum(errors, 1e-300))

    return _better(_copy(current, refitted), current, scores, LEAST_T)


def _kalman(decoder: Decoder, left_out: tuple[int, ...]) -> Kalman:
    model = solved_without(decoder, left_out).model
    assert isinstance(model, Kalman)
    return model


def _slow(velocity: np.ndarray, bin_s: float) -> np.ndarray:
    return smoothed(np.vstack([0 * velocity[:1], velocity]), SLOW_S, bin_s)


def _as_deep_as(first: Kalman, model: Kalman, is_read: np.ndarray) -> Kalman:
    """Wrong labels make the tuning look weak, and so would raise the gain, which makes for more wrong labels."""
    fingers = len(first.velocity_decay)
    depths = [float(np.linalg.norm(each.tuning[is_read, fingers:])) for each in (first, model)]
    return dataclasses.replace(model, tuning=model.tuning * np.repeat([1, depths[0] / depths[1]], fingers))


def _unbiased(model: Kalman, decoder: Decoder) -> Kalman:
    """A user who fights a bias looks like one with another target, so the labels are no guide to the baseline.

    The model must give no movement at the mean z-scores that the tracking keeps up, or the two would chase each other.
    """
    z_scores = np.tile((decoder.statistics.moments.mean - decoder.mean) / decoder.spread, decoder.history_bins + 1)
    velocity = model.steady_velocity(z_scores, decoder.rest_position)
    return dataclasses.replace(model, baseline=model.baseline + model.tuning[:, decoder.fingers :] @ velocity)


def click(
    approaches: Sequence[Approach], original: Decoder, current: Decoder, left_out: tuple[int, ...]
) -> Decoder | None:
    """The same for the click decoder, whose labels are its own presses."""
    assert isinstance(original.model, Click)
    after = max(1, round(own_presses.AFTER_S / current.bin_s))
    bursts = np.array([each.click_inputs[each.click :][1 : 1 + after].mean(axis=0) for each in approaches], float)
    model = own_presses.followed(original.model, bursts[:-TESTED], original.active)

    def scores(decoder: Decoder) -> np.ndarray:
        model = solved_without(decoder, left_out).model
        assert isinstance(model, Click)
        return own_presses.burst_sizes(model, bursts[-TESTED:])

    return _better(_copy(current, model), current, scores, least_t=0)


def _better(new: Decoder, current: Decoder, scores: Scores, least_t: float) -> Decoder | None:
    gains = scores(new) - scores(current)
    return new if gains.mean() > least_t * gains.std(ddof=1) / np.sqrt(len(gains)) else None


def _copy(current: Decoder, model: Model) -> Decoder:
    """It keeps the current one's statistics, which the operator may have had scaled."""
    method = current.method if current.is_click else "recalibrated"
    copy = dataclasses.replace(current, model=model, method=method, is_recalibrated=True, origin=current.lineage)
    return identified(copy)


def _labelled(approaches: Sequence[Approach], decoder: Decoder) -> list[Examples]:
    """The labels must be of the kind and size that the decoder was trained on, or its gain would not hold."""
    assert isinstance(decoder.model, Kalman)
    model, bin_s, found = decoder.model, decoder.bin_s, []
    user = None if model.user is None else Loop.unpacked(model.user, bin_s)
    for each in approaches:
        target = np.tile(each.position[each.click], (len(each.position), 1))
        seen, rows = Seen(each.position, each.velocity, target, RADIUS, bin_s), _aimed_rows(each)
        if user:
            intended = bin_s * user.push(seen)
        else:
            intended = intended_velocity(seen.before, each.velocity, target, RADIUS, "rotate")
        found.append(Examples(each.inputs[rows], seen.before[rows], intended[rows]))
    if user:
        return found
    scale = model.label_speed / max(typical_speed(np.concatenate([each.velocity for each in found])), 1e-300)
    return [each._replace(velocity=scale * each.velocity) for each in found]


def _aimed_rows(approach: Approach) -> slice:
    """From setting off to the release. The click's own activity is among them, so the refit learns to ignore it."""
    before, after = np.split(approach.distances, [approach.click + 1])
    start = int(np.flatnonzero(before >= SET_OFF_SHARE * before.max())[-1])
    is_drag = (after[approach.pressed[approach.click + 1 :]] > SHORTEST_REACH).any()
    return slice(start, approach.click + 1 if is_drag else approach.click + int(approach.pressed.sum()) + 2)

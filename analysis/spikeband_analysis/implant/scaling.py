"""From a trained Kalman filter to 16-bit words. Every scale comes from the decoder, and none from the test data.

A value's step is what one count of its word stands for.
"""

import math

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.output_filter import OutputFilter, kept_share
from spikeband.errors import SpikebandError
from spikeband_analysis.implant.filter import LARGEST, IntegerFilter, saturated

STEPS_PER_SD = 1024  # of a feature. Finer steps would leave fewer bits to its coefficients
HEADROOM_SD = 32  # the state saturates this many standard deviations from rest
FINGER_HEADROOM = 4  # and a finger's position this many ranges from rest
MOST_SHIFT = 30
LARGEST_OFFSET = 2**30  # with the half for rounding, it fits 32 bits


def kalman_of(decoder: Decoder) -> Kalman:
    """Its model, or a refusal by name."""
    if not isinstance(decoder.model, Kalman):
        raise SpikebandError(
            f"the implant runs a kalman or refit decoder, and {decoder.id} is of the method {decoder.method}"
        )
    if decoder.shaping and (decoder.shaping.correction is not None or not decoder.model.integrates):
        raise SpikebandError(f"decoder {decoder.id} has an output filter of a kind that the implant lacks")
    return decoder.model


def feature_steps(decoder: Decoder) -> np.ndarray:
    """For each feature, a step that resolves its variation and holds its largest believable value."""
    largest = np.abs(decoder.mean) + decoder.limit * decoder.spread
    return np.maximum(decoder.spread / STEPS_PER_SD, largest / (LARGEST - 2))


def integer_filter(decoder: Decoder, feature_step: np.ndarray | None = None) -> IntegerFilter:
    """`feature_step` is an extractor's, if one makes the features."""
    model, output = kalman_of(decoder), decoder.shaping or OutputFilter()
    if feature_step is None:
        feature_step = _power_of_two(feature_steps(decoder))
    bounds = (0.0, 1.0) if decoder.is_bounded else (-np.inf, np.inf)
    rest = np.clip(decoder.rest_position, *bounds)
    position_step, velocity_step = _state_steps(decoder, model, output)
    movement_shift = 0
    if model.integrates:
        room = (position_step / (velocity_step * (output.gain or 1))).min()
        movement_shift = int(np.clip(math.floor(math.log2(room)), 0, 15))
    state_step = np.concatenate([position_step / 2**movement_shift, velocity_step])

    # An input word is its feature's z-score in other steps, apart from the rounding of the mean.
    mean = saturated(np.rint(decoder.mean / feature_step)) * decoder.active
    limit = np.clip(np.floor(decoder.limit * decoder.spread / feature_step), 1, LARGEST - 1 - np.abs(mean))
    z_step = np.tile(decoder.active * feature_step / decoder.spread, decoder.history_bins + 1)
    z_at_zero = z_step * np.tile(mean - decoder.mean / feature_step, decoder.history_bins + 1)
    matrix, constant = _recursion(model, output, rest, decoder.bin_s)
    constant = (constant + matrix[:, : len(z_step)] @ z_at_zero) / state_step
    matrix = matrix * np.concatenate([z_step, state_step, position_step]) / state_step[:, None]

    fullness = max(np.abs(matrix).max() / LARGEST, np.abs(constant).max() / LARGEST_OFFSET, 2.0**-MOST_SHIFT)
    shift = math.floor(-math.log2(fullness))
    if shift < 1:
        raise SpikebandError(f"the coefficients of decoder {decoder.id} differ too much in size for 16 bits")
    knee = output.knee * output.gain * decoder.bin_s / state_step[0]
    return IntegerFilter(
        mean=mean.astype(np.int64),
        limit=(limit * decoder.active).astype(np.int64),
        lag_bins=decoder.lag_bins,
        history_bins=decoder.history_bins,
        coefficients=np.rint(matrix * 2**shift).astype(np.int64),
        offset=np.rint((constant + 0.5) * 2**shift).astype(np.int64),
        shift=shift,
        integrates=bool(model.integrates),
        movement_shift=movement_shift,
        knee_squared=round(min(knee, LARGEST) ** 2),
        low=saturated(np.ceil((bounds[0] - rest) / position_step)).astype(np.int64),
        high=saturated(np.floor((bounds[1] - rest) / position_step)).astype(np.int64),
        feature_step=feature_step,
        position_step=position_step,
        rest_position=rest,
    )


def _recursion(model: Kalman, output: OutputFilter, rest: np.ndarray, bin_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The new state as a matrix times [z-scores, state, position], plus a constant. Positions count from `rest`."""
    fingers = len(rest)
    transition, gain = model.recursion()
    on_position, on_velocity = transition[:, :fingers], transition[:, fingers:]
    constant = on_position @ rest - gain @ model.baseline
    nothing = np.zeros_like(on_position)
    if not model.integrates:
        constant[:fingers] -= rest
        return np.hstack([gain, on_position, on_velocity, nothing]), constant

    # The first half of the state is the movement: the velocity after the output's smoothing and gain.
    velocity = np.hstack([gain, nothing, on_velocity, on_position])[fingers:]
    kept = kept_share(output.smoothing_s, bin_s)
    weight = output.gain * (1 - kept)
    movement = weight * velocity + kept * np.eye(fingers, velocity.shape[1], gain.shape[1])
    return np.vstack([movement, velocity]), np.concatenate([weight * constant[fingers:], constant[fingers:]])


def _state_steps(decoder: Decoder, model: Kalman, output: OutputFilter) -> tuple[np.ndarray, np.ndarray]:
    """Of the position and of the velocity, by finger. They vary with the movement in training, and with noise."""
    moments = model.state_moments
    trained = np.maximum(np.diag(moments)[:-1] - moments[-1, :-1] ** 2, 0)
    trained[decoder.fingers :] *= model.speed_factor**2
    weighted = model.gain * model.noise if model.noise.ndim == 1 else model.gain @ model.noise
    sd = np.sqrt(trained + (weighted * model.gain).sum(axis=1))
    sd = np.maximum(sd, 1e-9 * (sd.max() or 1))  # a finger may never have moved
    position_range, velocity_range = np.split(HEADROOM_SD * sd, 2)
    if decoder.is_bounded:
        position_range[:] = FINGER_HEADROOM
    elif output.knee:  # the speed adds up all of the fingers
        position_range[:] = position_range.max()
    return _power_of_two(position_range / 2**15), velocity_range / 2**15


def _power_of_two(steps: np.ndarray) -> np.ndarray:
    return 2.0 ** np.ceil(np.log2(steps))

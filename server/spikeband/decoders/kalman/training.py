"""Fits the Kalman filter to measured movement, and refits it to intention."""

import dataclasses

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.kalman import filter as kalman
from spikeband.decoders.method import Method
from spikeband.decoders.model import Model, Trained, TrainingSet
from spikeband.decoders.stats import covariance
from spikeband.decoders.user_model import intention, search
from spikeband.decoders.user_model.labels import typical_speed, wanted_speed
from spikeband.settings import TrainingSettings

WEAK_EVIDENCE = 2.0
LEAST_SLOPE = 0.5


class Fit(Method):
    def train(self, name: str, training_set: TrainingSet, settings: TrainingSettings, base: Decoder | None) -> Trained:
        model = _solved(training_set, *_dynamics(training_set.movement), settings.position_mode == "integrate")
        return Trained(model if model.integrates else dataclasses.replace(model, slope=_slope(model, training_set)))


class Refit(Method):
    _is_refit = True

    def train(self, name: str, training_set: TrainingSet, settings: TrainingSettings, base: Decoder | None) -> Trained:
        """Fitted to the user, unless the settings give a speed or an agility. docs/methods.md compares the two."""
        if not intention.is_wanted(settings):
            return Trained(_at_set_speed(training_set, settings, base))
        if (meant := intention.estimate(training_set, settings)) is None or not meant.is_enough:
            cautious = intention.cautious(settings, meant)
            return Trained(_at_set_speed(training_set, cautious, base), None, (intention.UNFITTED,))
        output_filter, forecast, note = search.best_filter(meant.users, meant.seen, meant.output)
        return Trained(
            _unsmoothed(meant, "intention" not in settings.model_fields_set).without(training_set.active_inputs),
            output_filter,
            (note,),
            forecast,
        )


def _unsmoothed(meant: intention.Intention, is_pushed: bool) -> kalman.Kalman:
    """The filter that trusts each bin alone, and so gives the reading as it is. Its output filter smooths it."""
    (tuning, noise, information, _), bin_s, fingers = meant.linear, meant.seen.bin_s, meant.push.shape[1]
    doubt = 1e4 * bin_s**2 * np.linalg.pinv(information, 1e-6, hermitian=True)
    observations = tuning[:, :-1] / np.repeat([1, bin_s], fingers), tuning[:, -1].copy(), noise
    state = np.column_stack([meant.seen.before, meant.push * bin_s, np.ones(len(meant.push))])
    labels = state.T @ state / len(state), typical_speed(meant.push * bin_s)
    return kalman.Kalman(
        0 * doubt, doubt, *observations, np.empty(0), True, *labels, user=meant.loop.packed() if is_pushed else None
    )


def _at_set_speed(training_set: TrainingSet, settings: TrainingSettings, base: Decoder | None) -> Model:
    """With agility = 1 and speed = "fitted" this is the published ReFIT."""
    if base and isinstance(base.model, kalman.Kalman) and not base.shaping:
        decay, noise = base.model.velocity_decay, base.model.velocity_noise
        agility = 1.0 if base.is_refit else settings.agility  # it must not compound
    else:
        (decay, noise), agility = _dynamics(training_set.movement), settings.agility
    model = _solved(training_set, decay, noise, settings.position_mode != "estimate")
    if not model.integrates:
        return model
    evidence = model.evidence(training_set.bins, training_set.active_inputs)
    if evidence < WEAK_EVIDENCE:
        # Trusted as it is, tuning that is mostly chance would send the fingers on a random walk.
        return model.faster(max(0.05, 1 - 1 / max(evidence, 1)))
    model = dataclasses.replace(model, velocity_noise=noise * agility).without(training_set.active_inputs)
    if settings.speed == "fitted":
        return model
    # A filter shrinks its estimates toward rest. Labels made from its output inherit that, and their
    # filter shrinks them again, so left alone each refit is slower than the one before.
    decoded = intended = 0.0
    for inputs, position, velocity, _ in training_set.examples():
        decoded += float((model.velocities(inputs, position) * velocity).sum())
        intended += float((velocity**2).sum())
    return model.faster(wanted_speed(settings.speed, base) / max(0.5, decoded / intended))


def _slope(model: kalman.Kalman, training_set: TrainingSet) -> float:
    """The filter expects no position more than another, so its noise makes it swing further than the truth does."""
    inputs, position, *_ = intention.latest(training_set, needs_targets=False)
    now = np.zeros(inputs.shape[1])
    stepper = model.start(now, position[0], 0 * position[0], (-np.inf, np.inf), training_set.bin_s)
    decoded = np.empty_like(position)
    for bin, row in enumerate(inputs):
        now[:] = row
        decoded[bin] = stepper.step()[0]
    decoded -= decoded.mean(axis=0)
    return float(np.clip((decoded * position).sum() / max((decoded**2).sum(), 1e-300), LEAST_SLOPE, 1))


def _dynamics(movement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Velocity decay and noise by least squares."""
    before, after = slice(len(movement) // 2), slice(len(movement) // 2, -1)
    decay = movement[after, before] @ np.linalg.pinv(movement[before, before], 1e-14, hermitian=True)
    # Unchecked, a ramp in the training data would give a velocity that grows for ever.
    decay /= max(1.0, np.abs(np.linalg.eigvals(decay)).max() / 0.999)
    residual = np.hstack([-decay, np.eye(len(decay))])
    return decay, residual @ movement[:-1, :-1] @ residual.T / max(1, movement[-1, -1])


def _solved(training_set: TrainingSet, decay: np.ndarray, noise: np.ndarray, integrates: bool) -> kalman.Kalman:
    """The observation model needs only sums. Positions are summed about their mean, which keeps their precision."""
    width, size, bins = len(training_set.active_inputs), 2 * len(decay), training_set.bins
    is_full = width <= covariance.FULL_COVARIANCE_INPUTS
    states, cross, speeds = np.zeros((size + 1, size + 1)), np.zeros((width, size + 1)), np.zeros(2)
    squares = np.zeros((width, width) if is_full else width)
    for inputs, position, velocity, _ in training_set.examples():
        state = np.column_stack([position - training_set.mean_position, velocity, np.ones(len(position))])
        states += state.T @ state / bins
        cross += inputs.T @ state / bins
        squares += inputs.T @ inputs if is_full else np.einsum("ij,ij->j", inputs, inputs)
        speed = np.linalg.norm(velocity, axis=1)
        speeds += speed @ speed, speed.sum()

    sd = np.sqrt(np.diag(states))
    sd[sd <= 1e-9 * max(np.abs(training_set.mean_position).max(), sd[:-1].max())] = np.inf  # it never moved
    sd[-1] = 1
    fitted = cross / sd @ np.linalg.pinv(states / np.outer(sd, sd), 1e-12, hermitian=True) / sd
    squares /= bins
    squares -= fitted @ cross.T if is_full else np.einsum("ij,ij->i", fitted, cross)
    residual = covariance.shrunk(squares, bins) if is_full else squares + 1e-6
    moved = np.eye(size + 1)  # from the centred state to the real one
    moved[: size // 2, -1] = training_set.mean_position
    tuning = np.ascontiguousarray(fitted[:, :-1])
    observations = tuning, fitted[:, -1] - tuning @ moved[:-1, -1], residual
    labels = moved @ states @ moved.T, float(speeds[0] / speeds[1])
    return kalman.Kalman(decay, noise, *observations, np.empty(0), integrates, *labels).without(
        training_set.active_inputs
    )

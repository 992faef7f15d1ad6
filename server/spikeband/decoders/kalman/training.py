"""Fits the Kalman filter to measured movement, and refits it to intention."""

import dataclasses

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.kalman import filter as kalman
from spikeband.decoders.model import Examples, Model
from spikeband.decoders.refit import wanted_speed
from spikeband.settings import TrainingSettings

WEAK_EVIDENCE = 2.0


def fit(examples: Examples, settings: TrainingSettings, base: Decoder | None) -> Model:
    return _solved(examples, *kalman.fit_dynamics(examples.movement), settings.position_mode == "integrate")


def refit(examples: Examples, settings: TrainingSettings, base: Decoder | None) -> Model:
    """With agility = 1 and speed = "fitted" this is the published ReFIT; docs/methods.md compares the two."""
    if base and isinstance(base.model, kalman.Kalman):
        decay, noise = base.model.velocity_decay, base.model.velocity_noise
        agility = settings.agility if base.method == "kalman" else 1.0  # it must not compound
    else:
        (decay, noise), agility = kalman.fit_dynamics(examples.movement), settings.agility
    model = _solved(examples, decay, noise, settings.position_mode != "estimate")
    if not model.integrates:
        return model
    evidence = model.evidence(examples.position, examples.velocity, examples.active_inputs)
    if evidence < WEAK_EVIDENCE:
        # Trusted as it is, tuning that is mostly chance would send the fingers on a random walk.
        return model.faster(max(0.05, 1 - 1 / max(evidence, 1)))
    model = dataclasses.replace(model, velocity_noise=noise * agility).without(examples.active_inputs)
    # A filter shrinks its estimates toward rest. Labels made from its output inherit that, and their
    # filter shrinks them again, so left alone each refit is slower than the one before.
    decoded, intended = model.velocities(examples.inputs, examples.position).ravel(), examples.velocity.ravel()
    achieved = max(0.5, float(decoded @ intended / (intended @ intended)))
    return model if settings.speed == "fitted" else model.faster(wanted_speed(settings.speed, base) / achieved)


def _solved(examples: Examples, decay: np.ndarray, noise: np.ndarray, integrates: bool) -> kalman.Kalman:
    state = np.column_stack([examples.position, examples.velocity, np.ones(len(examples.position))])
    observations = kalman.fit_observations(examples.inputs, state[:, :-1])
    labels = state.T @ state / len(state), kalman.typical_speed(examples.velocity)
    return kalman.Kalman(decay, noise, *observations, np.empty(0), integrates, *labels).without(examples.active_inputs)

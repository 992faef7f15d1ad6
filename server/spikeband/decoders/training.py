"""Fits a decoder to a table."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spikeband.decoders import channels, files, kalman
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.folds import cross_validate
from spikeband.decoders.model import Model
from spikeband.decoders.refit import intended_velocity
from spikeband.errors import SpikebandError
from spikeband.settings import TrainingSettings
from spikeband.table import Table

FEWEST_BINS = 20
WEAK_EVIDENCE = 2.0
SEARCHED_BINS = range(6)


@dataclass(frozen=True)
class Examples:
    """The bins that a model learns from."""

    inputs: np.ndarray  # (bins, inputs)
    position: np.ndarray  # (bins, fingers)
    velocity: np.ndarray  # (bins, fingers), in range per bin: measured, or intended
    movement: np.ndarray  # the table's own velocity, with NaN at every break
    active_inputs: np.ndarray


def train(
    table: Table,
    method: str = "kalman",
    settings: TrainingSettings | None = None,
    base: Decoder | None = None,
) -> Decoder:
    """Fit a decoder. `base` is the one that drove the fingers, whose dynamics and lag ReFIT keeps."""
    settings = settings or TrainingSettings()
    if method not in METHODS:
        raise SpikebandError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    position, velocity = _labels(table, method, settings)
    if len(table) < FEWEST_BINS:
        raise SpikebandError(f"too little data: {len(table)} bins, and training needs at least {FEWEST_BINS}")
    if base and method == "refit":
        kept = {"lag_bins": base.lag_bins, "history_bins": base.history_bins}
        settings = settings.model_copy(update={key: kept[key] for key in kept.keys() - settings.model_fields_set})
    if settings.lag_bins == "auto":
        settings = _best(table, method, settings)
    lag_bins, history_bins = int(settings.lag_bins), int(settings.history_bins)

    scores = channels.score(table, settings.mask)
    rows = _rows_with_history(table, scores.usable, lag_bins + history_bins)
    rows = rows[np.isfinite(position[rows] + velocity[rows]).all(axis=1)]
    if len(rows) < FEWEST_BINS:
        raise SpikebandError(
            f"too little data: {len(rows)} bins have features and {'targets' if method == 'refit' else 'positions'}, "
            f"and training needs at least {FEWEST_BINS}"
        )
    is_still = ~velocity[rows].any(axis=0)
    if is_still.all():
        raise SpikebandError("the fingers never move in the training data")
    inputs = np.hstack([scores.values[rows - lag_bins - back] for back in range(history_bins + 1)])
    active_inputs = np.tile(scores.active, history_bins + 1)
    examples = Examples(inputs, position[rows], velocity[rows], table.velocity(), active_inputs)

    is_bounded = bool(examples.position.min() >= -0.25 and examples.position.max() <= 1.25)
    notes = [*scores.notes, *(f"finger {finger} never moves" for finger in np.flatnonzero(is_still))]
    if len(rows) < 5 * active_inputs.sum():
        notes.append(f"little data: {len(rows)} bins for {active_inputs.sum()} inputs, so expect a weak decoder")
    if not is_bounded:
        notes.append("positions lie outside 0 to 1, so they are decoded in their own units and not clipped")
    decoder = Decoder(
        *("", method, table.bin_s, table.settings, lag_bins, history_bins),
        *(
            scores.mean,
            scores.spread,
            scores.limit,
            scores.active,
            examples.position.mean(axis=0),
            is_bounded,
        ),
        METHODS[method](examples, settings, base),
        tuple(notes),
    )
    return files.named(decoder)


def _labels(table: Table, method: str, settings: TrainingSettings) -> tuple[np.ndarray, np.ndarray]:
    velocity = table.velocity()
    assert table.position is not None
    position = table.position
    if method != "refit":
        return position, velocity
    if table.target is None:
        raise SpikebandError("ReFIT needs targets, and this data has none; train it from a session with a task")
    if table.decoded_velocity is not None:
        # A bin's activity answers to the position on show during it, which is the bin before's.
        position = np.where(table.follows()[:, None], np.roll(position, 1, axis=0), np.nan)
        velocity = table.decoded_velocity * table.bin_s
    return position, intended_velocity(position, velocity, table.target, table.target_radius, settings.intention)


def _rows_with_history(table: Table, usable: np.ndarray, reach: int) -> np.ndarray:
    """The rows that end an unbroken run of `reach` + 1 usable bins."""
    rows = np.arange(len(table))
    run_start = np.where(usable, np.where(table.follows(), 0, rows), rows + 1)
    return rows[rows - np.maximum.accumulate(run_start) >= reach]


def _best(table: Table, method: str, settings: TrainingSettings) -> TrainingSettings:
    """The lag that decodes best, by five-fold cross-validation within the training data."""

    def merit(candidate: TrainingSettings) -> float:
        return cross_validate(table, lambda part: train(part, method, candidate), folds=5).merit()

    return max((settings.model_copy(update={"lag_bins": lag}) for lag in SEARCHED_BINS), key=merit)


def _fit_kalman(examples: Examples, settings: TrainingSettings, base: Decoder | None) -> Model:
    return _solved(examples, *kalman.fit_dynamics(examples.movement), settings.position_mode == "integrate")


def _fit_refit(examples: Examples, settings: TrainingSettings, base: Decoder | None) -> Model:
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
    return model if settings.speed == "fitted" else model.faster(settings.speed / achieved)


def _solved(examples: Examples, decay: np.ndarray, noise: np.ndarray, integrates: bool) -> kalman.Kalman:
    observations = kalman.fit_observations(examples.inputs, np.hstack([examples.position, examples.velocity]))
    return kalman.Kalman(decay, noise, *observations, np.empty(0), integrates).without(examples.active_inputs)


METHODS: dict[str, Callable[[Examples, TrainingSettings, Decoder | None], Model]] = {
    "kalman": _fit_kalman,
    "refit": _fit_refit,
}

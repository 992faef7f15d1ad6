"""Fits a decoder to a table."""

from collections.abc import Callable

import numpy as np

from spikeband.decoders import channels
from spikeband.decoders.biofeedback import training as biofeedback_training
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.folds import cross_validate
from spikeband.decoders.identity import named
from spikeband.decoders.kalman import training as kalman_training
from spikeband.decoders.model import Examples, Model
from spikeband.decoders.network import training as network_training
from spikeband.decoders.refit import intended_velocity
from spikeband.decoders.table import Table
from spikeband.errors import SpikebandError
from spikeband.settings import TrainingSettings
from spikeband.settings.training import REFINING

FEWEST_BINS = 20
SEARCHED_BINS = range(6)


def train(
    table: Table, method: str = "kalman", settings: TrainingSettings | None = None, base: Decoder | None = None
) -> Decoder:
    """Fit a decoder. `base` is the one that drove the fingers, whose dynamics and lag ReFIT keeps."""
    settings = settings or TrainingSettings()
    if method in biofeedback_training.METHODS:
        return named(biofeedback_training.train(table, method, settings, base))
    if method not in METHODS:
        raise SpikebandError(
            f"unknown method {method!r}; choose from {', '.join([*METHODS, *biofeedback_training.METHODS])}"
        )
    if table.settings and table.settings.features == ("lfp",):
        raise SpikebandError(
            "these features are field potentials: "
            "`train --method biofeedback` learns from them, and `report` scores the control"
        )
    position, velocity = _labels(table, method, settings)
    if len(table) < FEWEST_BINS:
        raise SpikebandError(f"too little data: {len(table)} bins, and training needs at least {FEWEST_BINS}")
    unset: dict[str, int] = {}
    if method.startswith("network"):
        unset = {"history_bins": network_training.history_bins(method, table.bin_s)}
    elif base and method == "refit" and base.method in ("kalman", "refit"):
        unset = {"lag_bins": base.lag_bins, "history_bins": base.history_bins}
    settings = settings.model_copy(update={key: unset[key] for key in unset.keys() - settings.model_fields_set})
    if "auto" in (settings.lag_bins, settings.history_bins):
        settings = _best(table, method, settings)
    lag_bins, history_bins = int(settings.lag_bins), int(settings.history_bins)

    scores = channels.score(table, settings.mask)
    rows = _rows_with_history(table, scores.usable, lag_bins + history_bins)
    rows = rows[np.isfinite(position[rows] + velocity[rows]).all(axis=1)]
    if len(rows) < FEWEST_BINS:
        raise SpikebandError(
            f"too little data: {len(rows)} bins have features and {'targets' if method in REFINING else 'positions'}, "
            f"and training needs at least {FEWEST_BINS}"
        )
    is_still = ~velocity[rows].any(axis=0)
    if is_still.all():
        raise SpikebandError("the fingers never move in the training data")
    values = scores.values.astype(np.float32) if method.startswith("network") else scores.values
    inputs = values[rows[:, None] - lag_bins - np.arange(history_bins + 1)].reshape(len(rows), -1)
    active_inputs = np.tile(scores.active, history_bins + 1)
    examples = Examples(
        inputs, position[rows], velocity[rows], table.velocity(), active_inputs, history_bins, table.bin_s
    )

    is_bounded = bool(examples.position.min() >= -0.25 and examples.position.max() <= 1.25)
    notes = [*scores.notes, *(f"finger {finger} never moves" for finger in np.flatnonzero(is_still))]
    if len(rows) < 5 * (scores.active if method.startswith("network") else active_inputs).sum():
        notes.append(f"little data: {len(rows)} bins for {active_inputs.sum()} inputs, so expect a weak decoder")
    if not is_bounded:
        notes.append("positions lie outside 0 to 1, so they are decoded in their own units and not clipped")
    decoder = Decoder(
        id="",
        method=method,
        bin_s=table.bin_s,
        settings=table.settings,
        lag_bins=lag_bins,
        history_bins=history_bins,
        mean=scores.mean,
        spread=scores.spread,
        limit=scores.limit,
        active=scores.active,
        rest_position=examples.position.mean(axis=0),
        is_bounded=is_bounded,
        model=METHODS[method](examples, settings, base),
        notes=tuple(notes),
    )
    return named(decoder)


def _labels(table: Table, method: str, settings: TrainingSettings) -> tuple[np.ndarray, np.ndarray]:
    velocity = table.velocity()
    assert table.position is not None
    position = table.position
    if not method.endswith("refit"):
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
    """The lag and then the history that decode best, by five-fold cross-validation within the training data."""

    def merit(candidate: TrainingSettings) -> float:
        return cross_validate(table, lambda part: train(part, method, candidate), folds=5).merit()

    searched = [key for key in ("lag_bins", "history_bins") if getattr(settings, key) == "auto"]
    best = settings.model_copy(update=dict.fromkeys(searched, 0))
    for key in searched:
        best = max([best.model_copy(update={key: bins}) for bins in SEARCHED_BINS], key=merit)
    return best


METHODS: dict[str, Callable[[Examples, TrainingSettings, Decoder | None], Model]] = {
    "kalman": kalman_training.fit,
    "refit": kalman_training.refit,
    "network": network_training.fit,
    "network-refit": network_training.refit,
}

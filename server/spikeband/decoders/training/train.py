"""Fits a decoder to a table."""

import dataclasses
from contextlib import suppress

from spikeband import registry
from spikeband.decoders.biofeedback import training as biofeedback_training
from spikeband.decoders.decoder import Decoder, identified
from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.method import Method, is_network, learns_intention
from spikeband.decoders.stats.active import ActiveStatistics
from spikeband.decoders.table import Rows, Table, sampled
from spikeband.decoders.training import centring, clicks
from spikeband.decoders.training.folds import cross_validate
from spikeband.decoders.training.pooling import scored_days
from spikeband.decoders.training.training_set import FEWEST_BINS, are_fingers, build_training_set, labels
from spikeband.errors import SpikebandError
from spikeband.settings import TrainingSettings
from spikeband.settings.training import BIOFEEDBACK, CLICK, MAX_REACH_BINS, methods

SEARCHED_BINS = range(6)
SEARCHED_VALUES = 10_000_000  # a longer day is searched on stretches from all over it


def train(
    rows: Rows,
    method: str = "kalman",
    settings: TrainingSettings | None = None,
    base: Decoder | None = None,
    hand: Rows | None = None,
) -> Decoder:
    """Fit a decoder. `base` is the one that drove the fingers, whose dynamics and lag ReFIT keeps.

    `hand` is the same session's hand control, which a refitted network learns from too.
    """
    settings = settings or TrainingSettings()
    if method not in methods():
        raise SpikebandError(f"unknown method {method!r}; choose from {', '.join(methods())}")
    if (first := next(rows.pieces(), None)) is None:
        raise SpikebandError(f"too little data: 0 bins, and training needs at least {FEWEST_BINS}")
    if method in BIOFEEDBACK:
        return identified(biofeedback_training.train(Table.joined(list(rows.pieces())), method, settings, base))
    if first.settings and first.settings.is_field_potential:
        raise SpikebandError(
            "these features are field potentials: "
            "`train --method biofeedback` learns from them, and `report` scores the control"
        )
    if method == CLICK:
        return clicks.train(rows, settings)
    is_refit = learns_intention(method)
    labels(first, is_refit, settings)  # says so if there are none
    if len(rows) < FEWEST_BINS:
        raise SpikebandError(f"too little data: {len(rows)} bins, and training needs at least {FEWEST_BINS}")
    unset: dict[str, int] = {}
    if (way := registry.made("decoders", method, Method)).history_s:
        unset = {"history_bins": min(MAX_REACH_BINS, max(1, round(way.history_s / first.bin_s)) - 1)}
    elif is_refit and registry.is_ours("decoders", method) and base and isinstance(base.model, Kalman):
        unset = {"lag_bins": base.lag_bins, "history_bins": base.history_bins}
    settings = settings.model_copy(update={key: unset[key] for key in unset.keys() - settings.model_fields_set})
    days = scored_days(rows, settings.mask)
    if "auto" in (settings.lag_bins, settings.history_bins):
        settings = _best(sampled(days[-1][0], SEARCHED_VALUES), method, settings)

    (last, z_scoring), is_bounded = days[-1], base.is_bounded if base else are_fingers(rows)
    training_set, notes = build_training_set(days, is_refit, settings, is_bounded)
    inputs = training_set.active_inputs.sum()
    if training_set.bins < 5 * (z_scoring.active.sum() if is_network(method) else inputs):
        notes.append(f"little data: {training_set.bins} bins for {inputs} inputs, so expect a weak decoder")
    if not is_bounded:
        notes.append("the positions are no fingers from 0 to 1, so they are decoded in their own units and not clipped")
    if hand is not None and is_refit and is_network(method):
        with suppress(SpikebandError):  # it has too little
            earlier = build_training_set([(hand, z_scoring)], False, settings, is_bounded)[0]
            training_set = dataclasses.replace(
                training_set, earlier=earlier if earlier.movement.shape == training_set.movement.shape else None
            )
    trained = way.train(method, training_set, settings, base)
    decoder = Decoder(
        id="",
        method=method,
        bin_s=first.bin_s,
        settings=first.settings,
        lag_bins=int(settings.lag_bins),
        history_bins=training_set.history_bins,
        **z_scoring.kept(),
        rest_position=training_set.mean_position,
        is_bounded=is_bounded,
        model=trained.model,
        trained_bins=training_set.bins,
        shaping=trained.output_filter,
        notes=(*z_scoring.notes, *notes, *trained.notes),
        habit=ActiveStatistics.measured(last, z_scoring.ranges, z_scoring.active),
        streams=first.streams,
        excluded=tuple(sorted(set(settings.mask))),
        is_refit=is_refit,
        forecast=trained.forecast,
    )
    return identified(
        dataclasses.replace(decoder, habit=decoder.habit and centring.without_push(decoder.habit, decoder))
    )


def _best(table: Table, method: str, settings: TrainingSettings) -> TrainingSettings:
    """The lag and then the history that decode best, by five-fold cross-validation within the training data."""

    def merit(candidate: TrainingSettings) -> float:
        quick = candidate.model_copy(update={"speed": candidate.speed})  # no fold needs a user fitted to it
        return cross_validate(table, lambda part: train(part, method, quick), folds=5).merit()

    searched = [key for key in ("lag_bins", "history_bins") if getattr(settings, key) == "auto"]
    best = settings.model_copy(update=dict.fromkeys(searched, 0))
    for key in searched:
        best = max([best.model_copy(update={key: bins}) for bins in SEARCHED_BINS], key=merit)
    return best

"""Offline decoding over ten contiguous folds, with every choice made inside the training folds."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spikeband.decoders.method import is_network
from spikeband.decoders.table import Table
from spikeband.decoders.training import folds
from spikeband.settings import TrainingSettings
from spikeband.store.decoder_files import Decoder
from spikeband.store.training import train
from spikeband_analysis.evaluation import statistics
from spikeband_analysis.evaluation.parallel import Workers

FOLDS = 10
MEASURES = ("position_r", "velocity_r", "position_rmse", "velocity_rmse")
LIGHT_VALUES = 3_000_000


@dataclass(frozen=True)
class Candidate:
    """One thing to evaluate. With several tables, one for each threshold, each fold picks its own."""

    name: str
    tables: Sequence[Table]
    thresholds: Sequence[float | None] = (None,)


@dataclass(frozen=True)
class _Fold:
    scores: np.ndarray
    errors: np.ndarray
    chosen: dict[str, Any]
    channel_loss: np.ndarray | None


@dataclass(frozen=True)
class Evaluation:
    name: str
    means: dict[str, np.ndarray]
    errors: np.ndarray  # decoded less true position, (bins, fingers)
    chosen: dict[str, list]  # by fold
    channel_loss: np.ndarray | None  # the fall in mean position r without each channel

    def summary(self) -> dict[str, Any]:
        loss = {} if self.channel_loss is None else {"channel_loss": self.channel_loss}
        return {"name": self.name, "bins": len(self.errors), **self.means, **self.chosen, **loss}


def evaluate(
    candidates: Sequence[Candidate], method: str, settings: TrainingSettings, workers: Workers, by_channel: bool = False
) -> list[Evaluation]:
    calls = [(each, fold, method, settings, by_channel) for each in candidates for fold in range(FOLDS)]
    is_plain = not (by_channel or is_network(method) or "auto" in (settings.lag_bins, settings.history_bins))
    size = sum(table.features.size * len(each.tables) for each in candidates for table in each.tables)
    results = workers.map("folds", _run_fold, calls, is_light=is_plain and size < LIGHT_VALUES)
    evaluations = []
    for index, candidate in enumerate(candidates):
        own = results[index * FOLDS : (index + 1) * FOLDS]
        means = folds.FoldScores(*np.stack([fold.scores for fold in own], axis=1)).means()
        chosen = {key: [fold.chosen[key] for fold in own] for key in own[0].chosen}
        loss = (
            np.mean([fold.channel_loss for fold in own if fold.channel_loss is not None], axis=0)
            if by_channel
            else None
        )
        evaluations.append(Evaluation(candidate.name, means, np.vstack([fold.errors for fold in own]), chosen, loss))
    return evaluations


def _run_fold(candidate: Candidate, fold: int, method: str, settings: TrainingSettings, by_channel: bool) -> _Fold:
    parts = [folds.split(table, fold, FOLDS) for table in candidate.tables]
    plain = settings.model_copy(
        update={key: 0 for key in ("lag_bins", "history_bins") if getattr(settings, key) == "auto"}
    )

    def merit(index: int) -> float:
        return folds.cross_validate(parts[index][0], lambda part: train(part, method, plain), 5).merit()

    best = max(range(len(parts)), key=merit) if len(parts) > 1 else 0
    training, test = parts[best]
    decoder = train(training, method, settings)
    chosen: dict[str, Any] = {"lag_bins": decoder.lag_bins, "history_bins": decoder.history_bins}
    if len(parts) > 1:
        chosen["threshold_rms"] = candidate.thresholds[best]
    position, velocity = decoder.decode(test.features, test.faults)
    scores = folds.score_decoded(position, velocity, test)
    return _Fold(scores, position - test.position, chosen, _channel_loss(decoder, test, scores) if by_channel else None)


def _channel_loss(decoder: Decoder, test: Table, scores: np.ndarray) -> np.ndarray:
    """For a Kalman filter, solving without a channel equals training without it."""

    def mean_r(measures: np.ndarray) -> float:
        return float(np.nan_to_num(measures[0]).mean())

    whole, is_alone = mean_r(scores), decoder.active.sum() == 1
    return np.array(
        [
            whole * used if is_alone else whole - mean_r(folds.score(decoder.without([channel]), test))
            for channel, used in enumerate(decoder.active)
        ]
    )


def comparisons(evaluations: Sequence[Evaluation]) -> list[dict[str, Any]]:
    """Each pair, by finger: whether their position r differ, and whether a's error is below b's."""
    rows = []
    for a, b in itertools.combinations(evaluations, 2):
        for finger in range(min(a.errors.shape[1], b.errors.shape[1])):
            r = a.means["position_r"][finger], b.means["position_r"][finger]
            r_p = statistics.fisher_z_p(*r, len(a.errors), len(b.errors))
            error_p = statistics.smaller_error_p(a.errors[:, finger], b.errors[:, finger])
            rows.append({"a": a.name, "b": b.name, "finger": finger, "r_differs_p": r_p, "a_smaller_error_p": error_p})
    return rows


def tolerated_uv(levels_uv: Sequence[float], r: np.ndarray) -> float | None:
    """The added noise at which r first falls 20% below its value with none, between the levels tried."""
    below = np.flatnonzero(r <= 0.8 * r[0])
    if r[0] <= 0 or not len(below):
        return None
    last = int(below[0])
    return float(np.interp(0.8 * r[0], r[[last, last - 1]], [levels_uv[last], levels_uv[last - 1]]))

"""Evaluates files, each as it is or by several of its features, and with added noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.settings import Settings, TrainingSettings
from spikeband_analysis.evaluation import decoding, inputs
from spikeband_analysis.evaluation.decoding import Candidate
from spikeband_analysis.evaluation.feature_tables import THRESHOLDS_RMS, check_names, feature_table
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_clients.recordings.choices import Choices


@dataclass(frozen=True)
class Request:
    method: str
    features: list[str]  # with none, each file is taken as it is
    noise_uv: list[int]
    search: bool = False
    channel_loss: bool = False
    block: str | None = None
    units: Path | None = None


def fitting(settings: Settings, search: bool) -> TrainingSettings:
    """A search chooses the lag and the history, unless they are set."""
    training = settings.for_training()
    unset = {"lag_bins", "history_bins"} - training.model_fields_set
    return training.model_copy(update=dict.fromkeys(unset, "auto")) if search else training


def together(summaries: list[dict[str, Any]], comparisons: list[dict[str, Any]]) -> dict[str, Any]:
    """The first result's keys stand at the top."""
    return summaries[0] | {"results": summaries, "comparisons": comparisons}


def on_files(
    paths: Sequence[Path], choices: Choices, settings: Settings, request: Request, workers: Workers
) -> dict[str, Any]:
    check_names(request.features, bool(request.noise_uv))
    if request.noise_uv and request.noise_uv[0] != 0:
        raise SpikebandError("the levels of noise must begin with 0, which the others are compared with")

    def candidates(path: Path, noise_levels: list[int], searches: bool) -> list[Candidate]:
        if not request.features:
            table = inputs.training_data(path, choices, settings, request.method, request.block)[0]
            return [Candidate(str(path), [table])]
        plan = [
            (name, level, THRESHOLDS_RMS.get(name, (None,)) if searches else (None,))
            for name in request.features
            for level in noise_levels
        ]
        calls = [
            (path.absolute(), choices, settings, name, each, level, request.units)
            for name, level, thresholds in plan
            for each in thresholds
        ]
        tables = iter(workers.map("features", feature_table, calls))
        prefix = f"{path}: " * (len(paths) > 1)
        return [
            Candidate(prefix + name, [next(tables) for _ in thresholds], thresholds) for name, _, thresholds in plan
        ]

    summaries, comparisons, levels = [], [], request.noise_uv
    for path in paths:
        plain, training = candidates(path, [0], request.search), fitting(settings, request.search)
        results = decoding.evaluate(plain, request.method, training, workers, request.channel_loss)
        own = [each.summary() for each in results]
        if levels:
            noisy = decoding.evaluate(candidates(path, levels, False), request.method, settings.for_training(), workers)
            curves = np.array([np.nan_to_num(each.means["position_r"]).mean() for each in noisy]).reshape(len(own), -1)
            for summary, curve in zip(own, curves, strict=True):
                tolerated_uv = decoding.tolerated_uv(levels, curve)
                summary |= {"noise_uv": levels, "noise_r": curve, "tolerated_noise_uv": tolerated_uv}
        summaries += own
        comparisons += decoding.comparisons(results)
    return together(summaries, comparisons)

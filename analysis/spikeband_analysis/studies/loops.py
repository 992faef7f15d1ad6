"""Closed-loop studies with the simulated subject. They rank features and decoders, and predict no animal's figures."""

from contextlib import suppress
from typing import Any

import numpy as np

from spikeband.settings import Settings
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_analysis.studies.demo import prepared, with_defaults
from spikeband_analysis.studies.result import Result
from spikeband_clients.display import plotting
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.tasks.link import Stopped
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.scoring import by_block, summarise
from spikeband_clients.tasks.settings import TaskSettings

ARRAYS_UV = {"good": 60.0, "low SNR": 20.0}  # the median spike
PAPER_BIT_RATES = {"sbp": "1.5 and 1.1", "wsbp": "1.5", "tcr": "1.1 and 1.0"}  # monkeys W and N
FAULTS = {
    "baseline_drift": 0.5,
    "tuning_turn_deg": 45,
    "dying_share": 0.07,
    "noisy_share": 0.03,
    "artefacts_per_min": 2,
}
ADAPTIVE = {"drop_channels": True, "artefact_sd": 4, "align": True, "recalibration_half_life_s": 240}
PARTS = 6


def last_block(settings: Settings, seed: int) -> dict[str, Any]:
    with local_link(settings, seed) as link:
        task = MovementTask(link, settings, seed)
        task.run_protocol()
    return summarise(*by_block(task.trials).popitem())


def _compared(
    variants: dict[str, Settings], seeds: range, workers: Workers, title: str, paper: dict[str, str]
) -> Result:
    blocks = iter(
        workers.map("closed loop", last_block, [(prepared(each), seed) for each in variants.values() for seed in seeds])
    )
    runs = {name: [next(blocks) for _ in seeds] for name in variants}
    values = {
        name: {key: np.array([each[key] for each in own], float) for key in ("bit_rate", "success_rate")}
        for name, own in runs.items()
    }
    figure = plotting.figure(8, 3.8, title)
    axes = figure.subplots()
    for index, (name, own) in enumerate(values.items()):
        axes.bar(name.replace(", ", "\n"), own["bit_rate"].mean(), color=plotting.colour(5))
        axes.plot([index] * len(seeds), own["bit_rate"], "k.")
    plotting.label(axes, "", "bit/s")
    rows = [[name, *(float(each.mean()) for each in own.values()), paper.get(name, "")] for name, own in values.items()]
    columns = ["", "bit/s", "success", "paper" * bool(paper)]
    return Result({"results": values, "seeds": list(seeds), "simulated": True}, title, columns, rows, figure)


def features(settings: Settings, seeds: range, workers: Workers) -> Result:
    subject = SubjectSettings.of(settings).model_dump(exclude_unset=True)
    variants = {
        f"{feature}, {array}": settings.replace(features=[feature], subject=subject | {"spike_uv": spike_uv})
        for array, spike_uv in ARRAYS_UV.items()
        for feature in PAPER_BIT_RATES
    }
    paper = {f"{feature}, good": rates for feature, rates in PAPER_BIT_RATES.items()}
    return _compared(variants, seeds, workers, "Simulated: ReFIT's bit rate by feature and array", paper)


def decoders(settings: Settings, seeds: range, workers: Workers) -> Result:
    variants = {
        "refit, as published": with_defaults(settings, {"training": {"agility": 1, "speed": "fitted"}}),
        "refit": settings,
        "network-refit": with_defaults(settings, {"task": {"method": "network-refit"}}),
    }
    return _compared(
        variants, seeds, workers, "Simulated: bit rate by decoder, each trained on the same Kalman block", {}
    )


def long_block(settings: Settings, seed: int, is_faulty: bool, is_adaptive: bool, seconds: float) -> list[float]:
    """The mean bit rate in each sixth of a long block, with a decoder that was trained on the sound array."""
    plain = prepared(
        settings.replace(
            adapt={}, subject=SubjectSettings.of(settings).model_dump(exclude_unset=True, exclude=set(FAULTS))
        )
    )
    with local_link(plain, seed) as link:
        MovementTask(
            link, plain.replace(task=TaskSettings.of(plain).model_dump() | {"refit_trials": 1}), seed
        ).run_protocol()
    faults = SubjectSettings.of(
        with_defaults(settings, {"subject": FAULTS | {"faults_span_s": seconds}}) if is_faulty else plain
    )
    settings = plain.replace(
        subject=faults,
        adapt=with_defaults(settings, {"adapt": ADAPTIVE}).adapt if is_adaptive else {"drop_channels": False},
    )
    with local_link(settings, seed, link.decoder) as link, suppress(Stopped):
        link.stop_s, task = seconds, MovementTask(link, settings, seed)
        task.run_block("long", 10**9)
    parts = [[trial for trial in task.trials if int(trial.start_t / seconds * PARTS) == part] for part in range(PARTS)]
    return [summarise("", trials)["bit_rate"] or 0.0 for trials in parts]


def drift(settings: Settings, seeds: range, minutes: float, workers: Workers) -> Result:
    cases = {
        f"{decoder}, {array}": (array == "drift", decoder == "adaptive")
        for array in ("no drift", "drift")
        for decoder in ("fixed", "adaptive")
    }
    calls = [(settings, seed, *case, 60 * minutes) for case in cases.values() for seed in seeds]
    rates = np.array(workers.map("drift", long_block, calls)).reshape(len(cases), len(seeds), PARTS).mean(axis=1)
    title = f"Simulated: {minutes:g} minutes, mean of {len(seeds)} seeds"
    figure, values = plotting.figure(7, 4, title), {}
    axes = figure.subplots()
    for index, (name, own) in enumerate(zip(cases, rates, strict=True)):
        shares = {"kept": own.mean() / rates[0].mean(), "kept_at_end": own[-1] / rates[0, -1]}
        values[name] = {"bit_rate": own.mean(), **shares, "by_sixth": own}
        axes.plot((np.arange(PARTS) + 0.5) * minutes / PARTS, own, "o-", color=plotting.colour(index), label=name)
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    plotting.label(axes, "minutes", "bit/s")
    rows = [[name, *map(float, list(own.values())[:3])] for name, own in values.items()]
    columns = ["", "bit/s", "share of fixed with no drift", "the same in the last sixth"]
    return Result({"results": values, "seeds": list(seeds), "simulated": True}, title, columns, rows, figure)

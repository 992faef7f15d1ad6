"""Every closed-loop decoder on a panel of simulated subjects, each trained on the same block of the first filter."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband.store.session.reader import Session
from spikeband_analysis.evaluation import statistics, tuning
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_analysis.studies.demo import prepared, with_defaults
from spikeband_analysis.studies.panel import panel, wider_panel
from spikeband_analysis.studies.result import Result
from spikeband_clients.display import plotting
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.protocol_files import reading
from spikeband_clients.tasks.scoring import summarise
from spikeband_clients.tasks.settings import TaskSettings

TRIALS = {"hand_trials": 200, "kalman_trials": 150, "refit_trials": 100}
DECODERS: dict[str, tuple[str, dict[str, Any]]] = {
    "published": ("refit", {"agility": 1, "speed": "fitted"}),
    "refit": ("refit", {}),
    "network-refit": ("network-refit", {}),
}
SEARCHED = ((0.65, 0), (0.8, 0), (1.25, 0), (1.55, 0), (1, 0.1), (1.25, 0.1), (1.55, 0.1))  # gains and smoothings
WRONG_GAINS = (0.6, 1.7)  # from which the search in closed loop begins, by turns
FIND_GAIN = '[[step]]\nblock = "find"\nfind_gain = true\ntrials = {}'
COLUMNS = {
    "kalman": "first\nfilter",
    "published": "ReFIT as\npublished",
    "refit": "ReFIT",
    "network-refit": "network-\nrefit",
    "searched": "ReFIT after a\nfull search",
    "found": "ReFIT after\nfind-gain",
    "tuned": "first filter\nafter tune",
    "predicted": "as tune\npredicted",
}


def one_day(settings: Settings, seed: int) -> dict[str, Any]:
    """Bit rates by the keys of `COLUMNS`, and the decoders' shares of successes."""
    found: dict[str, Any] = {}
    plan, successes = TaskSettings.of(settings), {}
    with local_link(settings, seed) as link:
        task = MovementTask(link, settings, seed)

        def block(name: str, trials: int = plan.refit_trials, gain: float = 1, smoothing_s: float = 0) -> float:
            link.submit("set", settings={"output.gain": gain, "output.smoothing_s": smoothing_s})
            own = task.run_block(name, trials)
            means = summarise(own, [trial for trial in task.trials if trial.block == own])
            successes[name] = means["success_rate"]
            return means["bit_rate"] or 0.0

        def train(method: str, block: str, **more: Any) -> str:
            training = settings.training.model_dump(exclude_unset=True) | {"position_mode": "integrate"} | more
            return task.change("train", method=method, block=block, settings=training)["decoder"]

        block("hand", plan.hand_trials)

        def search() -> None:
            """Each search's choice is scored on new trials, or it would reap its own luck."""
            rates = {each: block("search", plan.refit_trials, *each) for each in SEARCHED} | {(1, 0): found["refit"]}
            found["searched"] = block("searched", plan.refit_trials, *max(rates, key=rates.__getitem__))
            link.submit("set", settings={"output.gain": WRONG_GAINS[seed % 2], "output.smoothing_s": 0})
            task.file = reading.parse(FIND_GAIN.format(min(60, plan.refit_trials)), "find-gain", settings)
            task.run_protocol()
            output = link.engine.loop.settings.output
            found["found"] = block("found", plan.refit_trials, output.gain, output.smoothing_s)

        first = train("kalman", "hand")
        found["kalman"] = block("kalman", plan.kalman_trials)
        link.log.flush()
        try:
            with Session(link.log.folder) as session:
                tuned = tuning.tune(session)
            found["tuned"] = block("tuned", plan.refit_trials, tuned.grid.best.gain, tuned.grid.best.smoothing_s)
            found["predicted"] = tuned.predicted_bit_rate
        except SpikebandError:
            found["tuned"] = found["predicted"] = np.nan
        for name, (method, more) in DECODERS.items():
            task.change("use", source=first)  # which stays, if the new decoder is expected to be worse
            train(method, "kalman", **more)
            found[name] = block(name)
            if name == "refit":
                search()
    return found | {"success": {name: successes[name] for name in ("kalman", *DECODERS)}}


def run(
    files: Sequence[Path], half: str, settings: Settings, seeds: range, workers: Workers, is_wider: bool = False
) -> Result:
    members = wider_panel(files, half) if is_wider else panel(files, half)
    settings = with_defaults(settings, {"task": TRIALS})
    calls = [(prepared(with_defaults(settings, {"subject": each.subject})), seed) for each in members for seed in seeds]
    days, results = iter(workers.map("subjects", one_day, calls)), {}
    for member in members:
        own = [next(days) for _ in seeds]
        rates = {key: np.array([day[key] for day in own]) for key in COLUMNS}
        results[member.name] = {
            key: {"bit_rate": each.mean(), "interval": _interval(each), "by_seed": each} for key, each in rates.items()
        }
        for name in own[0]["success"]:
            results[member.name][name]["success_rate"] = np.mean([day["success"][name] or 0 for day in own])
    title = f"Simulated, {half} subjects: bit/s with its 95% interval over {len(seeds)} seeds, and successes"
    rows = [[name, *map(_cell, own.values())] for name, own in results.items()]
    bars = {
        COLUMNS[key]: tuple([own[key][part] for own in results.values()] for part in ("bit_rate", "interval"))
        for key in ("kalman", *DECODERS)
    }
    figure = by_subject(title, list(results), bars)
    values = {"results": results, "half": half, "seeds": list(seeds), "simulated": True}
    return Result(values, title, ["subject", *COLUMNS.values()], rows, figure)


def by_subject(title: str, names: list[str], bars: dict[str, tuple[Any, ...]]) -> Figure:
    """`bars` has the bit rates and their errors, or None, under each heading."""
    figure = plotting.figure(9, 1.5 + 0.8 * len(names), title)
    axes, places = figure.subplots(), np.arange(len(names))
    for index, (heading, (means, errors)) in enumerate(bars.items()):
        label = heading.replace("-\n", "-").replace("\n", " ")
        axes.barh(places + 0.2 * index, means, 0.2, xerr=errors, color=plotting.colour(index), label=label)
    axes.set_yticks(places + 0.3, [name.replace("; ", "\n") for name in names], parse_math=False)
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    plotting.label(axes, "bit/s")
    return figure


def _interval(values: np.ndarray) -> float:
    mean, _, high = statistics.mean_interval(values.tolist())
    return high - mean


def _cell(measured: dict[str, Any]) -> str:
    interval = "" if np.isnan(measured["interval"]) else f" ±{measured['interval']:.2f}"
    success = f"\n{measured['success_rate']:.0%}" if "success_rate" in measured else ""
    return f"{measured['bit_rate']:.2f}{interval}{success}"

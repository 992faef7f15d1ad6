"""Draws the manual's plots beside this file, by running the closed loop on a simulated subject."""

import dataclasses
from pathlib import Path

import numpy as np

from spikeband import Decoder, Session, Table, train
from spikeband.commands import cli
from spikeband.engine.update import Update
from spikeband.protocol.messages import Trial
from spikeband.settings import Settings
from spikeband_analysis import simulate
from spikeband_analysis.evaluation.days import served
from spikeband_analysis.reports import session_plots
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_analysis.studies.demo import prepared
from spikeband_clients.api.examples import SHIPPED
from spikeband_clients.display import plotting
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.protocol_files import reading
from spikeband_clients.tasks.protocols import task_named
from spikeband_clients.tasks.scoring import by_block

FOLDER = Path(__file__).parent
HAND = {"color": "0.7", "linewidth": 3, "label": "hand"}


def hand_block() -> Table:
    settings = prepared(Settings().replace(subject={"channels": 32}), is_full=True)
    with local_link(settings, seed=0) as link:
        MovementTask(link, settings, 0).run_block("hand", 250)
        link.log.flush()
        with Session(link.log.folder) as session:
            return session.table("hand")


def first_finger(updates: list[Update]) -> np.ndarray:
    return np.array([each.position for each in updates])[:, 0]


def draw_guard(decoder: Decoder, table: Table) -> None:
    table = table.rows(slice(round(30 / table.bin_s)))
    t, features = np.arange(len(table)) * table.bin_s, table.features.copy()
    features[(t > 3) & (t < 6), 5] *= 8
    features[(t > 13) & (t < 15)] *= 2.2
    features[(t > 22) & (t < 26)] *= 0.05
    updates = [each.update for each in served(decoder, dataclasses.replace(table, features=features), Settings())]

    figure = plotting.figure(9, 4.6, "Simulated SBP, open loop")
    level, position = figure.subplots(2, sharex=True)
    ranges = decoder.statistics.ranges
    level.plot(t, ranges.array_level(features), color=plotting.colour(0))
    level.hlines([ranges.low, ranges.high], 0, 30, "0.3", "dashed", linewidth=1, label="sudden bounds")
    for at, text in {4.5: "one noisy channel", 14: "an artefact", 24: "a dead array"}.items():
        level.text(at, 2.55, text, horizontalalignment="center")
    level.set_ylim(0, 2.9)
    position.plot(t, np.asarray(table.position)[:, 0], **HAND)
    position.plot(t, first_finger(updates), color=plotting.colour(0), label="decoded")
    is_held = [each.quality.is_still for each in updates]
    position.fill_between(t, 0, 1, is_held, color=plotting.colour(1), alpha=0.2, linewidth=0, label="held")
    plotting.label(level, y="array level L")
    plotting.label(position, "seconds", "position")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    plotting.save(figure, FOLDER / "guard.png")


def draw_days(decoder: Decoder, table: Table) -> None:
    table = table.rows(slice(round(60 / table.bin_s)))
    t = np.arange(len(table)) * table.bin_s
    offsets = np.random.default_rng(0).normal(0, 1, decoder.channels) * decoder.statistics.sd
    later = dataclasses.replace(table, features=table.features + offsets)

    figure = plotting.figure(9, 4.6, "Simulated SBP, open loop, with each channel's mean shifted by about one SD")
    position, match = figure.subplots(2, sharex=True)
    position.plot(t, np.asarray(table.position)[:, 0], **HAND)
    for index, (name, align) in enumerate({"with adaptive z-scoring": True, "as trained": False}.items()):
        bins = list(served(decoder, later, Settings().replace(adapt={"align": align})))
        position.plot(t, first_finger([each.update for each in bins]), color=plotting.colour(index), label=name)
        match.plot(t, [each.fit for each in bins], color=plotting.colour(index))
    match.hlines(0.6, 0, 60, "0.3", "dashed", linewidth=1, label="misfit below this")
    match.set_ylim(0, 1.05)
    plotting.label(position, y="position")
    plotting.label(match, "seconds", "feature match")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    plotting.save(figure, FOLDER / "days.png")


def experiment(name: str) -> list[Trial]:
    settings = Settings()
    with local_link(settings, seed=0) as link:
        task = task_named(reading.read(SHIPPED / "protocols" / name, settings), link, settings, 0)
        task.run_protocol()
    return task.trials


def draw_experiments() -> None:
    compared = by_block(experiment("compare-decoders.toml"))["compare"]
    plotting.save(session_plots.by_conditions(compared, "compare, simulated", "bit_rate"), FOLDER / "conditions.png")
    figure = session_plots.course(experiment("rotation.toml"))
    figure.suptitle("Simulated")
    plotting.save(figure, FOLDER / "rotation.png")
    trials = {"hand_trials": 50, "kalman_trials": 40, "refit_trials": 30}
    with simulate({"subject.kind": "features", "task": trials}, seed=1) as session:
        plotting.save(session.plot(), FOLDER / "day.png")


def draw_implant() -> None:
    cli.main(["study", "implant", "--out", str(FOLDER / "implant.png")], standalone_mode=False)


if __name__ == "__main__":
    whole = hand_block()
    cut = len(whole) * 2 // 3
    trained, rest = train(whole.rows(slice(cut))), whole.rows(slice(cut, None))
    draw_guard(trained, rest)
    draw_days(trained, rest)
    draw_experiments()
    draw_implant()

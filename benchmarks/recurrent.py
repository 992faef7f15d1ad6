"""The LSTM of examples/lstm.py beside our own network: offline on real tables, and on simulated subjects."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import recordings
import torch

from spikeband import Table, train
from spikeband.decoders.training import folds
from spikeband.decoders.training.labels import labelled
from spikeband_analysis import simulate
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.studies.panel import panel
from spikeband_clients.display.progress import print_table

EXAMPLES = str(Path(__file__).parents[1] / "examples")
TRIALS = {"task.hand_trials": 200, "task.kalman_trials": 150, "task.refit_trials": 100, "task.style": "random"}


def example() -> Any:
    sys.path.insert(0, EXAMPLES)
    import lstm

    torch.set_num_threads(1)
    return lstm


def offline(table: Table) -> list[Any]:
    """Velocity r by finger, trained on the first 80% and scored on the rest."""
    lstm, cut = example(), len(table) * 4 // 5
    first, rest = table.rows(slice(cut)), table.rows(slice(cut, None))
    labels = labelled(first)
    unit = labels.velocity.std()  # a cursor's own units may be far from ranges, and r does not depend on them
    labels = labels._replace(velocity=labels.velocity / unit)
    decoders = train(first, "network"), lstm.imported(lstm.trained(labels), labels)
    return [folds.score(each, rest)[1].tolist() for each in decoders]


def closed_loop(subject: dict[str, Any]) -> list[float]:
    with simulate(TRIALS | {"subject": subject, "task.method": "network-refit"}) as session:
        ours = session.trials_frame().groupby("block").bit_rate.mean()
    found = example().day({"subject": subject})
    return [ours["kalman"], ours["network-refit"], found["first"], found["refitted"], 1e6 * found["difference"]]


def main() -> None:
    files, workers = recordings.of_the_panel()[:2], Workers()
    scores = workers.map("offline", offline, [(Table.load(path),) for path in files])
    rows = [[path.stem, *own] for path, own in zip(files, scores, strict=True)]
    print_table("Offline: velocity r on the last fifth", ["", "network", "LSTM"], rows)
    members = [*panel([], "set-aside")[:2], *panel(files, "set-aside")[1:]]
    rates = workers.map("closed loop", closed_loop, [(each.subject,) for each in members])
    columns = ["", "first filter", "network-refit", "LSTM", "LSTM, refitted", "from PyTorch, 1e-6"]
    rows = [[each.name, *np.array(own).tolist()] for each, own in zip(members, rates, strict=True)]
    print_table("Simulated, random targets: bit/s", columns, rows)


if __name__ == "__main__":
    main()

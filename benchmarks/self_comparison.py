"""How often the report finds a difference between a decoder and itself, on simulated subjects. It should be 5%."""

import numpy as np
from scipy import stats

from spikeband.settings import Settings
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.reports.comparisons import compared
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients.display.progress import print_table
from spikeband_clients.tasks.protocol_files import reading
from spikeband_clients.tasks.protocols import task_named

RUNS = 200
PROTOCOL = """
[[step]]
block = "hand"
source = "hand"
trials = 40

[[step]]
train = "kalman"
name = "first"
"""
BLOCK = """
[[step]]
block = "{name}"
trials = 20
{keys}
conditions.a = {{ source = "first" }}
conditions.b = {{ source = "first" }}
"""
DESIGNS = {
    "shuffled, same targets": "same_targets = true",
    "alternating, same targets": 'same_targets = true\norder = "alternating"',
    "shuffled": "",
}


def p_values(seed: int) -> list[float]:
    """Of each design, on a new subject."""
    settings = Settings.model_validate({"subject": {"kind": "features", "channels": 32}})
    text = PROTOCOL + "".join(BLOCK.format(name=name, keys=keys) for name, keys in DESIGNS.items())
    with local_link(settings, seed) as link:
        task = task_named(reading.parse(text, "self.toml", settings), link, settings, seed)
        task.run_protocol()
    return [test["p"] for test in compared(task.trials, [])]


if __name__ == "__main__":
    found = np.array(Workers().map("comparisons", p_values, [(seed,) for seed in range(RUNS)]))
    rows = [
        [name, int((own < 0.05).sum()), float((own < 0.05).mean()), stats.kstest(own, "uniform").pvalue]
        for name, own in zip(DESIGNS, found.T, strict=True)
    ]
    print_table(f"Simulated, {RUNS} subjects", ["design", "p < 0.05", "share", "p that the p are uniform"], rows, 3)

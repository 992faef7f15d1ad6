"""The whole server against a bare relay: 30 kSps in 1 ms blocks, decoding, with the session log on."""

import subprocess
from collections.abc import Iterator
from contextlib import ExitStack

from spikeband.settings import Settings
from spikeband_analysis.studies.loops import ADAPTIVE
from spikeband_clients.api.processes import child
from spikeband_clients.display.progress import print_table
from spikeband_clients.loadtest.generator import Load
from spikeband_clients.loadtest.measure import Report, measure
from spikeband_clients.loadtest.targets import own_server

# The two runs at 1,024 channels differ tenfold in length, to show that memory stays flat.
RUNS = [(96, 20), (1024, 4), (1024, 40), (8192, 10), (16_384, 10)]


def during_a_task(load: Load, adapt: dict) -> Report:
    """Recalibration works only while a task reports targets."""
    settings = Settings.model_validate({"adapt": adapt, "training": {"position_mode": "integrate"}})
    with ExitStack() as stack:
        server = own_server(stack, load, settings)
        task = ["task", "--trials", 1000, "--updates", server["updates"], "--control", server["control"]]
        stack.enter_context(child(task, stderr=subprocess.DEVNULL))
        return measure(load, Settings(**{name: server[name] for name in ("ingest", "updates", "control")}))


def reports() -> Iterator[tuple[str, Report]]:
    for channels, seconds in RUNS:
        yield f"{channels:,}, {seconds} s", measure(Load(channels, seconds, keep_awake=channels <= 1024), Settings())
    for name, adapt in {"fixed": {}, "adapting": ADAPTIVE}.items():
        yield f"96, 40 s, a task, {name}", during_a_task(Load(96, 40, keep_awake=True), adapt)


def main() -> None:
    rows = []
    for name, report in reports():
        for side in (report, report["relay"]):
            ratios = (report["latency_ratio"], report["cpu_ratio"]) if side is report else ("", "")
            p50, p99 = (round(side["latency_us"][rank]) for rank in ("p50", "p99"))
            counts = (side["missing_samples"], side["missed_deadlines"], round(side["memory_mb"]))
            title = name if side is report else "  its relay"
            rows.append([title, p50, ratios[0], p99, side["cpu_cores"], ratios[1], *counts])
    columns = ["channels", "p50 µs", "× relay", "p99 µs", "cores", "× relay", "missing", "late bins", "MB"]
    print_table(
        "Server; cores are kept awake up to 1,024 channels, and above that the load keeps them so", columns, rows
    )


if __name__ == "__main__":
    main()

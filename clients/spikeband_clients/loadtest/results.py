"""A load test's results as a table and a figure."""

from pathlib import Path
from typing import Any

import numpy as np

from spikeband_clients.display.progress import print_table
from spikeband_clients.loadtest.measure import Report

_SPREADS = {"latency_us": "from sent", "latency_from_due_us": "from due", "generator_delay_us": "generator late"}
_COUNTS = {
    "bins": "bins",
    "missed_deadlines": "bins later than one bin",
    "flagged_bins": "bins that were not ok",
    "missing_samples": "missing samples",
    "cpu_cores": "CPU (cores)",
    "memory_mb": "memory (MB)",
}


def without_samples(report: Report) -> Report:
    kept = {key: value for key, value in report.items() if key != "latencies_us"}
    return kept | ({"relay": without_samples(report["relay"])} if "relay" in report else {})


def print_report(report: Report) -> None:
    relay = report["relay"]

    def row(name: str, ours: Any, floor: Any) -> list[object]:
        return [name, ours, floor, ours / floor if isinstance(ours, float) and floor else ""]

    rows = [
        row(f"{name}, {rank} (µs)", report[key][rank], relay[key][rank])
        for key, name in _SPREADS.items()
        for rank in (report[key] if "latency" in key else ["p99"])
    ]
    rows += [row(name, report[key], relay[key]) for key, name in _COUNTS.items()]
    title = (
        f"{report['channels']:,} channels at {report['rate_hz']:,g} Hz in {report['block_ms']:g} ms blocks, "
        f"{report['subscribers']} subscriber(s), cores kept awake: {'yes' if report['keep_awake'] else 'no'}"
    )
    print_table(title, [f"until {report['timed_topic']} arrives", "server", "bare relay", "ratio"], rows)
    stages = ([stage, *times.values()] for stage, times in report["stages_us"].items())
    print_table("Inside the server, for a block that ends a bin (µs)", ["stage", "p50", "p99", "max"], stages, 1)
    if "sweep" in report:
        keys = ("channels", "real_time", "generator_limited", "cpu_cores", "missed_deadlines", "missing_samples")
        steps = ([step[key] for key in keys] for step in report["sweep"])
        print_table(f"Most channels in real time: {report['max_channels']:,}", keys, steps)
    if report["lookahead_s"]:
        print(f"The look-ahead ends each bin {1000 * report['lookahead_s']:g} ms later, on top of these latencies.")
    print("The server kept real time." if report["real_time"] else "Real time was not kept.")
    if report["generator_limited"]:
        print("The generator, not the server, was the limit: it sent later than the server took to answer.")


def save_plot(report: Report, sweep: list[Report], path: Path) -> None:
    from spikeband_clients.display import plotting

    figure = plotting.figure(title=f"Cores kept awake: {'yes' if report['keep_awake'] else 'no'}")
    panels = figure.subplots(1, 1 + (len(sweep) > 1), squeeze=False)[0]
    ordered = sorted(sweep, key=lambda each: each["channels"])
    for index, name in enumerate(("server", "bare relay")):
        latencies = np.sort((report["relay"] if index else report)["latencies_us"])
        later = np.arange(len(latencies), 0, -1) / max(1, len(latencies))
        panels[0].loglog(latencies, later, drawstyle="steps", color=plotting.colour(index), label=name)
        for axes in panels[1:]:
            p99 = [(each["relay"] if index else each)["latency_from_due_us"]["p99"] for each in ordered]
            axes.loglog([each["channels"] for each in ordered], p99, "o-", color=plotting.colour(index))
            plotting.label(axes, "channels", "p99 from due (µs)")
    plotting.label(
        panels[0], "latency from due (µs)", "share of bins that took longer", f"{report['channels']:,} channels"
    )
    panels[0].legend(frameon=False)
    plotting.save(figure, path)

"""A simulated person on copies of real arrays: clicking against dwelling, false clicks at rest, and hours of free use.

`--design` takes the half of the panel that the constants were chosen on. `--hours` runs free use with no drift.
`--careful` has the subjects click only in the inner half of a target, and not anywhere in it.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import recordings

from spikeband.settings import Settings
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.studies.closed_loop import LocalLink, local_link
from spikeband_analysis.studies.demo import prepared
from spikeband_analysis.studies.panel import Member, panel, wider_panel
from spikeband_clients.display.progress import print_table
from spikeband_clients.tasks.protocol_files import reading
from spikeband_clients.tasks.protocols import task_named
from spikeband_clients.tasks.scoring import summarise

GRIDS = """
task = "grid"
step = [
    { block = "click", minutes = 3, set = { "cursor.select" = "click" } },
    { block = "dwell", minutes = 3, set = { "cursor.select" = "dwell" } },
]
"""
REST_S, WINDOW_S = 300, 600
# It begins when the calibration, the grids and the rest are over.
DRIFT = {"faults_start_s": 1020, "faults_span_s": 1800, "tuning_turn_deg": 60, "baseline_shift_sd": 0.5}


@contextmanager
def calibrated(subject: dict[str, Any], seed: int) -> Iterator[tuple[LocalLink, Settings]]:
    settings = prepared(Settings().replace(subject=subject), "person")
    with local_link(settings, seed) as link:
        task_named("person", link, settings, seed).run_protocol()
        yield link, settings


def clicks_a_minute(link: LocalLink, seconds: float) -> np.ndarray:
    """The right ones less the wrong ones, in each window of so much free use."""
    computer, start = link.subject.computer, link.subject.bin * link.bin_s
    computer.is_resting = False
    link.run_without_task(seconds)
    starts = np.arange(start, start + seconds - 1, WINDOW_S)
    return np.array([computer.net_clicks(each, each + WINDOW_S) for each in starts]) * 60 / WINDOW_S


def one_day(subject: dict[str, Any], seed: int) -> list[float]:
    with calibrated(subject | DRIFT, seed) as (link, settings):
        task = task_named(reading.parse(GRIDS, "grids", settings), link, settings, seed)
        task.run_protocol()
        clicked, dwelt = ([each for each in task.trials if each.block == name] for name in ("click", "dwell"))
        selected = [each.outcome == "success" for each in clicked if each.outcome != "timeout"]
        link.run_without_task(2)
        false_clicks = sum(each.click for each in link.run_without_task(REST_S)) * 60 / REST_S
        link.run_without_task(DRIFT["faults_start_s"] - link.subject.bin * link.bin_s)
        rates = clicks_a_minute(link, DRIFT["faults_span_s"])
    right = 100 * np.mean(selected) if selected else np.nan
    bit_rates = [summarise("", own)["achieved_bit_rate"] for own in (clicked, dwelt)]
    return [*bit_rates, right, false_clicks, rates[0], rates[-1]]


def two_hours(subject: dict[str, Any], seed: int) -> list[float]:
    with calibrated(subject, seed) as (link, _):
        first, *_, last = clicks_a_minute(link, 7200).reshape(-1, 3).mean(axis=1)
    return [first, last, 100 * last / first]


def show(title: str, columns: list[str], members: list[Member], day: Any) -> None:
    habit = {"click_within": 0.5 if "--careful" in sys.argv else 1.0}
    days = Workers().map("subjects", day, [(each.subject | habit, seed) for seed, each in enumerate(members)])
    rows = [[member.name, *own] for member, own in zip(members, days, strict=True)]
    print_table(title, ["subject", *columns], [*rows, ["median", *np.nanmedian(days, axis=0)]])


def main() -> None:
    half, files = "design" if "--design" in sys.argv else "set-aside", recordings.of_the_panel()
    if "--hours" in sys.argv:
        columns = ["first half hour", "last half hour", "% kept"]
        show(f"Simulated, {half} subjects: net right clicks a minute", columns, panel(files, half), two_hours)
        return
    columns = ["bit/s, click", "bit/s, dwell", "% of clicks right", "false clicks a minute"]
    columns += ["net clicks a minute, first 10", "last 10"]
    show(f"Simulated, {half} subjects", columns, wider_panel(files, half), one_day)


if __name__ == "__main__":
    main()

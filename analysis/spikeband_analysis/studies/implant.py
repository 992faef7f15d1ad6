"""What an implant's designer decides: how far the amplifiers and the ADCs can be relaxed before decoding suffers."""

import itertools
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from spikeband.errors import SpikebandError
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import Settings
from spikeband_analysis.evaluation import decoding
from spikeband_analysis.evaluation.extraction import table_of
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.implant import circuit, front_end, power, sweep
from spikeband_analysis.implant.sweep import CROSSINGS, FEATURES, SBP, Design
from spikeband_analysis.studies.result import Result
from spikeband_clients.commands.options import opened
from spikeband_clients.display import plotting
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.simulation.recorded import write_recording

TOLERATED_LOSS = 0.05  # of the position r that the paper's design gives
MOST_OVERSAMPLING = 4  # a rate of more than this times the top of the band is not tried
Point = dict[str, Any]  # a design's fields, its power and its position r


class Grid(NamedTuple):
    bands_hz: Sequence[tuple[float, float]] = (power.NARROW_BAND_HZ, (300.0, 3000.0), power.WIDE_BAND_HZ)
    rates_hz: Sequence[float] = (500, 1000, 2000, 5000, 20_000)
    noises_uv: Sequence[float] = (2, 3, 4, 6, 10)
    bits: Sequence[int] = (4, 8, 16)


@contextmanager
def simulated_recording(settings: Settings, seconds: float, seed: int) -> Iterator[Path]:
    """The simulated subject at the task by hand, as a file that lasts while it is needed."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "subject.bin")
        write_recording(path, settings, max(1, round(seconds / settings.bin_s)), seed, lambda: None)
        yield path


def run(
    path: Path,
    is_simulated: bool,
    choices: Choices,
    settings: Settings,
    grid: Grid,
    supply_v: float,
    seed: int,
    workers: Workers,
) -> Result:
    recording, settings = opened(path, choices), settings.replace(features=["sbp"])
    format = front_end.only_track(recording).format
    circuit.check_extracted(settings)
    table = table_of(recording, settings)
    # It fails with the cause, and before the long part, if nothing can be learnt from this recording.
    decoding.evaluate([decoding.Candidate("", [table])], "kalman", settings.for_training(), Workers(1))

    papers = _papers_designs(format)
    designs = sorted({*papers.values(), *_designs(grid, format)}, key=lambda each: (each.band_hz, each.rate_hz, each))
    groups = [list(group) for _, group in itertools.groupby(designs, lambda each: (each.band_hz, each.rate_hz))]
    calls = [(path.absolute(), choices, settings, table, group, seed) for group in groups]
    r = itertools.chain.from_iterable(workers.map("designs", sweep.position_r, calls))
    points = {
        design: design._asdict() | design.power_mw(format.channels, supply_v) | {"position_r": own}
        for design, own in zip(designs, r, strict=True)
    }

    values: dict[str, Any] = {"simulated": is_simulated, "open_loop": True, "channels": format.channels}
    rows = []
    for feature, paper in papers.items():
        own = [point for point in points.values() if point["feature"] == feature]
        values[feature] = {"paper": points[paper], "cheapest": cheapest(own, points[paper]), "designs": own}
        rows += [_row(f"{feature}, {name}", values[feature][name]) for name in ("paper", "cheapest")]
    source = "Simulated subject" if is_simulated else path.name
    title = f"{source}, open loop: {format.channels} channels, amplifiers at {supply_v:g} V"
    columns = ["", "band (Hz)", "samples/s", "noise (µV)", "bits", "mW", "position r"]
    return Result(values, title, columns, rows, _figure(values, title))


def cheapest(points: Sequence[Point], paper: Point) -> Point | None:
    """Of those that lose under 5% of the position r of the paper's design. None if that design decodes nothing."""
    if not paper["position_r"] > 0:
        return None
    good = (each for each in points if each["position_r"] > (1 - TOLERATED_LOSS) * paper["position_r"])
    return min(good, key=lambda each: each["total_mw"])


def _can_give(format: StreamFormat, band_hz: tuple[float, float]) -> bool:
    if format.kind == "band":
        return band_hz == power.NARROW_BAND_HZ
    return band_hz[1] < format.rate_hz / 2


def _papers_designs(format: StreamFormat) -> dict[str, Design]:
    """For crossings it is the wide circuit, if the recording has that band, and else the narrow one."""
    narrow = crossings = power.NARROW_BAND_HZ, min(power.NARROW_RATE_HZ, format.rate_hz)
    if _can_give(format, power.WIDE_BAND_HZ):
        crossings = power.WIDE_BAND_HZ, min(power.WIDE_RATE_HZ, format.rate_hz)
    return {
        SBP: Design(SBP, *narrow, power.PAPER_NOISE_UV, power.PAPER_BITS),
        CROSSINGS: Design(CROSSINGS, *crossings, power.PAPER_NOISE_UV, power.PAPER_BITS),
    }


def _designs(grid: Grid, format: StreamFormat) -> list[Design]:
    """Those of the grid that the recording can stand in for."""
    designs = [
        design
        for design in itertools.starmap(Design, itertools.product(FEATURES, *grid))
        if _can_give(format, design.band_hz)
        and design.rate_hz <= min(format.rate_hz, MOST_OVERSAMPLING * design.band_hz[1])
    ]
    if not designs:
        raise SpikebandError(
            f"no band and rate fit this {format.kind} recording of {format.rate_hz:g} samples a second. "
            f"A rate may be at most {MOST_OVERSAMPLING} times the top of its band"
        )
    return designs


def _row(name: str, point: Point | None) -> list[object]:
    if point is None:
        return [name]
    described = ["{:g}–{:g}".format(*point["band_hz"]), f"{point['rate_hz']:g}", f"{point['noise_uv']:g}"]
    return [name, *described, point["bits"], point["total_mw"], point["position_r"]]


def _figure(values: dict[str, Any], title: str) -> Figure:
    figure = plotting.figure(10, 4.4, title)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, feature, name in zip(panels, FEATURES, ("SBP", "Threshold crossings"), strict=True):
        found = values[feature]
        for index, (band_hz, group) in enumerate(itertools.groupby(found["designs"], lambda each: each["band_hz"])):
            mw, r = zip(*((each["total_mw"], each["position_r"]) for each in group), strict=True)
            label = "{:g}–{:g} Hz".format(*band_hz)
            axes.semilogx(mw, r, "o", color=plotting.colour(index), markersize=4, alpha=0.7, label=label)
        least = (1 - TOLERATED_LOSS) * found["paper"]["position_r"]
        axes.axhline(least, color="0.3", linestyle="dashed", linewidth=1, label=f"{TOLERATED_LOSS:.0%} lost")
        for key, marker, label in (("paper", "s", "the paper's design"), ("cheapest", "D", "the cheapest")):
            if point := found[key]:
                style = {"markersize": 10, "fillstyle": "none", "color": "black", "label": label}
                axes.plot(point["total_mw"], point["position_r"], marker, **style)
        plotting.label(axes, "total power (mW)", "position r", name)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure

"""`evaluate --on`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from matplotlib.ticker import MaxNLocator

from spikeband.commands import options
from spikeband.settings import Settings
from spikeband.store.decoder_files import Decoder
from spikeband_analysis.commands import inputs
from spikeband_analysis.evaluation import days
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_clients.display import plotting, progress
from spikeband_clients.recordings.choices import Choices


class TakesSeveralOn(click.Command):
    """Reads `--on B C` as `--on B --on C`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelt: list[str] = []
        for each in args:
            follows_a_day = spelt[-2:-1] == ["--on"] or (spelt[-1:] or [""])[0].startswith("--on=")
            spelt += ["--on", each] if follows_a_day and not each.startswith("-") else [each]
        return super().parse_args(ctx, spelt)


def scored(
    decoder: Decoder,
    trained_on: Path,
    others: Sequence[Path],
    labels_s: float | None,
    choices: Choices,
    settings: Settings,
    workers: Workers,
) -> dict[str, Any]:
    calls = []
    for path in others:
        own = inputs.as_read_by(decoder, path, settings)
        calls.append((decoder, days.whole(path) or inputs.extracted(path, choices, own), settings, labels_s, str(path)))
    start, rows = days.date_of(trained_on), []
    for path, row in zip(others, workers.map("days", days.compared, calls), strict=True):
        day = days.date_of(path)
        rows.append({"name": str(path), "days_apart": (day - start).days if day and start else None} | row)
    kept = {"method": decoder.method, "align": settings.adapt.align, "labels_s": labels_s, "open_loop": True}
    return {"decoder": decoder.id, **kept, **days.means(rows), "days": rows}


def show(result: dict[str, Any]) -> None:
    cells = [(case, measure) for case in days.CASES if case in result for measure in days.R2]
    cells += [("aligned", "fit"), ("aligned", "held_share")]
    columns = [f"{measure.partition('_')[0]}\n{days.CASES[case]}" for case, measure in cells]
    rows = (
        [each["name"], each["days_apart"], *(each[case][measure] for case, measure in cells)]
        for each in options.plain([*result["days"], result | {"name": "mean", "days_apart": ""}])
    )
    title = f"Offline (open loop): R² of {result['decoder']} on each day's second half"
    progress.print_table(title, ["", "days\napart", *columns], rows, 2)


def plot(result: dict[str, Any], path: Path) -> None:
    is_dated = all(each["days_apart"] is not None for each in result["days"])
    rows = sorted(result["days"], key=lambda each: each["days_apart"]) if is_dated else result["days"]
    places = [each["days_apart"] for each in rows] if is_dated else range(1, len(rows) + 1)
    figure = plotting.figure(9, 4, f"Open loop: {result['decoder']} on other days")
    for axes, measure in zip(figure.subplots(1, 2, sharey=True), days.R2, strict=True):
        for index, (key, title) in enumerate(days.CASES.items()):
            if key in result:
                values = [max(each[key][measure], -1) for each in rows]
                axes.plot(places, values, "o-", color=plotting.colour(index), label=title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        plotting.label(
            axes, "days apart" if is_dated else "day, in the order given", "R², shown down to -1", measure[:-3]
        )
    axes.set_ylim(top=1)
    axes.legend(frameon=False)
    plotting.save(figure, path)

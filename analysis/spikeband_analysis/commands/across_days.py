"""`evaluate --on`."""

from typing import Any

import click

from spikeband.commands import options
from spikeband_analysis.evaluation import days
from spikeband_clients.display import progress


class TakesSeveralOn(click.Command):
    """Reads `--on B C` as `--on B --on C`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelt: list[str] = []
        for each in args:
            follows_a_day = spelt[-2:-1] == ["--on"] or (spelt[-1:] or [""])[0].startswith("--on=")
            spelt += ["--on", each] if follows_a_day and not each.startswith("-") else [each]
        return super().parse_args(ctx, spelt)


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

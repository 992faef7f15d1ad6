"""The figure of a decoder's scores on other days."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spikeband_analysis.evaluation import days
from spikeband_clients.display import plotting


def across_days(result: dict[str, Any]) -> Figure:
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
    return figure

"""Results that show well in a notebook, and can plot themselves."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from spikeband.store.session import frames
from spikeband_analysis.evaluation import clicks, days
from spikeband_analysis.evaluation.decoding import MEASURES
from spikeband_analysis.reports import day_plots
from spikeband_clients.display import plotting

if TYPE_CHECKING:
    from pandas import DataFrame


class _Result:
    """Each key of the command's JSON is an attribute."""

    _title: str

    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values
        vars(self).update(values)

    if TYPE_CHECKING:

        def __getattr__(self, key: str) -> Any: ...

    def __repr__(self) -> str:
        return f"{self._title}\n{self.frame().round(3).to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title}</p>{self.frame().round(3).to_html()}"

    def frame(self) -> "DataFrame":
        raise NotImplementedError


class Evaluation(_Result):
    """What `evaluate` and `compare_features` give: means over ten folds, offline and so open loop.

    Attributes:
        position_r: (fingers,): Pearson's r between the decoded and the true position.
        velocity_r: The same for the velocity.
        position_rmse: (fingers,): the root-mean-square error, in ranges.
        velocity_rmse: The same in range per second.
        bins: How many were scored.
        results: A dictionary with these keys and a `name` for each thing that was evaluated. The attributes above
            are the first one's.
        comparisons: For each pair of those and each finger, the paper's tests of their difference.

    Example:
        >>> result = evaluate(table, "kalman")
        >>> result.position_r.mean(), result.plot()
    """

    _title = "Offline (open loop): the mean of ten folds"

    def frame(self) -> "DataFrame":
        """A pandas frame with a row for each thing evaluated and each finger group, and a column for each measure.

        Example:
            >>> result.frame().groupby("name").position_r.mean()
        """
        rows = (
            {"name": each["name"], "finger": finger} | {key: each[key][finger] for key in MEASURES}
            for each in self.results
            for finger in range(len(each["position_r"]))
        )
        return frames.frame(rows, ())

    def plot(self) -> Figure:
        """A matplotlib figure with a bar for each r.

        Example:
            >>> result.plot().savefig("decoders.png")
        """
        figure, width = plotting.figure(9, 3.6, self._title), 0.8 / len(self.results)
        for axes, measure in zip(figure.subplots(1, 2, sharey=True), ("position_r", "velocity_r"), strict=True):
            for index, each in enumerate(self.results):
                places = np.arange(len(each[measure])) + 1
                axes.bar(places - 0.4 + width * index, each[measure], width, align="edge", color=plotting.colour(index))
                axes.set_xticks(places)
            axes.set_ylim(top=1)
            plotting.label(axes, "finger group", "r", measure.removesuffix("_r"))
        plotting.legend(figure, [each["name"] for each in self.results])
        return figure


class ClickEvaluation(Evaluation):
    """What `evaluate` gives for the method "click", over ten folds.

    Attributes:
        accuracy: The share of bins whose likelier state is the label's. `chance` is that of the commoner label.
        button_accuracy: The same for the button, which goes down only above `click.threshold`.
        presses_found: The share of the labelled presses that got a click.
        false_clicks_per_min: The clicks that belong to no press.

    Example:
        >>> evaluate(table, "click").accuracy
    """

    def frame(self) -> "DataFrame":
        """A pandas frame of one row, with a column for each measure.

        Example:
            >>> result.frame().to_csv("clicks.csv")
        """
        return frames.frame([{key: self._values[key] for key in clicks.MEASURES}], ())

    def plot(self) -> Figure:
        """A matplotlib figure with a bar for each share.

        Example:
            >>> result.plot().savefig("clicks.png")
        """
        figure, shares = plotting.figure(6, 3.6, self._title), ("accuracy", "chance", "presses_found")
        axes = figure.subplots()
        axes.bar([clicks.MEASURES[key] for key in shares], [self._values[key] for key in shares])
        axes.set_ylim(0, 1)
        plotting.label(axes, "", "share", "Clicks")
        return figure


class AcrossDays(_Result):
    """What `across_days` gives: a decoder's R² on the second half of each other day, open loop.

    Attributes:
        position_r2: The mean over the days.
        velocity_r2: The same for the velocity.
        days: A dictionary for each day. Its `plain`, `aligned` and `labelled` have the scores as trained, with
            adaptive z-scoring, and after fine-tuning.

    Example:
        >>> across_days(decoder, ["tuesday.npz", "friday.npz"]).plot()
    """

    _title = "Offline (open loop): R² on each day's second half"

    def frame(self) -> "DataFrame":
        """A pandas frame with a row for each day and each way of running the decoder there.

        Example:
            >>> result.frame().pivot(index="name", columns="case", values="position_r2")
        """
        rows = (
            {"name": day["name"], "days_apart": day["days_apart"], "case": title} | day[case]
            for day in self.days
            for case, title in days.CASES.items()
            if case in day
        )
        return frames.frame(rows, ())

    def plot(self) -> Figure:
        """A matplotlib figure of R² against the days apart.

        Example:
            >>> result.plot().savefig("days.png")
        """
        return day_plots.across_days(self._values)

"""The course of a measure across sessions, for each block, condition or method that the user chooses."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Trial
from spikeband.store import archive
from spikeband.store.session.reader import Session
from spikeband_analysis.evaluation import statistics
from spikeband_analysis.reports import page
from spikeband_analysis.reports.comparisons import MEASURE_NAMES, values
from spikeband_clients.display import plotting
from spikeband_clients.tasks.scoring import as_text, settings_of

COLUMNS = ("curve", "session", "started", "measure", "trials", "mean", "low", "high")
MOST_DRAWN = 14


class Day(NamedTuple):
    """What the curves need of a session."""

    session: Path
    started: str
    trials: list[Trial]
    methods: dict[str, str]  # of its decoders, by id

    @classmethod
    def of(cls, session: Session) -> "Day":
        decoders = {id: session.decoder(id) for id in session.decoder_ids()}
        methods = {id: decoders.get(each.lineage, each).method for id, each in decoders.items()}
        return cls(session.folder, session.started.isoformat(), session.trials(), methods)

    def labels(self, trial: Trial) -> dict[str, str]:
        """The method of the hand or an external decoder is its name."""
        condition = "" if trial.condition is None else str(trial.condition)
        return {"block": trial.block, "condition": condition, "method": self.methods.get(trial.source, trial.source)}


def points(days: Sequence[Day], chosen: Mapping[str, Sequence[str]], measures: Sequence[str]) -> list[dict[str, Any]]:
    """One for each curve, session and measure, with the `COLUMNS` and the settings that its trials had.

    `chosen` has the wanted names under block, condition and method. With none, each block and condition has a curve.
    """
    chosen = {kind: names for kind, names in chosen.items() if names}
    _check(days, chosen)
    found = []
    for number, day in enumerate(sorted(days, key=lambda day: day.started)):
        curves: dict[str, list[Trial]] = {}
        for trial in day.trials:
            labels = day.labels(trial)
            if all(labels[kind] in names for kind, names in chosen.items()):
                name = ": ".join(filter(None, (labels[kind] for kind in chosen or ("block", "condition"))))
                curves.setdefault(name, []).append(trial)
        for name, trials in curves.items():
            about = {"curve": name, "session": day.session, "started": day.started, "day": number}
            about["settings"] = sorted({repr(settings_of(trial)) for trial in trials})
            found += [about | _point(trials, measure) for measure in measures if values(trials, measure)]
    return found


def _point(trials: list[Trial], measure: str) -> dict[str, Any]:
    own = values(trials, measure)
    mean, low, high = statistics.share_interval(own) if measure == "success" else statistics.mean_interval(own)
    return {"measure": measure, "trials": len(own), "mean": mean, "low": low, "high": high}


def _check(days: Sequence[Day], chosen: Mapping[str, Sequence[str]]) -> None:
    for kind, names in chosen.items():
        known = dict.fromkeys(day.labels(trial)[kind] for day in days for trial in day.trials)
        for name in names:
            if name not in known:
                choices = ", ".join(filter(None, known)) or "none"
                raise SpikebandError(f"no trial of these sessions has the {kind} {name!r}; they have: {choices}")


def write_csv(found: list[dict[str, Any]], path: Path) -> None:
    with archive.replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        for point in found:
            named = point | {"session": point["session"].resolve().name}
            writer.writerow("" if named[key] != named[key] else as_text(named[key]) for key in COLUMNS)


def parts(found: list[dict[str, Any]], summaries: Sequence[dict[str, Any]]) -> Iterator[str]:
    """Of the page. `summaries` are the sessions' own."""
    days = sorted(summaries, key=lambda each: each["started"])
    measures, curves = (list(dict.fromkeys(point[key] for point in found)) for key in ("measure", "curve"))
    figure = plotting.figure(10, 3.8)
    panels = figure.subplots(1, len(measures) + 1, squeeze=False)[0]
    for axes, measure in zip(panels, measures, strict=False):
        for index, curve in enumerate(curves[:MOST_DRAWN]):
            own = [point for point in found if (point["curve"], point["measure"]) == (curve, measure)]
            places = [point["day"] + 0.03 * index for point in own]
            axes.plot(places, [point["mean"] for point in own], "o-", color=plotting.colour(index))
            axes.vlines(places, *([point[key] for point in own] for key in ("low", "high")), plotting.colour(index))
        plotting.label(axes, "", MEASURE_NAMES[measure])
    unsound = [len({int(each) for kind in day.get("channels", {}).values() for each in kind}) for day in days]
    panels[-1].plot(unsound, "o-", color="black")
    plotting.label(panels[-1], "", "unsound channels")
    for axes in panels:
        axes.set_xticks(range(len(days)), [day["started"][:10] for day in days], rotation=45, ha="right")
        axes.set_ylim(bottom=0)
    plotting.legend(figure, curves[:MOST_DRAWN])
    yield page.heading("Across days", 2)
    yield page.image(figure, "learning curves and channel health across days")
    yield page.paragraph("Each point is the mean of one session's scored trials, with its 95% interval.")
    if len(curves) > MOST_DRAWN:
        yield page.paragraph(f"Only the first {MOST_DRAWN} curves are drawn. Choose some with --block.")
    for curve in curves:
        if len({each for point in found if point["curve"] == curve for each in point["settings"]}) > 1:
            yield page.paragraph(f"The trials of {curve} did not all run with the same settings.")
    rows = (
        [point["curve"], point["session"].resolve().name, MEASURE_NAMES[point["measure"]]]
        + [point[key] for key in COLUMNS[4:]]
        for point in sorted(found, key=lambda point: (measures.index(point["measure"]), curves.index(point["curve"])))
    )
    yield page.table(["curve", "session", "measure", "trials", "mean", "from", "to"], rows)
    yield page.table(
        ["session", "unsound channels"],
        ([day["session"].resolve().name, count] for day, count in zip(days, unsound, strict=True)),
    )

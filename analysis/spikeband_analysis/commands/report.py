from pathlib import Path

import click

from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.store import archive
from spikeband.store.session.reader import Session
from spikeband_clients.display import progress
from spikeband_clients.tasks.scoring import COMPARED


@click.command()
@click.argument("paths", metavar="SESSION...", nargs=-1, required=True, type=options.EXISTING)
@click.option("--out", type=options.FILE, help="The HTML file. Default: report.html in the first session.")
@click.option(
    "--measure",
    "measures",
    multiple=True,
    type=click.Choice(COMPARED),
    help="What to compare, and to follow across sessions; repeatable. Default: the protocol's, or the bit rate.",
)
@click.option("--block", multiple=True, help="Draw the learning curve of this block; repeatable.")
@click.option("--condition", multiple=True, help="The same for a condition.")
@click.option("--method", multiple=True, help="The same for a decoder's method, such as refit.")
@click.option("--electrodes", type=options.FILE, help="Biofeedback: a CSV file with each channel's x_mm and y_mm.")
@options.as_json
def report(
    paths: tuple[Path, ...],
    out: Path | None,
    measures: tuple[str, ...],
    electrodes: Path | None,
    as_json: bool,
    **chosen: tuple[str, ...],
) -> None:
    """Write one self-contained HTML report on one or more sessions.

    Several sessions also give learning curves, whose points go into a CSV file beside the report.

    \b
    Example:
      spikeband report sessions/monday sessions/tuesday --out week.html
      spikeband report sessions/* --block compare --condition refit --condition network
    """
    from spikeband_analysis.evaluation.biofeedback.electrodes import read as read_places
    from spikeband_analysis.reports import learning_curves, page
    from spikeband_analysis.reports.biofeedback import across_sessions
    from spikeband_analysis.reports.session import section

    if out and out.suffix.lower() not in (".html", ".htm"):
        raise SpikebandError(f"--out must end in .html, unlike {out.name}")
    places_mm = read_places(electrodes) if electrodes else None
    summaries, parts, days = [], [], []
    has_curves = len(paths) > 1 or any(chosen.values())
    for path in progress.tracked(paths, "sessions", len(paths)):
        with Session(path) as session:
            summary, own = section(session, tuple(dict.fromkeys(measures)), places_mm)
            if has_curves:
                days.append(learning_curves.Day.of(session))
        summaries.append(summary)
        parts += own
    out = out or summaries[0]["session"] / "report.html"
    wanted = {kind: chosen[kind] for kind in ("block", "condition", "method")}
    curves = learning_curves.points(days, wanted, list(dict.fromkeys(measures)) or ["bit_rate", "success"])
    curves_file = out.with_name(f"{out.stem}-curves.csv") if curves else None
    if has_curves:
        parts = [*learning_curves.parts(curves, summaries), *parts]
    if curves_file:
        learning_curves.write_csv(curves, curves_file)
    if changes := across_sessions(summaries):
        rows = (
            [each["from"].name, each["to"].name, each["ric_change"], page.p_value(each["p_value"])] for each in changes
        )
        parts += [page.heading("Change across sessions", 2), page.table(["from", "to", "change in RIC", "p"], rows, 3)]
    with archive.replacing(out) as partial:
        partial.write_text(page.document("spikeband report", parts), "utf-8")
    if as_json:
        points = [{key: point[key] for key in learning_curves.COLUMNS} for point in curves]
        found = {"sessions": summaries, "across_sessions": changes, "curves": points, "curves_csv": curves_file}
        options.print_json({"out": out} | found)
    else:
        click.echo(f"Wrote {out} and {curves_file}." if curves_file else f"Wrote {out}.")

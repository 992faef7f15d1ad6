from pathlib import Path

import click

from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.store import archive
from spikeband.store.session.reader import Session
from spikeband_clients.display import progress


@click.command()
@click.argument("paths", metavar="SESSION...", nargs=-1, required=True, type=options.EXISTING)
@click.option("--out", type=options.FILE, help="The HTML file. Default: report.html in the first session.")
@options.as_json
def report(paths: tuple[Path, ...], out: Path | None, as_json: bool) -> None:
    """Write one self-contained HTML report on one or more sessions.

    \b
    Example:
      spikeband report sessions/monday sessions/tuesday --out week.html
    """
    from spikeband_analysis.reports import across_days, page
    from spikeband_analysis.reports.biofeedback import across_sessions
    from spikeband_analysis.reports.session import section

    if out and out.suffix.lower() not in (".html", ".htm"):
        raise SpikebandError(f"--out must end in .html, unlike {out.name}")
    summaries, parts = [], []
    for path in progress.tracked(paths, "sessions", len(paths)):
        with Session(path) as session:
            summary, own = section(session)
        summaries.append(summary)
        parts += own
    if len(summaries) > 1:
        parts = [*across_days.parts(summaries), *parts]
    if changes := across_sessions(summaries):
        rows = (
            [each["from"].name, each["to"].name, each["ric_change"], page.p_value(each["p_value"])] for each in changes
        )
        parts += [page.heading("Change across sessions", 2), page.table(["from", "to", "change in RIC", "p"], rows, 3)]
    out = out or summaries[0]["session"] / "report.html"
    with archive.replacing(out) as partial:
        partial.write_text(page.document("spikeband report", parts), "utf-8")
    if as_json:
        options.print_json({"out": out, "sessions": summaries, "across_sessions": changes})
    else:
        click.echo(f"Wrote {out}.")

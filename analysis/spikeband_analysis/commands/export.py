from pathlib import Path

import click

from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.store.session.reader import Session
from spikeband_analysis.commands.options import is_given
from spikeband_analysis.reports import nwb_subject
from spikeband_clients.tasks.scoring import write_csv


@click.command()
@click.argument("path", metavar="SESSION", type=options.EXISTING)
@click.option("--out", type=options.FILE, required=True, help="FILE.nwb for everything, or FILE.csv for the trials.")
@click.option("--subject", default="unknown", help="NWB: the subject's id.")
@click.option("--species", help="NWB: such as rhesus or 'Macaca mulatta'.")
@click.option(
    "--sex",
    type=click.Choice(["F", "M", "O", "U", "female", "male", "other", "unknown"], case_sensitive=False),
    default="U",
    help="NWB: U is unknown.",
)
@click.option("--age", default="P0D/", help="NWB: such as '9 years' or P9Y. The default means any age.")
@click.option(
    "--shift-days",
    type=click.IntRange(-36_500, 36_500),
    default=0,
    help="NWB: move its dates by so many days, to hide a person's.",
)
@options.as_json
def export(
    path: Path, out: Path, subject: str, species: str | None, sex: str, age: str, shift_days: int, as_json: bool
) -> None:
    """Write a session as NWB, or its trials as CSV.

    The subject is that of the session's [metadata], unless it is given here.

    \b
    Example:
      spikeband export sessions/monday --out monday.nwb --subject N --species 'Macaca mulatta'
    """
    if out.suffix.lower() not in (".nwb", ".csv"):
        raise SpikebandError(f"--out must end in .nwb or .csv, unlike {out.name}")
    warnings: list[str] = []
    with Session(path) as session:
        trials, bins = sum(1 for _ in session.each_trial()), len(session)
        if out.suffix.lower() == ".csv":
            write_csv(session.trials(), out)
        else:
            from spikeband_analysis.reports import nwb_export

            flags = {"subject": subject, "species": species or "", "sex": sex, "age": age}
            metadata = session.metadata
            fields, problems = nwb_subject.subject(metadata, {key: flags[key] for key in flags if is_given(key)})
            nwb_export.export(session, out, fields, metadata, shift_days)
            warnings = [f"DANDI would not take this file as it is: {each}" for each in problems]
            if fields.get("species") == nwb_subject.HUMAN and not shift_days:
                warnings.append("the file has the true date of a person's session; --shift-days hides that")
    for each in warnings:
        options.warn(each)
    if as_json:
        options.print_json({"out": out, "bins": bins, "trials": trials, "warnings": warnings})
    else:
        click.echo(f"Wrote {out}.")

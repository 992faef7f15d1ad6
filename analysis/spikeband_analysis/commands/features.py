from pathlib import Path

import click

from spikeband.commands import options
from spikeband.settings import Settings
from spikeband_analysis.commands.options import refuse_overwrite
from spikeband_analysis.evaluation import inputs
from spikeband_clients.commands.options import with_choices
from spikeband_clients.recordings.choices import Choices


@click.command()
@click.argument("path", type=options.EXISTING)
@click.option("--out", type=options.FILE, required=True, help="The table to write (.npz).")
@options.with_settings()
@with_choices()
@options.as_json
def features(path: Path, out: Path, settings: Settings, choices: Choices, as_json: bool) -> None:
    """Extract a table of features offline, exactly as the server would.

    \b
    Example:
      spikeband features replay_data/two-fingers.bin --out table.npz --set bin_s=0.032
    """
    refuse_overwrite(out, path, choices.position_file)
    table, _ = inputs.training_data(path, choices, settings, "kalman", None)
    table.save(out)
    bins, channels = table.features.shape
    if as_json:
        options.print_json({"bins": bins, "channels": channels, "bin_s": table.bin_s, "out": out})
    else:
        click.echo(f"Wrote {bins:,} bins of {table.bin_s:g} s and {channels:,} channels to {out}.")

from pathlib import Path

import click

from spikeband.commands import options
from spikeband.decoders import training
from spikeband.decoders.folds import cross_validate
from spikeband.settings import Settings
from spikeband_analysis.commands import inputs
from spikeband_clients import progress
from spikeband_clients.commands.options import with_choices
from spikeband_clients.sources.choices import Choices


@click.command()
@click.argument("path", type=options.EXISTING)
@click.option("--method", type=click.Choice(list(training.METHODS)), default="kalman", show_default=True)
@inputs.block
@options.with_settings("lag", "history", "mode")
@with_choices()
@options.as_json
def evaluate(path: Path, method: str, block: str | None, settings: Settings, choices: Choices, as_json: bool) -> None:
    """Cross-validate a decoder offline, over ten contiguous folds.

    \b
    Example:
      spikeband evaluate table.npz --lag auto
    """
    table, _ = inputs.training_data(path, choices, settings, "kalman", block)
    means = cross_validate(table, lambda part: training.train(part, method, settings.training)).means()
    if as_json:
        options.print_json(means)
    else:
        progress.print_table(
            "Offline, mean of ten folds", ["finger", *means], zip(range(99), *means.values(), strict=False), 3
        )

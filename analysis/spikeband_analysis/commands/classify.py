from pathlib import Path

import click

from spikeband.commands import options
from spikeband.settings import Settings
from spikeband.store.session.reader import is_session
from spikeband_analysis.commands.options import block_option
from spikeband_analysis.evaluation import inputs
from spikeband_clients.commands.options import opened, with_choices
from spikeband_clients.display import progress
from spikeband_clients.recordings.choices import Choices

FEW_MOVEMENTS = 100
RAW_BIN_S = 0.01  # the paper's windows all begin and end on this grid


@click.command()
@click.argument("path", type=options.EXISTING)
@block_option
@options.with_settings()
@with_choices()
@options.as_json
def classify(path: Path, block: str | None, settings: Settings, choices: Choices, as_json: bool) -> None:
    """Classify which finger moved, with a Gaussian-kernel support vector machine over ten folds.

    It uses the flexions of one finger alone: from the rest position where there are targets, and
    otherwise wherever the positions show one.

    \b
    Example:
      spikeband classify table.npz
      spikeband classify day1.bin --set features=tcr
    """
    from spikeband_analysis.evaluation import classification

    if not is_session(path) and "bin_s" not in settings.model_fields_set and not opened(path, choices).table:
        settings = settings.replace(bin_s=RAW_BIN_S)
    table, _ = inputs.training_data(path, choices, settings, "kalman", block)
    result = classification.classify(*classification.examples(table))
    trials = int(result.confusion.sum())
    if trials < FEW_MOVEMENTS:
        options.warn(f"only {trials} movements of one finger alone, so the accuracy is rough")
    if as_json:
        options.print_json(vars(result) | {"accuracy": result.accuracy, "chance": result.chance, "trials": trials})
        return
    title = f"Accuracy {result.accuracy:.3f} over {trials} movements; chance is {result.chance:.3f}"
    rows = ([f"finger {finger}", *counts] for finger, counts in zip(result.fingers, result.confusion, strict=True))
    progress.print_table(title, ["moved", *(f"taken for {finger}" for finger in result.fingers)], rows)

from pathlib import Path

import click

from spikeband.commands import options
from spikeband.decoders.training.importing import seconds_a_step
from spikeband.settings import Settings
from spikeband.store import training
from spikeband_analysis.commands.options import refuse_overwrite
from spikeband_analysis.evaluation import inputs
from spikeband_clients.commands.options import with_choices
from spikeband_clients.recordings.choices import Choices


@click.command("import-model")
@click.argument("model", type=options.EXISTING)
@click.option("--data", type=options.EXISTING, required=True, help="The table or session that it was trained on.")
@click.option("--out", type=options.FILE, required=True, help="The decoder file to write (.npz).")
@click.option("--raw-features", is_flag=True, help="It takes the features as they are, and not z-scored.")
@click.option("--gives-position", is_flag=True, help="Its first output is a position, and not a velocity a second.")
@options.with_settings()
@with_choices()
@options.as_json
def import_model(
    model: Path,
    data: Path,
    out: Path,
    raw_features: bool,
    gives_position: bool,
    settings: Settings,
    choices: Choices,
    as_json: bool,
) -> None:
    """Make an ordinary decoder of an ONNX model, recurrent or not.

    Its first input is one bin's features, (1, features), z-scored by the data's mean and SD. Its first output is the
    velocity a second. Further inputs and outputs pair up in order as its state, which starts as zeros.

    \b
    Example:
      spikeband import-model lstm.onnx --data table.npz --out lstm.npz
    """
    refuse_overwrite(out, model, data)
    table, _ = inputs.training_data(data, choices, settings, "kalman", None)
    decoder = training.import_model(model, table, raw_features=raw_features, gives_position=gives_position)
    decoder.save(out)
    step_us = 1e6 * seconds_a_step(decoder)
    for note in decoder.notes:
        click.echo(f"note: {note}", err=True)
    if as_json:
        shape = {key: getattr(decoder, key) for key in ("method", "channels", "fingers", "bin_s", "notes")}
        options.print_json({"decoder": decoder.id, **shape, "step_us": step_us, "out": out})
    else:
        click.echo(
            f"Wrote {decoder.id} to {out}: {decoder.channels} features, {decoder.fingers} finger groups, "
            f"{step_us:,.0f} µs a step."
        )

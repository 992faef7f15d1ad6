from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np

from spikeband.commands import options
from spikeband.decoders.pooling import Pooled
from spikeband.settings import Settings
from spikeband.settings.training import methods
from spikeband.store import training
from spikeband.store.session.reader import is_session
from spikeband_analysis.commands import inputs
from spikeband_clients.commands.options import with_choices
from spikeband_clients.recordings.choices import Choices


@click.command()
@click.argument("path", metavar="PATH...", nargs=-1, required=True, type=options.EXISTING)
@click.option("--out", type=options.FILE, required=True, help="The decoder file to write (.npz).")
@click.option("--method", type=click.Choice(methods()), default="kalman", show_default=True)
@inputs.block
@options.with_settings("lag", "history", "mode")
@with_choices()
@options.as_json
def train(
    path: tuple[Path, ...],
    out: Path,
    method: str,
    block: str | None,
    settings: Settings,
    choices: Choices,
    as_json: bool,
) -> None:
    """Fit a decoder to a table, a session or a recording with hand positions.

    Several are pooled, each brought to the levels of the last.

    ReFIT needs targets. From a session it takes the last closed-loop block. biofeedback chooses an
    electrode and band from a cued block; normalise and rescale adjust that cursor on the last calibration
    and exploration block.

    \b
    Example:
      spikeband train table.npz --out kalman.npz --lag auto
      spikeband train sessions/monday sessions/tuesday --out both.npz
      spikeband train sessions/monday --method refit --out refit.npz
    """
    inputs.refuse_overwrite(out, *path, choices.position_file)
    if not is_session(path[-1]) and method == "biofeedback":
        settings = settings.replace(features=("lfp",))
    with ExitStack() as stack:
        days = [stack.enter_context(inputs.training_rows(each, choices, settings, method, block)) for each in path]
        rows, base, hand, left_out = days[-1]
        if len(days) > 1:
            rows = Pooled([each[0] for each in days], list(map(str, path)), as_days=True)
        wanted = settings.for_training().model_copy(update={"mask": tuple(left_out.for_training(settings.training))})
        decoder = training.train(rows, method, wanted, base, hand)
    decoder.save(out)
    mode = "integrate" if decoder.model.integrates else "estimate"
    for note in decoder.notes:
        click.echo(f"note: {note}", err=True)
    if decoder.method == "biofeedback" and not as_json:
        click.echo(f"Wrote {decoder.id} to {out}.")
    elif as_json:
        shape = {
            name: getattr(decoder, name)
            for name in ("channels", "fingers", "bin_s", "lag_bins", "history_bins", "notes")
        }
        masked = np.flatnonzero(~decoder.active)
        options.print_json(
            {"decoder": decoder.id, "method": method, **shape, "position_mode": mode, "masked": masked, "out": out}
        )
    else:
        click.echo(
            f"Wrote {decoder.id} to {out}: {decoder.active.sum()} of {decoder.channels} channels, "
            f"{decoder.fingers} finger groups, lag {decoder.lag_bins} and history {decoder.history_bins} bins, "
            f"position mode {mode}."
        )

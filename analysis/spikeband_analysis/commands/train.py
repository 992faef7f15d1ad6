from pathlib import Path

import click
import numpy as np

from spikeband.commands import options
from spikeband.decoders.training import fine_tuning
from spikeband.settings import Settings
from spikeband.settings.features import FIELD_POTENTIAL
from spikeband.settings.training import BIOFEEDBACK, methods
from spikeband.store.decoder_files import Decoder
from spikeband.store.session.reader import is_session
from spikeband_analysis.commands.options import block_option, is_given, refuse_overwrite
from spikeband_analysis.evaluation import inputs
from spikeband_clients.commands.options import with_choices
from spikeband_clients.recordings.choices import Choices


@click.command()
@click.argument("path", metavar="PATH...", nargs=-1, required=True, type=options.EXISTING)
@click.option("--out", type=options.FILE, required=True, help="The decoder file to write (.npz).")
@click.option("--method", type=click.Choice(methods()), default="kalman", show_default=True)
@click.option("--from", "origin", type=options.FILE, help="Go on from this earlier decoder, with its method.")
@block_option
@options.with_settings("lag", "history", "mode")
@with_choices()
@options.as_json
def train(
    path: tuple[Path, ...],
    out: Path,
    method: str,
    origin: Path | None,
    block: str | None,
    settings: Settings,
    choices: Choices,
    as_json: bool,
) -> None:
    """Fit a decoder to a table, a session or a recording with hand positions.

    Several are pooled as days, each z-scored by its own statistics. With --from, a minute of the new day is enough.

    ReFIT needs targets. From a session it takes the last closed-loop block. click learns from the bins in which a
    task asked for a press, or from a table's `pressed`. biofeedback chooses an electrode and band from a cued block;
    normalise and rescale adjust that cursor on the last calibration and exploration block.

    \b
    Example:
      spikeband train table.npz --out kalman.npz --lag auto
      spikeband train sessions/monday sessions/tuesday --out both.npz
      spikeband train sessions/friday --from both.npz --out friday.npz
      spikeband train sessions/monday --method refit --out refit.npz
    """
    refuse_overwrite(out, *path, choices.position_file, origin)
    if not is_session(path[-1]) and method in BIOFEEDBACK:
        settings = settings.replace(features=(FIELD_POTENTIAL,))
    old = Decoder.load(origin) if origin else None
    if old:
        fine_tuning.check_origin(old, method if is_given("method") else None)
    decoder = inputs.trained(path, choices, settings, old or method, block)
    decoder.save(out)
    mode = "integrate" if decoder.model.integrates else "estimate"
    for note in decoder.notes:
        click.echo(f"note: {note}", err=True)
    is_plain = decoder.is_click or (decoder.settings and decoder.settings.is_field_potential)
    if is_plain and not as_json:
        click.echo(f"Wrote {decoder.id} to {out}.")
    elif as_json:
        shape = {
            name: getattr(decoder, name)
            for name in ("channels", "fingers", "bin_s", "lag_bins", "history_bins", "notes", "ancestors")
        }
        masked = np.flatnonzero(~decoder.active)
        options.print_json(
            {
                "decoder": decoder.id,
                "method": decoder.method,
                **shape,
                "position_mode": mode,
                "masked": masked,
                "out": out,
            }
        )
    else:
        click.echo(
            f"Wrote {decoder.id} to {out}: {decoder.active.sum()} of {decoder.channels} channels, "
            f"{decoder.fingers} finger groups, lag {decoder.lag_bins} and history {decoder.history_bins} bins, "
            f"position mode {mode}."
        )

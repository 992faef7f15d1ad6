from pathlib import Path

import click
from matplotlib.figure import Figure

from spikeband.commands import options
from spikeband.decoders.user_model.search import SMOOTHINGS_S
from spikeband.store.session.reader import Session
from spikeband_analysis.evaluation import tuning
from spikeband_clients.display import plotting


@click.command()
@click.argument("path", metavar="SESSION", type=options.EXISTING)
@click.option("--block", help="The closed-loop block to fit. Default: the last.")
@click.option("--out", type=options.FILE, help="The picture. Default: tune.png in the session.")
@options.as_json
def tune(path: Path, block: str | None, out: Path | None, as_json: bool) -> None:
    """Find the gain and smoothing that suit a session's user and decoder.

    It fits a model of the user to a closed-loop block, and simulates the task over a grid. The result is for
    output.gain and output.smoothing_s, which can be set while the server runs.

    \b
    Example:
      spikeband tune sessions/monday
    """
    with Session(path) as session:
        plotting.check_suffix(picture := out or session.folder / "tune.png")
        found = tuning.tune(session, block)
    report = {
        "gain": found.grid.best.gain,
        "smoothing_s": found.grid.best.smoothing_s,
        **{key: getattr(found, key) for key in ("predicted_bit_rate", "measured_bit_rate", "modelled_bit_rate")},
        **{key: getattr(found, key) for key in ("block", "decoder", "trials")},
        "delay_s": found.loop.delay_s,
        "figure": picture,
    }
    try:
        plotting.save(_figure(found), picture)
    except OSError as error:
        if out:
            raise
        report["figure"] = None
        options.warn(f"cannot save the picture in the session ({error.strerror}); name a file with --out")
    if as_json:
        options.print_json(report)
        return
    click.echo(
        f"Block {found.block}, {found.decoder}, {found.trials} trials: {found.measured_bit_rate:.2f} bit/s measured, "
        f"{found.modelled_bit_rate:.2f} modelled, with a delay of {1000 * found.loop.delay_s:.0f} ms.\n"
        f"Best: output.gain = {report['gain']:g}, output.smoothing_s = {report['smoothing_s']:g}, "
        f"for a predicted {found.predicted_bit_rate:.2f} bit/s (simulated).\nFigure: {report['figure']}"
    )


def _figure(found: tuning.Tuning) -> Figure:
    grid, current, rates = found.grid, found.current, found.grid.scale * found.grid.bit_rates.T
    figure = plotting.figure(9, 4.5, f"{found.decoder}: bit/s, simulated with a model of this user")
    axes = figure.subplots()
    axes.imshow(rates, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=1.6 * rates.max() or 1)
    for row, line in enumerate(rates):
        for column, rate in enumerate(line):
            axes.text(column, row, f"{rate:.2f}", ha="center", va="center", fontsize=8)
    marks = {
        f"best: {found.predicted_bit_rate:.2f} predicted": (grid.best, "s"),
        f"nearest to the block's own: {found.measured_bit_rate:.2f} measured": (current, "o"),
    }
    for index, (label, (output_filter, marker)) in enumerate(marks.items()):
        column = abs(grid.gains - output_filter.gain).argmin()
        row = min(range(len(SMOOTHINGS_S)), key=lambda row: abs(SMOOTHINGS_S[row] - output_filter.smoothing_s))
        axes.plot(column, row, marker, ms=28, mfc="none", mew=2, color=plotting.colour(1 + index), label=label)
    axes.set_xticks(range(len(grid.gains)), [f"{gain:g}" for gain in grid.gains])
    axes.set_yticks(range(len(SMOOTHINGS_S)), [f"{each:g}" for each in SMOOTHINGS_S])
    plotting.label(axes, "output.gain", "output.smoothing_s")
    figure.legend(loc="outside lower center", ncols=2, markerscale=0.4, frameon=False)
    return figure

from pathlib import Path
from typing import Any

import click
import numpy as np

from spikeband import registry
from spikeband.commands import options
from spikeband.settings import Settings
from spikeband.settings.training import CLICK
from spikeband.store.decoder_files import Decoder, is_decoder
from spikeband_analysis.commands import across_days
from spikeband_analysis.commands.options import block_option, with_workers
from spikeband_analysis.evaluation import clicks, comparing, days, inputs
from spikeband_analysis.evaluation.decoding import MEASURES
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.reports import day_plots
from spikeband_clients.commands.options import with_choices
from spikeband_clients.display import plotting, progress
from spikeband_clients.recordings.choices import Choices


@click.command(cls=across_days.TakesSeveralOn)
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=options.EXISTING)
@click.option("--method", type=click.Choice([*registry.names("decoders"), CLICK]), default="kalman", show_default=True)
@click.option(
    "--on",
    metavar="PATH...",
    multiple=True,
    type=options.EXISTING,
    help="Train on PATH, and score on these other days.",
)
@click.option("--labels-s", type=options.Number(), help="With --on: also go on training on each day's first seconds.")
@click.option("--plot", type=options.FILE, help="With --on: save R² against days apart as this picture.")
@click.option(
    "--compare",
    metavar="LIST",
    help="Features of a raw recording (sbp, wsbp, tcr, lbtcr, power, log_power, units, units+hash), "
    "references (none, average, regression), or both, as in tcr+average.",
)
@click.option("--units", type=options.FILE, help="The .nwb or .nev with the sorted units, if PATH is not it.")
@click.option("--search", is_flag=True, help="Choose lag, history and threshold inside the training folds.")
@click.option("--channel-loss", is_flag=True, help="Also leave out each channel in turn.")
@click.option("--noise", is_flag=True, help="Also add white noise of 0 to 30 µV to the samples.")
@click.option("--noise-step-uv", type=click.IntRange(1, 30), default=3, show_default=True)
@block_option
@with_workers
@options.with_settings("lag", "history", "mode")
@with_choices()
@options.as_json
def evaluate(
    paths: tuple[Path, ...],
    method: str,
    on: tuple[Path, ...],
    labels_s: float | None,
    plot: Path | None,
    compare: str | None,
    units: Path | None,
    search: bool,
    channel_loss: bool,
    noise: bool,
    noise_step_uv: int,
    block: str | None,
    workers: Workers,
    settings: Settings,
    choices: Choices,
    as_json: bool,
) -> None:
    """Cross-validate a decoder offline, over ten contiguous folds, on tables, sessions or recordings.

    With --json the first result's keys stand at the top, and `results` lists them all.
    --method click scores a click decoder on the data's presses, and gives its `accuracy` by bin.

    With --on it trains on all of PATH, or takes it as a decoder, and runs through each other day as the server
    would, without and with adapt.align.
    `days` lists the scores; those at its top are for adapt.align as it is set.

    \b
    Example:
      spikeband evaluate table.npz --method network
      spikeband evaluate day1.bin day2.bin --compare sbp,tcr,lbtcr --search --noise
      spikeband evaluate monday.npz --on tuesday.npz friday.npz --method network --plot days.png
    """
    if method == CLICK:
        if on or compare or units or search or channel_loss or noise or labels_s or plot:
            raise click.UsageError("--method click only cross-validates, and takes none of the other analyses' options")
        _clicks(paths, choices, settings, block, as_json)
        return
    if on:
        if compare or units or search or channel_loss or noise:
            raise click.UsageError("--on does not go with --compare, --units, --search, --channel-loss or --noise")
        if plot:
            plotting.check_suffix(plot)
        is_trained = len(paths) == 1 and paths[0].suffix.lower() == ".npz" and is_decoder(paths[0])
        decoder = Decoder.load(paths[0]) if is_trained else inputs.trained(paths, choices, settings, method, block)
        others = [(path, inputs.other_day(decoder, path, choices, settings)) for path in on]
        result = days.scored(decoder, paths[-1], others, labels_s, settings, workers)
        (options.print_json if as_json else across_days.show)(result)
        if plot:
            plotting.save(day_plots.across_days(result), plot)
        return
    if labels_s or plot:
        raise click.UsageError("--labels-s and --plot go with --on")
    features = [name.strip() for name in compare.split(",")] if compare else ["+".join(settings.features)] * noise
    levels = list(range(0, 31, noise_step_uv)) if noise else []
    request = comparing.Request(method, features, levels, search, channel_loss, block, units)
    result = comparing.on_files(paths, choices, settings, request, workers)
    if as_json:
        options.print_json(result)
        return
    fitting = comparing.fitting(settings, search)
    _print(options.plain(result["results"]), result["comparisons"], "auto" in (fitting.lag_bins, fitting.history_bins))


def _clicks(paths: tuple[Path, ...], choices: Choices, settings: Settings, block: str | None, as_json: bool) -> None:
    tables = ((str(path), inputs.training_data(path, choices, settings, CLICK, block)[0]) for path in paths)
    results = [clicks.evaluate(name, table, settings) for name, table in tables]
    if as_json:
        options.print_json(comparing.together(results, []))
        return
    rows = ([each["name"], *(each[key] for key in clicks.MEASURES)] for each in results)
    progress.print_table("Offline (open loop): ten folds", ["", *clicks.MEASURES.values()], rows, 3)


def _print(summaries: list[dict[str, Any]], comparisons: list[dict[str, Any]], was_searched: bool) -> None:
    rows = ([each["name"], *(each[key] for key in MEASURES)] for each in summaries)
    progress.print_table("Offline (open loop): mean of ten folds, by finger", ["", *MEASURES], rows, 3)
    if comparisons:
        rows = (
            [
                f"{each['a']} against {each['b']}",
                each["finger"],
                f"{each['r_differs_p']:.2g}",
                f"{each['a_smaller_error_p']:.2g}",
            ]
            for each in comparisons
        )
        progress.print_table("Position", ["", "finger", "p, r differs", "p, error smaller"], rows)
    for each in summaries:
        for key in ("lag_bins", "history_bins", "threshold_rms"):
            if was_searched and key in each:
                click.echo(f"{each['name']}: {key} by fold: {progress.shown(each[key])}")
        if loss := each.get("channel_loss"):
            ranked = ", ".join(f"{channel} ({loss[channel]:.3f})" for channel in np.argsort(loss)[::-1][:10])
            click.echo(f"{each['name']}: the channels whose loss costs most r: {ranked}")
        if "noise_r" in each:
            level = each["tolerated_noise_uv"]
            cost = "no level tried costs 20%" if level is None else f"{level:.1f} µV costs 20%"
            curve = ", ".join(f"{r:.2f} at {uv}" for r, uv in zip(each["noise_r"], each["noise_uv"], strict=True))
            click.echo(f"{each['name']}: r with added noise: {curve} µV; {cost}")

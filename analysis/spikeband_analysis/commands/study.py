import functools
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from spikeband.commands import options
from spikeband.settings import Settings
from spikeband_analysis.commands.options import is_given, liberty_option, with_workers
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.implant import synthesis
from spikeband_analysis.studies import carry_over, implant, loops, power, sorted_units, spectrum, subjects, units
from spikeband_analysis.studies.panel import HALVES
from spikeband_analysis.studies.result import Result
from spikeband_clients.commands.options import with_choices
from spikeband_clients.display import plotting, progress
from spikeband_clients.recordings.choices import Choices

waveform = click.option(
    "--waveform", type=options.FILE, help="Your own spike shapes at 30 kSps: an .npy file, one a row."
)
repeats = click.option(
    "--repeats", type=click.IntRange(1, 1000), help="Simulations to average. Default: 100, or 10 for a grid."
)

files = click.argument("files", nargs=-1, type=options.EXISTING)
half = click.option("--half", type=click.Choice(HALVES), default="set-aside", show_default=True, help="Of the panel.")
recording = click.argument("path", required=False, type=options.EXISTING)
supply = click.option(
    "--supply-v", type=options.Number(), default=3.3, show_default=True, help="The amplifiers' supply."
)
BAND = options.Number(), options.Number()


@click.group()
def study() -> None:
    """Run one of the papers' analyses, or one of this project's. Each saves a figure.

    \b
    Example:
      spikeband study single-unit --snr 2.25 --rate 20
    """


def named(name: str) -> Callable[[Callable[..., Result]], click.Command]:
    """A study's command, with the options and the output that all of them share."""

    def decorate(run: Callable[..., Result]) -> click.Command:
        @study.command(name, epilog=f"\b\nExample:\n  spikeband study {name}")
        @options.seed
        @click.option("--out", type=options.FILE, default=f"study-{name}.png", show_default=True, help="The figure.")
        @options.as_json
        @functools.wraps(run)
        def command(out: Path, as_json: bool, **arguments: Any) -> None:
            plotting.check_suffix(out)
            result = run(**arguments)
            if as_json:
                options.print_json(result.values | {"figure": out})
            else:
                progress.print_table(result.title, result.columns, result.rows, 3)
                click.echo(f"Figure: {out}")
            plotting.save(result.figure, out)

        return command

    return decorate


def seeds(default: int) -> Callable:
    return click.option(
        "--seeds", type=click.IntRange(1), default=default, show_default=True, help="Subjects, from --seed on."
    )


@named("spectrum")
@waveform
def spectrum_study(seed: int, waveform: Path | None) -> Result:
    """The share of a narrow and a broad spike's power in each band."""
    return spectrum.run(waveform)


@named("single-unit")
@click.option("--snr", type=options.Number(), help="One point in place of the grid.")
@click.option("--rate", type=options.Number(), metavar="HZ", help="That point's firing rate. Default: 20.")
@click.option("--snr-definition", type=click.Choice(["peak", "rms"]), default="peak", show_default=True)
@waveform
@repeats
@with_workers
def single_unit(
    snr: float | None,
    rate: float | None,
    snr_definition: str,
    waveform: Path | None,
    repeats: int | None,
    seed: int,
    workers: Workers,
) -> Result:
    """How well each feature follows one unit's firing rate, over SNR and rate."""
    if snr:
        return units.single_point(snr, rate or 20.0, snr_definition, waveform, repeats or 100, seed)
    if rate:
        raise click.UsageError("--rate goes with --snr")
    return units.single_grid(waveform, repeats or 10, seed, workers)


@named("multi-unit")
@recording
@click.option("--units", "units_path", type=options.FILE, help="The .nwb or .nev with its units, if PATH is not it.")
@waveform
@repeats
@with_workers
@with_choices("stream", "channels", "scale", "rate_hz", "channel_count", "dtype", "start_s", "stop_s")
def multi_unit(
    path: Path | None,
    units_path: Path | None,
    waveform: Path | None,
    repeats: int | None,
    seed: int,
    workers: Workers,
    choices: Choices,
) -> Result:
    """Which of the units around an electrode SBP follows: five simulated ones, or a recording's sorted units."""
    if path and (waveform or repeats):
        raise click.UsageError("--waveform and --repeats are for simulated units")
    if path:
        return sorted_units.run(path, units_path, choices)
    if units_path:
        raise click.UsageError("--units goes with a recording")
    return units.multi(waveform, repeats or 100, seed, workers)


@named("power")
@click.option("--channels", type=click.IntRange(1), default=96, show_default=True)
@click.option("--band-hz", type=BAND, default=(300, 1000), show_default=True, metavar="LOW HIGH")
@supply
@click.option("--synthesise", is_flag=True, help="Also synthesise our own digital parts, which takes some minutes.")
@liberty_option
def power_study(
    channels: int, band_hz: tuple[float, float], supply_v: float, synthesise: bool, liberty: Path | None, seed: int
) -> Result:
    """An implant's power with SBP and with threshold crossings."""
    _check_band(band_hz)
    if liberty and not synthesise:
        raise click.UsageError("--liberty goes with --synthesise")
    digital = power.synthesised(channels, band_hz, synthesis.checked_liberty(liberty), seed) if synthesise else None
    return power.run(channels, band_hz, supply_v, digital)


def _check_band(band_hz: tuple[float, float]) -> None:
    if band_hz[0] >= band_hz[1]:
        raise click.UsageError("--band-hz takes the lower edge first")


def _swept(flag: str, field: str, help: str, **arguments: Any) -> Callable:
    """An option for one of the things that `study implant` sweeps."""
    default = implant.Grid._field_defaults[field]
    return click.option(flag, field, multiple=True, default=default, show_default=True, help=help, **arguments)


@named("implant")
@recording
@_swept("--band-hz", "bands_hz", "An amplifier's band; repeatable.", type=BAND, metavar="LOW HIGH")
@_swept("--noise-uv", "noises_uv", "Its RMS noise in that band; repeatable.", type=options.Number())
@_swept("--adc-rate-hz", "rates_hz", "An ADC's samples a second; repeatable.", type=options.Number())
@_swept("--adc-bits", "bits", "Its bits; repeatable.", type=click.IntRange(2, 16))
@supply
@click.option("--seconds", type=options.Number(), default=60, show_default=True, help="Of the simulated subject.")
@with_workers
@options.with_settings("lag", "history")
@with_choices()
def implant_study(
    path: Path | None,
    supply_v: float,
    seconds: float,
    seed: int,
    workers: Workers,
    settings: Settings,
    choices: Choices,
    **swept: Any,
) -> Result:
    """Decoding against power over many front ends, on a recording with hand positions or on the simulated subject."""
    grid = implant.Grid(**swept)
    for band_hz in grid.bands_hz:
        _check_band(band_hz)
    if path and is_given("seconds"):
        raise click.UsageError("--seconds is for the simulated subject; --stop-s shortens a recording")
    with nullcontext(path) if path else implant.simulated_recording(settings, seconds, seed) as source:
        return implant.run(source, path is None, choices, settings, grid, supply_v, seed, workers)


@named("closed-loop")
@seeds(2)
@with_workers
@options.with_settings()
def closed_loop(seeds: int, seed: int, workers: Workers, settings: Settings) -> Result:
    """Bit rates of SBP, wideband SBP and threshold crossings, on a good array and a low-SNR one."""
    return loops.features(settings, range(seed, seed + seeds), workers)


@named("decoders")
@seeds(5)
@with_workers
@options.with_settings()
def decoders(seeds: int, seed: int, workers: Workers, settings: Settings) -> Result:
    """Closed-loop bit rates of ReFIT and the network."""
    return loops.decoders(settings, range(seed, seed + seeds), workers)


@named("subjects")
@files
@half
@click.option("--wider", is_flag=True, help="Add twelve kinds of user that the decoders' model describes less well.")
@seeds(5)
@with_workers
@options.with_settings()
def subjects_study(
    files: tuple[Path, ...], half: str, wider: bool, seeds: int, seed: int, workers: Workers, settings: Settings
) -> Result:
    """Every closed-loop decoder, on subjects made from these tables or sessions, or on the built-in ones."""
    return subjects.run(files, half, settings, range(seed, seed + seeds), workers, wider)


@named("carry-over")
@files
@half
@click.option(
    "--drift",
    type=options.FILE,
    help="An array's tuning by day: an .npz with date and position_tuning. Default: a week of the LINK data set's.",
)
@click.option("--days", type=click.IntRange(1), help="With --drift: how much later the second day is. Default: 7.")
@seeds(3)
@with_workers
@options.with_settings()
def carry_over_study(
    files: tuple[Path, ...],
    half: str,
    drift: Path | None,
    days: int | None,
    seeds: int,
    seed: int,
    workers: Workers,
    settings: Settings,
) -> Result:
    """An earlier day's decoder against a fresh one, on subjects whose tuning and levels have drifted since."""
    if days and not drift:
        raise click.UsageError("--days goes with --drift")
    alike = carry_over.likeness(drift, days or 7) if drift else carry_over.WEEK_LIKENESS
    return carry_over.run(files, half, alike, settings, range(seed, seed + seeds), workers)


@named("drift")
@seeds(5)
@click.option("--minutes", type=click.FloatRange(1, 1440), default=60, show_default=True)
@with_workers
@options.with_settings()
def drift(seeds: int, minutes: float, seed: int, workers: Workers, settings: Settings) -> Result:
    """A fixed and an adaptive decoder, with and without drift and lost channels, on the same seeds."""
    return loops.drift(settings, range(seed, seed + seeds), minutes, workers)

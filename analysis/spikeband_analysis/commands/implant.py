from pathlib import Path
from typing import Any

import click
import numpy as np

from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband.store.decoder_files import Decoder
from spikeband.store.session.reader import is_session
from spikeband_analysis.commands.options import is_given, liberty_option
from spikeband_analysis.evaluation import inputs
from spikeband_analysis.evaluation.extraction import table_of
from spikeband_analysis.implant import circuit, folder, front_end, power, scaling, sources, synthesis
from spikeband_clients.commands.options import opened, with_choices
from spikeband_clients.display import progress
from spikeband_clients.recordings.choices import Choices

DOUBLING_S = 1.0  # a filter whose errors double sooner than this gets a warning


@click.command()
@click.argument("decoder_file", metavar="DECODER", type=options.FILE)
@click.option("--on", type=options.EXISTING, required=True, help="A table, session or recording to test it on.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), required=True, help="The folder to write.")
@click.option(
    "--adc-bits", type=click.IntRange(2, 16), default=power.PAPER_BITS, show_default=True, help="The ADCs' bits."
)
@click.option("--adc-rate-hz", type=options.Number(), help="Default: 2,000 for SBP, and else the features' own rate.")
@click.option("--bench-bins", type=click.IntRange(1), default=100, show_default=True, help="Bins in the test vectors.")
@click.option("--synthesise", is_flag=True, help="Also estimate cells, area and power, with Yosys and OpenSTA.")
@liberty_option
@click.option(
    "--supply-v", type=options.Number(), default=synthesis.PAPER_V, show_default=True, help="Scale the power to this."
)
@options.with_settings()
@with_choices()
@options.as_json
def implant(
    decoder_file: Path,
    on: Path,
    out: Path,
    adc_bits: int,
    adc_rate_hz: float | None,
    bench_bins: int,
    synthesise: bool,
    liberty: Path | None,
    supply_v: float,
    settings: Settings,
    choices: Choices,
    as_json: bool,
) -> None:
    """Write a kalman or refit decoder as Verilog and C, with a test bench.

    On a table or a session that is the filter alone. On raw samples it is the feature extractor too.

    \b
    Example:
      spikeband implant kalman.npz --on table.npz --out chip
      spikeband implant kalman.npz --on replay_data/two-fingers.bin --out chip --synthesise
    """
    if (liberty or is_given("supply_v")) and not synthesise:
        raise click.UsageError("--liberty and --supply-v go with --synthesise")
    decoder = Decoder.load(decoder_file)
    if (growth := scaling.kalman_of(decoder).growth()) > 2 ** (decoder.bin_s / DOUBLING_S):
        options.warn(f"{decoder.id} is unstable: an error grows {growth:.3f} times a bin, and so does its rounding")
    run = _run(decoder, on, choices, settings, adc_bits, adc_rate_hz, bench_bins)
    if (is_given("adc_bits") or adc_rate_hz) and not run.circuit.adc:
        raise click.UsageError("--adc-bits and --adc-rate-hz go with a recording of raw samples")
    files = sources.files(run.circuit, run.vectors)
    folder.save(files, out)
    report = {"decoder": decoder.id, "out": out, "open_loop": True, "has_extractor": bool(run.circuit.extractor)}
    report |= run.scores
    if not as_json:
        _print_scores(report)
    if synthesise:
        made = synthesis.synthesise(run.circuit, run.vectors, synthesis.checked_liberty(liberty), supply_v)
        folder.save(files | made.netlist, out)
        report |= made.values
    if as_json:
        options.print_json(report)
    elif synthesise:
        _print_parts(report)


def _run(
    decoder: Decoder, on: Path, choices: Choices, settings: Settings, bits: int, rate_hz: float | None, bench_bins: int
) -> circuit.Run:
    if is_session(on):
        return circuit.on_table(decoder, inputs.other_day(decoder, on, choices, settings), bench_bins)
    recording, settings = opened(on, choices), decoder.adopted_by(settings)
    if recording.neural()[0].format.kind == "features":
        return circuit.on_table(decoder, table_of(recording, settings), bench_bins)
    track = front_end.only_track(recording)
    if rate_hz and rate_hz > track.format.rate_hz:
        raise SpikebandError(f"--adc-rate-hz is above the {track.format.rate_hz:g} samples a second of {on}")
    return circuit.on_samples(decoder, track, table_of(recording, settings), bits, rate_hz, bench_bins)


def _print_scores(report: dict[str, Any]) -> None:
    parts = "the extractor and the filter" if report["has_extractor"] else "the filter"
    click.echo(f"Wrote {parts} of {report['decoder']} to {report['out']}.")
    names = {
        "position_r": "position r, integer model",
        "float_position_r": "position r, float decoder",
        "guarded_position_r": "the same with the server's guard",
        "rms_difference": "RMS of integer less float",
    }
    rows = ([name, report[key].tolist()] for key, name in names.items())
    progress.print_table(f"Open loop, on {report['bins']:,} bins", ["", "by finger"], rows, 4)
    if np.isfinite(report["position_r_lost"]):
        click.echo(f"The finger that does worst loses {report['position_r_lost']:.2g} of position r.")
    click.echo("Overflows: " + ", ".join(f"{count:,} in the {where}" for where, count in report["overflows"].items()))


def _print_parts(report: dict[str, Any]) -> None:
    columns = ["", "cells", "mm²", "clock (Hz)", f"µW at {report['library_v']:g} V", f"µW at {report['supply_v']:g} V"]
    rows = []
    for name, part in report["parts"].items():
        library_uw = part["library_dynamic_uw"] + part["library_leakage_uw"]
        rows.append([name, part["cells"], part["area_mm2"], round(part["clock_hz"]), library_uw, part["power_uw"]])
    progress.print_table(f"Synthesised: {report['digital_uw']:.3g} µW in all", columns, rows, 3)
    for assumption in report["assumptions"]:
        click.echo(f"- {assumption}")

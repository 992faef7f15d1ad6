from pathlib import Path
from typing import Any

import click

from spikeband.commands import options
from spikeband.protocol import limits
from spikeband.settings import Settings
from spikeband_clients.display import progress
from spikeband_clients.loadtest import measure, results
from spikeband_clients.loadtest.generator import Load


@click.command()
@click.option("--channels", type=click.IntRange(1, limits.CHANNELS), default=96, show_default=True)
@click.option(
    "--seconds", type=options.Number(), default=10.0, show_default=True, help="For the server, and again for the relay."
)
@click.option(
    "--rate-hz",
    type=options.Number(),
    default=30_000.0,
    show_default=True,
    help="2,000 or less is sent as band-limited.",
)
@click.option("--block-ms", type=options.Number(), default=1.0, show_default=True)
@click.option("--subscribers", type=click.IntRange(1, 200), default=1, show_default=True)
@click.option("--keep-awake", is_flag=True, help="Spin on idle cores, which on a virtual machine wake slowly.")
@click.option("--sweep", is_flag=True, help="Find the most channels that keep real time, starting at --channels.")
@click.option(
    "--max-p99-us", type=options.Number(), help="Exit with 1 if p99 from due exceeds this, or samples are lost."
)
@click.option("--plot", type=options.FILE, help="Save a figure (.png, .svg or .pdf).")
@options.with_settings("decoder", "record_raw", "ingest", "updates", "control", "key", "server_key")
@options.as_json
def loadtest(
    sweep: bool, max_p99_us: float | None, plot: Path | None, settings: Settings, as_json: bool, **shape: Any
) -> None:
    """Measure the latency from a bin's last block to its position, beside a bare relay's.

    It starts its own server, with a decoder and the session log, unless all three endpoints are named.

    \b
    Example:
      spikeband loadtest --channels 1024 --seconds 30 --plot latency.png
    """
    if sweep and settings.model_fields_set & {"ingest", "decoder"}:
        raise click.UsageError("--sweep needs a new server and decoder for each channel count, so it starts its own")
    with progress.bars() as bars:

        def run(load: Load) -> measure.Report:
            bar = bars.add_task(f"{load.channels:,} channels", total=load.seconds, detail="")
            return measure.measure(load, settings, lambda seconds: bars.advance(bar, seconds))

        reports = list(measure.sweep(Load(**shape), run)) if sweep else [run(Load(**shape))]
    kept = [each for each in reports if each["real_time"]]
    report = max(kept, key=lambda each: each["channels"]) if kept else reports[-1]
    for warning in report["warnings"]:
        options.warn(warning)
    summary = results.without_samples(report)
    if sweep:
        steps = [results.without_samples(each) for each in reports]
        summary |= {"max_channels": report["channels"] if kept else 0, "sweep": steps}
    if as_json:
        options.print_json(summary)
    else:
        results.print_report(summary)
    if plot:
        results.save_plot(report, reports, plot)
    p99 = report["latency_from_due_us"]["p99"]
    if max_p99_us and (not p99 <= max_p99_us or report["missing_samples"]):
        raise click.ClickException(
            f"p99 from due is {p99:,.0f} µs against a limit of {max_p99_us:,.0f}, "
            f"with {report['missing_samples']:,} samples missing"
        )

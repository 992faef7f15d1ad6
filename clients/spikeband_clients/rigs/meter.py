"""A bridge's rate and losses, as it runs."""

import time
from collections.abc import Generator, Iterator

import click
from rich.console import Console
from rich.live import Live
from rich.text import Text

from spikeband_clients.rigs.bridge import Counts

LOG_EVERY_S = 5.0


def metered(steps: Iterator[None], counts: Counts) -> Generator[None, None, None]:
    """One line that is redrawn each second on a terminal; elsewhere a new line now and then."""
    console = Console(stderr=True)
    every_s = 1.0 if console.is_terminal else LOG_EVERY_S
    since, samples = time.perf_counter(), 0
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        for step in steps:
            if (now := time.perf_counter()) - since >= every_s:
                line = _line((counts.samples - samples) / (now - since), counts)
                since, samples = now, counts.samples
                if console.is_terminal:
                    live.update(Text(line), refresh=True)
                else:
                    click.echo(line, err=True)
            yield step


def losses(counts: Counts) -> str:
    return (
        f"{counts.missing_samples:,} lost by the rig, {counts.dropped_samples:,} not taken by the server, "
        f"{counts.restarts} restarts"
    )


def _line(rate_hz: float, counts: Counts) -> str:
    return f"{rate_hz:,.0f} samples/s; {losses(counts)}" if counts.samples else "No samples yet; is the rig acquiring?"

import sys
from pathlib import Path

import click

from spikeband.commands import options
from spikeband.settings.files import load_settings
from spikeband_clients.day import rig_check


@click.command()
@click.argument("config", type=options.FILE)
@click.option("--seconds", type=options.Number(), default=4.0, help="How long to listen. Default: 4.")
@click.option("--pulse", "pulses", is_flag=True, help="Also pulse each output line once. That may open a valve.")
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="One setting; repeatable.")
@options.as_json
def check(config: Path, seconds: float, pulses: bool, assignments: tuple[str, ...], as_json: bool) -> None:
    """Connect to each part of a rig for some seconds, and report what it gives.

    Run it first at a new rig, and attach its report to a bug report. It exits with 1 if it finds a problem.

    \b
    Example:
      spikeband check configs/open-ephys.toml
    """
    report = rig_check.check(load_settings(config, assignments), seconds, pulses)
    if as_json:
        options.print_json(report)
    else:
        click.echo("\n".join(rig_check.lines(report)))
    sys.exit(not report["ok"])

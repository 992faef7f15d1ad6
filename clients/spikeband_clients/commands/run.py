import sys
from datetime import datetime
from pathlib import Path

import click

from spikeband.commands import options
from spikeband.service.system.children import noted_signals
from spikeband.settings.files import load_settings
from spikeband_clients.commands import protocol_option
from spikeband_clients.day.supervisor import Supervisor
from spikeband_clients.tasks.settings import TaskSettings


@click.command()
@click.argument("config", type=options.FILE)
@click.option("--session", type=options.PATH, metavar="DIR", help="The folder. Default: a dated one in run.sessions.")
@click.option("--resume", is_flag=True, help="Go on with the session in --session.")
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="One setting; repeatable.")
@protocol_option.to_offer
@options.as_json
def run(
    config: Path,
    session: Path | None,
    resume: bool,
    assignments: tuple[str, ...],
    protocols: tuple[Path, ...],
    as_json: bool,
) -> None:
    """Run a whole rig from one file: the server, the bridges or the simulator, the task and the console.

    It prints the console's address, checks the set-up, and starts again whatever dies. Ctrl-C stops it all.

    \b
    Example:
      spikeband run configs/simulated-day.toml
      spikeband run configs/simulated-day.toml --protocol protocols/rotation.toml
    """
    settings, signals = load_settings(config, assignments, session=session), noted_signals()
    settings = protocol_option.offering(settings, protocols + TaskSettings.of(settings).protocols)
    if resume and not settings.session:
        raise click.UsageError("--resume needs the session's folder; name it with --session")
    supervisor = Supervisor(settings, resume, lambda line: click.echo(f"{datetime.now():%H:%M:%S} {line}", err=True))
    with supervisor as ready:
        options.print_json(ready) if as_json else click.echo(ready["console"])
        subject = " The subject is simulated." * ready["simulated"]
        click.echo(f"The session is in {supervisor.folder}.{subject} Ctrl-C stops everything.", err=True)
        supervisor.watch(lambda: bool(signals))
    sys.exit(bool(supervisor.exit_code))

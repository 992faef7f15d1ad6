from pathlib import Path

import click

from spikeband.commands import options
from spikeband.settings import Settings
from spikeband_clients.commands import protocol_option


@click.command()
@click.option("--port", type=click.IntRange(0, 65535), default=5580, show_default=True, help="0 picks a free one.")
@click.option("--no-task", is_flag=True, help="Never start a task client; the block buttons then need your own.")
@click.option("--simulated", is_flag=True, help="Label the results on the page as simulated.")
@protocol_option.to_offer
@options.client_settings("updates", "control")
def console(port: int, no_task: bool, simulated: bool, protocols: tuple[Path, ...], settings: Settings) -> None:
    """Serve the operator's page and the subject's screen to a browser on this machine.

    The first line printed is the address to open. It holds the token that every action needs.

    \b
    Example:
      spikeband console
      spikeband console --port 0 --set task.style=random
    """
    from spikeband_clients.console.process import serve

    def announce(address: str, subject_address: str) -> None:
        click.echo(address)
        click.echo(f"The subject's screen is at {subject_address}. Ctrl-C ends the console.", err=True)

    is_given = click.get_current_context().get_parameter_source("port") != click.core.ParameterSource.DEFAULT
    serve(protocol_option.offering(settings, protocols), port if is_given else None, not no_task, simulated, announce)

import click

from spikeband import registry
from spikeband.commands import options
from spikeband.store.versions import versions


@click.command()
@options.as_json
def info(as_json: bool) -> None:
    """Show the versions, the vector kernel in use and the plug-ins, for a bug report.

    \b
    Example:
      spikeband info --json
    """
    report, plugins = versions(), registry.others()
    if as_json:
        options.print_json(report | {"plugins": plugins})
        return
    for name, value in report.items():
        click.echo(f"{name:10} {', '.join(value) if isinstance(value, list) else value}")
    for name, state in plugins.items():
        click.echo(f"plug-in    {name}: {state}")

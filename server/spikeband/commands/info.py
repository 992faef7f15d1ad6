import click

from spikeband.commands import options
from spikeband.store.versions import versions


@click.command()
@options.as_json
def info(as_json: bool) -> None:
    """Show the versions and the vector kernel in use, for a bug report.

    \b
    Example:
      spikeband info --json
    """
    report = versions()
    if as_json:
        options.print_json(report)
        return
    for name, value in report.items():
        click.echo(f"{name:10} {', '.join(value) if isinstance(value, list) else value}")

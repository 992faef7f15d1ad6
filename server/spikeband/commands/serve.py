from typing import Any

import click

from spikeband.commands import options
from spikeband.settings.server import ServerSettings


@click.command()
@options.with_settings(
    "decoder",
    "session",
    "record_raw",
    "other_array",
    "ingest",
    "updates",
    "control",
    "key",
    "allow",
    "server_key",
    "insecure",
)
@click.option("--resume", is_flag=True, help="Go on with the session in --session, after a crash or a stop.")
@options.as_json
def serve(settings: ServerSettings, resume: bool, as_json: bool) -> None:
    """Run the server: samples in, features and finger positions out.

    With no options it extracts spiking-band power in 50 ms bins from the first neural stream that
    arrives. A port of * picks a free one. With --json it prints its endpoints once it is ready.

    \b
    Example:
      spikeband serve --decoder refit.npz --session sessions/monday
      spikeband serve --session sessions/monday --resume
    """
    from spikeband.service import process

    def announce(ready: dict[str, Any]) -> None:
        if as_json:
            options.print_json(ready)
            return
        kept = " (temporary; name one with --session to keep it)" if ready["temporary"] else ""
        lines = [f"{name:8} {ready[name]}" for name in ("ingest", "updates", "control", "session")]
        click.echo("\n".join(lines) + f"{kept}\nReady. Ctrl-C stops the server.", err=True)

    process.serve(settings, announce, resume)

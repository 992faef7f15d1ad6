from pathlib import Path

import click

from spikeband.commands import options
from spikeband.protocol import access


@click.command()
@click.argument("names", nargs=-1, type=options.PATH)
@options.as_json
def keygen(names: tuple[Path, ...], as_json: bool) -> None:
    """Make key pairs: NAME.key to hand out, and NAME.key_secret to keep.

    With no names it makes keys/server and keys/client.

    \b
    Example:
      spikeband keygen keys/server keys/rig
      spikeband serve --ingest tcp://0.0.0.0:5570 --key keys/server.key_secret --allow keys/rig.key
      spikeband replay FILE --key keys/rig.key_secret --server-key keys/server.key
    """
    pairs = [access.write_keys(name.absolute()) for name in names or (Path("keys/server"), Path("keys/client"))]
    if as_json:
        options.print_json({"keys": [{"public": public, "secret": secret} for public, secret in pairs]})
        return
    for public, secret in pairs:
        click.echo(f"public {public}\nsecret {secret}")

from pathlib import Path

import click

from spikeband.commands import options
from spikeband.store import archive
from spikeband_clients.api.examples import FOLDERS, SHIPPED


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@options.as_json
def init(folder: Path, as_json: bool) -> None:
    """Write the example settings and protocols and a small simulated recording into a folder.

    They go into DIR/configs, DIR/protocols and DIR/replay_data. A file that is there already is kept as it is.

    \b
    Example:
      spikeband init lab
    """
    written, kept = [], []
    for source in (path for name in FOLDERS for path in sorted((SHIPPED / name).iterdir()) if path.is_file()):
        target = folder / source.relative_to(SHIPPED)
        if target.exists() or target.is_symlink():
            kept.append(target)
            continue
        with archive.replacing(target) as partial:
            partial.write_bytes(source.read_bytes())
        written.append(target)
    if as_json:
        options.print_json({"written": written, "kept": kept})
        return
    for target in kept:
        click.echo(f"Kept {target}, which exists.")
    click.echo(f"Wrote {len(written)} files to {', '.join(str(folder / name) for name in FOLDERS)}.")

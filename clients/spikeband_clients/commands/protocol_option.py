"""The flag --protocol, which takes the name of an installed task or a protocol file."""

from pathlib import Path
from typing import Any

import click

from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.tasks.protocol_files import reading
from spikeband_clients.tasks.settings import TaskSettings

to_offer = click.option(
    "--protocol",
    "protocols",
    multiple=True,
    type=options.FILE,
    help="A protocol file for the console to offer first; repeatable.",
)


class NameOrFile(click.Choice):
    """Gives a name as text, and a file as a path."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value in self.choices:
            return value
        if Path(value).is_file() or Path(value).suffix:
            return Path(value)
        return self.fail(f"{value!r} is no file, and not one of {', '.join(self.choices)}.", param, ctx)

    def get_metavar(self, *arguments: Any, **more: Any) -> str:
        return f"[{'|'.join(self.choices)}|FILE]"


def offering(settings: Settings, files: tuple[Path, ...]) -> Settings:
    """With these files first in `task.protocols`. They are checked, so that a mistake shows before the day."""
    task = TaskSettings.of(settings)
    paths = list(dict.fromkeys(path.absolute() for path in (*files, *task.protocols)))
    if not paths:
        return settings
    if len({path.name for path in paths}) < len(paths):
        raise SpikebandError("the console tells protocol files by their names, and two of them have the same one")
    for path in files:
        reading.read(path, settings)
    return settings.replace(task=task.model_dump(exclude_unset=True) | {"protocols": paths})

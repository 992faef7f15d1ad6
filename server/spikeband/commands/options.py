"""Options and output that the commands share."""

import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from spikeband.settings.files import load_settings

Command = Callable[..., Any]
FILE = click.Path(dir_okay=False, path_type=Path)
PATH = click.Path(path_type=Path)
EXISTING = click.Path(exists=True, path_type=Path)

as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
seed = click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Seed of all randomness.")


class Number(click.FloatRange):
    """A finite number above 0."""

    def __init__(self) -> None:
        super().__init__(0, 1e12, min_open=True)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail("nan is not a number", param, ctx)
        return number

    def _describe_range(self) -> str:
        return "x>0"


# Flags that stand for a setting: its key, and the option.
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "ingest": ("ingest", {"metavar": "EP", "help": "The server's ingest endpoint."}),
    "updates": ("updates", {"metavar": "EP", "help": "The server's updates endpoint."}),
    "control": ("control", {"metavar": "EP", "help": "The server's control endpoint."}),
    "key": ("keys.secret", {"type": FILE, "help": "This program's secret key, from keygen."}),
    "server_key": ("keys.server", {"type": FILE, "help": "The public key of the server to connect to."}),
    "allow": ("keys.clients", {"type": PATH, "multiple": True, "help": "A client's public key, or a folder of them."}),
    "insecure": ("insecure", {"is_flag": True, "help": "Accept other machines without keys."}),
    "decoder": ("decoder", {"type": FILE, "help": "A decoder file, from train."}),
    "session": ("session", {"type": PATH, "metavar": "DIR", "help": "A new folder to log the session in."}),
    "lag": ("training.lag_bins", {"metavar": "BINS|auto", "help": "How far the features lead the movement."}),
    "history": ("training.history_bins", {"metavar": "BINS|auto", "help": "Earlier bins that the decoder also reads."}),
    "mode": (
        "training.position_mode",
        {"type": click.Choice(["estimate", "integrate"]), "help": "estimate for replays; integrate for closed loop."},
    ),
    "like": ("subject.like", {"type": EXISTING, "help": "A table or session whose array the subject copies."}),
    "other_array": ("other_array", {"is_flag": True, "help": "Accept a decoder that was trained on another stream."}),
    "record_raw": ("record_raw", {"is_flag": True, "help": "Keep the raw samples in the session too."}),
}


def with_settings(*flags: str) -> Callable[[Command], Command]:
    """Adds --config, --set and the named flags, and passes them on as one argument, `settings`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(config: Path | None, assignments: tuple[str, ...], **arguments: Any) -> Any:
            given = {_FLAGS[flag][0]: arguments.pop(flag) or None for flag in flags}
            return command(settings=load_settings(config, assignments, **given), **arguments)

        click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="One setting; repeatable.")(run)
        click.option("--config", type=FILE, help="A TOML file of settings.")(run)
        for flag in reversed(flags):
            click.option(f"--{flag.replace('_', '-')}", **_FLAGS[flag][1])(run)
        return run

    return decorate


def client_settings(*endpoints: str) -> Callable[[Command], Command]:
    return with_settings(*endpoints, "key", "server_key")


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for a number that is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def print_json(report: dict[str, Any]) -> None:
    click.echo(json.dumps(plain(report)))


def warn(message: str) -> None:
    click.echo(f"warning: {message}", err=True)

"""Options that the client commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from spikeband.commands.options import FILE, Command, Number, warn
from spikeband_clients.api.source import Sender
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording
from spikeband_clients.recordings.recording import Recording


class Speed(Number):
    name = "X|max"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return None if str(value).lower() == "max" else super().convert(value, param, ctx)

    def _describe_range(self) -> str:
        return "x>0, or max"


speed = click.option(
    "--speed", type=Speed(), metavar="X|max", default="1", help="A multiple of real time, or max. Default: 1."
)

_CHOICES: dict[str, dict[str, Any]] = {
    "stream": {"help": "Which of several streams to read."},
    "name": {"help": "The stream's name for the server. Default: neural."},
    "channels": {"metavar": "LIST", "help": "Channels by name or number from 0, such as 0-31,40."},
    "kind": {"type": click.Choice(["broadband", "band"]), "help": "band: already limited to 300-1,000 Hz."},
    "scale": {"type": Number(), "help": "µV per count, where that is not stated."},
    "hand": {
        "multiple": True,
        "metavar": "CHANNEL:EXTENDED:FLEXED",
        "help": "An analog channel as a finger, with its raw readings at both ends; repeatable.",
    },
    "rate_hz": {"type": Number(), "help": "Flat binary: samples a second."},
    "channel_count": {"type": click.IntRange(1), "help": "Flat binary: channels in the file."},
    "dtype": {
        "type": click.Choice(["int16", "uint16", "int32", "float32", "float64"]),
        "help": "Flat binary: the sample type; uint16 is about 32,768. Default: int16.",
    },
    "features": {"metavar": "NAME[:LIST]", "help": "Tables: the variable, or the CSV columns, with the features."},
    "position": {"metavar": "NAME[:LIST]", "help": "Tables: the same for the positions, such as X:0-1."},
    "position_file": {"type": FILE, "help": "Tables: a second file that holds the positions."},
    "bin_s": {"type": Number(), "help": "Tables: the bin length, where that is not stated."},
    "bounded": {"default": None, "help": "Whether the positions are fingers, from 0 to 1, or in their own units."},
    "start_s": {"type": click.FloatRange(0, 1e12), "default": 0.0, "help": "Skip the seconds before this."},
    "stop_s": {"type": Number(), "help": "Skip the seconds from this on."},
}


def with_choices(*names: str) -> Callable[[Command], Command]:
    """Adds the options on how to read an input, or those named, and passes them on as `choices`."""
    names = names or tuple(_CHOICES)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> Any:
            given = {name: arguments.pop(name) for name in names}
            return command(choices=Choices(**given, settings=arguments.get("settings")), **arguments)

        for name in reversed(names):
            click.option(f"--{name.replace('_', '-')}" + "/--unbounded" * (name == "bounded"), **_CHOICES[name])(run)
        return run

    return decorate


def opened(path: Path, choices: Choices) -> Recording:
    recording = open_recording(path, choices)
    for warning in recording.warnings:
        warn(warning)
    return recording


def wait_for_server(sender: Sender) -> None:
    if not sender.is_connected(1.0):
        click.echo(f"Waiting for a server at {sender.endpoint} (if one is running, do the keys match?)", err=True)
        sender.is_connected(None)

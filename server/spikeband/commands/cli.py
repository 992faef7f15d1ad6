"""The `spikeband` command. It loads only the subcommand that is called."""

import ast
import importlib.util
import os
import signal
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import click

from spikeband.errors import SpikebandError
from spikeband.service.system.children import EXIT_WITH_STDIN, exit_with_stdin


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(metadata.entry_points(group="spikeband.commands").names)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        points = metadata.entry_points(group="spikeband.commands", name=cmd_name)
        return next((point.load() for point in points), None)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        points = {point.name: point for point in metadata.entry_points(group="spikeband.commands")}
        width = formatter.width - 6 - max(map(len, points), default=0)
        with formatter.section("Commands"):
            formatter.write_dl([(name, _unloaded(points[name]).get_short_help_str(width)) for name in sorted(points)])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SpikebandError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise click.ClickException(
                f"{error.filename}: {error.strerror}" if error.filename else str(error)
            ) from None
        except KeyboardInterrupt:
            _leave()


def _unloaded(point: metadata.EntryPoint) -> click.Command:
    """A stand-in with the command's help, read from its source. Importing every command takes seconds."""
    spec = importlib.util.find_spec(point.module)
    if spec and spec.origin and spec.origin.endswith(".py"):
        for node in ast.parse(Path(spec.origin).read_bytes()).body:
            if isinstance(node, ast.FunctionDef) and node.name == point.attr:
                return click.Command(point.name, help=ast.get_docstring(node))
    return point.load()


def _leave() -> None:
    """Files are closed by now. Skipping the interpreter's own clean-up leaves a second Ctrl-C nothing to break."""
    sys.stdout.flush()
    os._exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="spikeband")
def main() -> None:
    """A real-time closed-loop brain-computer interface server.

    \b
    Example:
      spikeband demo
    """
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
    if os.environ.pop(EXIT_WITH_STDIN, None):
        exit_with_stdin()

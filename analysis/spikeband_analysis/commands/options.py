"""Options that several offline commands have."""

import functools
from pathlib import Path
from typing import Any

import click

from spikeband.commands.options import Command
from spikeband.errors import SpikebandError
from spikeband_analysis.evaluation.parallel import Workers


def with_workers(command: Command) -> Command:
    @click.option("--jobs", type=click.IntRange(1), help="Worker processes. Default: one a core.")
    @click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, which must see the same files.")
    @functools.wraps(command)
    def run(jobs: int | None, scheduler: str | None, **arguments: Any) -> Any:
        return command(workers=Workers(jobs or -1, scheduler), **arguments)

    return run


block_option = click.option("--block", help="Sessions: use only this block of trials.")
liberty_option = click.option(
    "--liberty",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="With --synthesise: your own cell library (.lib). Default: the system's 180 nm cells.",
)


def is_given(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) != click.core.ParameterSource.DEFAULT


def refuse_overwrite(out: Path, *inputs: Path | None) -> None:
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise SpikebandError(f"--out {out} is the input itself; name another file")

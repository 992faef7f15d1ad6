from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from spikeband.commands import options
from spikeband.store.session.reader import Session
from spikeband.store.session.verify import verify as run_again
from spikeband.store.versions import versions


@click.command()
@click.argument("path", metavar="SESSION", type=options.EXISTING)
@options.as_json
def verify(path: Path, as_json: bool) -> None:
    """Run a session again, and report each bin that comes out differently. Exits with 1 if any does.

    \b
    Example:
      spikeband verify sessions/monday
    """
    with Session(path) as session, threadpool_limits(1):
        result, now = run_again(session), versions()
        changed = [
            f"{key} {session.versions[key]}"
            for key in ("kernel", "spikeband", "numpy", "scipy")
            if session.versions[key] != now[key]
        ]
    mismatches = len({each["seq"] for each in result.differences})
    compared = (
        f"{result.bins:,} bins: {result.positions:,} positions decoded again from the logged features, "
        f"and {result.bins_from_raw:,} bins of features extracted again from raw samples"
    )
    if result.unlogged_bins:
        options.warn(
            f"{result.unlogged_bins:,} bins were published but are not in the log; positions after them may differ"
        )
    if changed and mismatches:
        options.warn(f"the session ran on {', '.join(changed)}, which may round differently from this installation")
    if as_json:
        options.print_json(vars(result) | {"mismatches": mismatches, "compared": compared})
    else:
        for each in result.differences:
            size = "" if each["by"] is None else f" by up to {each['by']:.3g}"
            click.echo(f"seq {each['seq']} (epoch {each['epoch']}, bin {each['bin']}): {each['what']} differs{size}")
        click.echo(f"Compared {compared}. Mismatches: {mismatches:,}.")
    if mismatches:
        raise SystemExit(1)

from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from spikeband.commands import options
from spikeband.store.session import schema
from spikeband.store.session.reader import Session
from spikeband.store.session.verify import verify as run_again
from spikeband.store.versions import versions


@click.command()
@click.argument("path", metavar="SESSION", type=options.EXISTING)
@options.as_json
def verify(path: Path, as_json: bool) -> None:
    """Run a session again, and report what is missing or altered and each bin that differs. Exits with 1 on any.

    \b
    Example:
      spikeband verify sessions/monday
    """
    with Session(path) as session, threadpool_limits(1):
        result, now = run_again(session), versions()
        no_file = [id for id in session.decoder_ids() if not (session.folder / schema.DECODERS / f"{id}.npz").exists()]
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
    if no_file:
        options.warn(f"{schema.DECODERS}/ lacks {', '.join(no_file)}; the log has its own copy")
    if changed and mismatches:
        options.warn(f"the session ran on {', '.join(changed)}, which may round differently from this installation")
    if as_json:
        options.print_json(vars(result) | {"mismatches": mismatches, "compared": compared})
    else:
        for each in result.differences:
            size = "" if each["by"] is None else f" by up to {each['by']:.3g}"
            click.echo(f"seq {each['seq']} (epoch {each['epoch']}, bin {each['bin']}): {each['what']} differs{size}")
        for each_loss in result.missing:
            click.echo(f"missing: {each_loss}")
        for table in result.altered:
            click.echo(f"altered: the log's {table} are not as the server wrote them")
        click.echo(f"Compared {compared}. Mismatches: {mismatches:,}. Missing: {len(result.missing) or 'nothing'}.")
    if mismatches or result.missing or result.altered:
        raise SystemExit(1)

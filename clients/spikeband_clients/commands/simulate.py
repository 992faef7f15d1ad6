from pathlib import Path

import click

from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.api.feed import Feed
from spikeband_clients.api.source import Sender, sender_id
from spikeband_clients.commands.options import speed, wait_for_server
from spikeband_clients.display import progress
from spikeband_clients.simulation import live
from spikeband_clients.simulation.recorded import write_recording
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.simulation.subject import Subject


@click.command()
@speed
@click.option("--seconds", type=options.Number(), help="Simulated time. Default: no end, or 60 with --out.")
@click.option(
    "--wait-for-task", is_flag=True, help="Start only once a task has joined, so that the run repeats exactly."
)
@click.option("--out", type=options.FILE, help="Write a hand-control recording (FILE.bin) instead; needs no server.")
@options.seed
@options.client_settings("like", "ingest", "updates")
@options.as_json
def simulate(
    speed: float | None,
    seconds: float | None,
    wait_for_task: bool,
    out: Path | None,
    seed: int,
    settings: Settings,
    as_json: bool,
) -> None:
    """Run a simulated subject, who watches the published position and steers toward the target.

    At --speed max it runs in lockstep with the server and the task, with the same results as in
    real time, and ends when the task does.

    \b
    Example:
      spikeband simulate --seed 1 --set subject.channels=192
      spikeband simulate --like sessions/monday --set subject.visual_delay_s=0.3
      spikeband simulate --out day1.bin --seconds 120
    """
    report = _write(out, settings, seconds or 60, seed) if out else _run(settings, speed, seconds, wait_for_task, seed)
    if as_json:
        options.print_json(report | {"simulated": True})
    elif "clicks" in report:
        right = sum(each["button"] == each["wanted"] for each in report["clicks"])
        click.echo(f"Simulated {report['seconds']:g} s, with {len(report['clicks'])} clicks, of which {right} right.")
    else:
        click.echo(
            f"Simulated {report['seconds']:g} s" + (f" with {report['trials']} trials into {out}." if out else ".")
        )


def _write(out: Path, settings: Settings, seconds: float, seed: int) -> dict:
    if out.suffix.lower() not in (".bin", ".dat"):
        raise SpikebandError(f"a simulated recording is flat binary, so --out must end in .bin, unlike {out.name}")
    bins = max(1, round(seconds / settings.bin_s))
    with progress.bars() as bars:
        bar = bars.add_task("simulate", total=bins, detail="")
        trials = write_recording(out, settings, bins, seed, lambda: bars.advance(bar))
    return {"seconds": bins * settings.bin_s, "trials": len(trials), "out": out}


def _run(settings: Settings, speed: float | None, seconds: float | None, wait_for_task: bool, seed: int) -> dict:
    with (
        Sender(settings.ingest, wait=True, keys=settings.keys) as sender,
        Feed("position", "features", "task", "request", endpoint=settings.updates, keys=settings.keys) as feed,
    ):
        sender.sender_id = sender_id("simulated subject")  # the report too reads that
        wait_for_server(sender)
        status = feed.wait_ready()
        has_task = status["task"] is not None
        while wait_for_task and not has_task:
            has_task = (update := feed.get() or {}).get("topic") == "task" and update["state"] != "done"
        if status["field_potential"]:
            settings = settings.replace(subject=SubjectSettings.of(settings).model_dump() | {"field_potentials": True})
        subject = Subject(SubjectSettings.of(settings), status["bin_s"], seed)
        bins = None if seconds is None else max(1, round(seconds / subject.bin_s))
        with progress.bars() as bars:
            bar = bars.add_task("simulate", total=bins, detail="")
            live.run(subject, live.Screen(feed, has_task), sender, speed, bins, lambda: bars.advance(bar))
    if not subject.settings.uses_computer:
        return {"seconds": subject.bin * subject.bin_s}
    return {"seconds": subject.bin * subject.bin_s, "clicks": [each._asdict() for each in subject.computer.clicks]}

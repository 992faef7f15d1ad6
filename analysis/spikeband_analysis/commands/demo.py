from pathlib import Path

import click

from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.session.reader import Session, is_session
from spikeband.settings import Settings
from spikeband_analysis import demo as experiment
from spikeband_analysis import plotting, session_plots
from spikeband_clients.tasks import display
from spikeband_clients.tasks.fingers import FingerTask


@click.command()
@options.seed
@click.option("--protocol", type=click.Choice(["fingers"]), default="fingers", show_default=True)
@click.option("--full", is_flag=True, help="Run the paper's trial counts.")
@click.option("--out", type=options.PATH, metavar="DIR", help="A new folder for the session and the plot.")
@options.with_settings()
@options.as_json
def demo(seed: int, protocol: str, full: bool, out: Path | None, settings: Settings, as_json: bool) -> None:
    """Run a whole experiment with a simulated subject: hand control, Kalman filter, ReFIT.

    The server, the subject and the task are separate processes that talk over ZeroMQ on loopback.

    \b
    Example:
      spikeband demo --seed 3
    """
    settings, folder = settings if full else experiment.shortened(settings), out or experiment.new_folder()
    if is_session(folder):
        raise SpikebandError(f"{folder} already holds a session, which is never overwritten; name a new folder")
    with experiment.experiment(settings, folder, seed) as link:
        task = FingerTask(link, settings, seed)
        with display.live_progress(task):
            task.run_protocol()
    title = f"Simulated subject, {settings.subject.channels} channels, seed {seed}"
    with Session(folder) as session:
        plotting.save(session_plots.overview(session, title), folder / "demo.png")
    blocks = display.summaries(task.trials)
    if as_json:
        options.print_json({"blocks": blocks, "simulated": True, "session": folder, "plot": folder / "demo.png"})
    else:
        display.print_blocks(title, blocks)
        click.echo(f"Session: {folder}\nPlot:    {folder / 'demo.png'}")

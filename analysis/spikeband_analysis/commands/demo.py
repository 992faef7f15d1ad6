import threading
import webbrowser
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import click

from spikeband import registry
from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Run
from spikeband.settings import Settings
from spikeband.store.session.reader import Session, is_session
from spikeband_analysis.studies import demo as experiment
from spikeband_clients.api.processes import as_arguments, child, first_line
from spikeband_clients.commands import protocol_option
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.tasks import display
from spikeband_clients.tasks.link import LiveLink
from spikeband_clients.tasks.protocols import task_named
from spikeband_clients.tasks.task import Task


@click.command()
@options.seed
@click.option(
    "--protocol",
    type=protocol_option.NameOrFile([name for name in registry.names("tasks") if name != "carry-over"]),
    default="fingers",
    show_default=True,
    help="One of ours, or a protocol file of your own.",
)
@click.option("--full", is_flag=True, help="Run the paper's trial counts and durations.")
@click.option("--watch", is_flag=True, help="Run in real time and open the console; Ctrl-C ends it.")
@click.option("--out", type=options.PATH, metavar="DIR", help="A new folder for the session and the plot.")
@options.with_settings("like", "record_raw")
@options.as_json
def demo(
    seed: int, protocol: str | Path, full: bool, watch: bool, out: Path | None, settings: Settings, as_json: bool
) -> None:
    """Run a whole experiment with a simulated subject: by default hand control, Kalman filter, ReFIT.

    The server, the subject and the task are separate processes that talk over ZeroMQ on loopback.

    \b
    Example:
      spikeband demo --seed 3
      spikeband demo --protocol biofeedback
      spikeband demo --protocol protocols/compare-decoders.toml
    """
    files = (protocol,) if isinstance(protocol, Path) else ()
    settings = experiment.prepared(protocol_option.offering(settings, files), str(protocol), full)
    chosen = experiment.checked(protocol, settings, bool(settings.decoder)) if isinstance(protocol, Path) else protocol
    folder = out or experiment.new_folder()
    if is_session(folder):
        raise SpikebandError(f"{folder} already holds a session, which is never overwritten; name a new folder")
    with experiment.experiment(settings, folder, seed, watch) as link:
        task = task_named(chosen, link, settings, seed)
        task.has_operator = watch
        with display.live_progress(task):
            if watch:
                _watch(task, link, settings)
            else:
                task.run_protocol()
    subject = SubjectSettings.of(settings)
    title = f"Simulated subject, {subject.channels} channels, seed {seed}" + (
        f", like {subject.like.name}" if subject.like else ""
    )
    report: dict[str, Any] = {
        "blocks": display.summaries(task.trials),
        "simulated": True,
        "session": folder,
        "plot": None,
    }
    if task.trials:
        report |= _analysed(folder, title, report["blocks"])
    if as_json:
        options.print_json(report)
        return
    if not task.trials:
        click.echo(f"No trial had finished. Session: {folder}")
        return
    display.print_blocks(title, report["blocks"])
    if "ric" in report:
        click.echo(f"Chose {report['control']}. RIC {report['ric']:.3f}, p = {report['p_value']:.2g}")
    click.echo(f"Session: {folder}\nPlot:    {report['plot']}")


def _watch(task: Task, link: LiveLink, settings: Settings) -> None:
    """The protocol, and then whatever the operator requests."""
    arguments = [
        "console",
        "--simulated",
        "--port",
        0,
        "--updates",
        link.feed.endpoint,
        "--control",
        link.control.endpoint,
    ]
    arguments += as_arguments(settings, "updates", "control", "keys")
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        address = first_line(stack.enter_context(child(arguments)), "console").strip()
        click.echo(f"Console: {address}", err=True)
        threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        task.serve(Run(action="protocol", protocol=task.protocol_name))


def _analysed(folder: Path, title: str, blocks: list[dict[str, Any]]) -> dict[str, Any]:
    from spikeband_analysis.evaluation.biofeedback import control
    from spikeband_analysis.reports import session_plots
    from spikeband_clients.display import plotting

    found: dict[str, Any] = {"plot": folder / "demo.png"}
    with Session(folder) as session:
        scored, bin_s = control.scored_blocks(session), session.settings.bin_s
        plotting.save(session_plots.of_any_task(session, title), found["plot"])
        if scored:
            for block in blocks:
                if block["name"] in scored:
                    measured = control.measure([scored[block["name"]]], bin_s)
                    block |= {key: measured[key] for key in ("ric", "p_value")}
            overall, decoder = (
                control.measure(list(scored.values()), bin_s),
                session.decoder(session.trials()[-1].source),
            )
            found |= {"ric": overall["ric"], "p_value": overall["p_value"], "control": decoder.notes[0]}
            found |= {key: getattr(decoder.model, key) for key in ("electrodes", "band_hz")}
    return found

import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import click

from spikeband import registry
from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.api.feed import Feed
from spikeband_clients.commands.options import opened
from spikeband_clients.commands.protocol_option import NameOrFile
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.tasks import display
from spikeband_clients.tasks.link import LiveLink, Stopped
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.protocol_files import checks, order, outline, reading
from spikeband_clients.tasks.protocol_files.steps import INITIAL, Block, Protocol
from spikeband_clients.tasks.protocols import task_named
from spikeband_clients.tasks.scoring import write_csv
from spikeband_clients.tasks.task import Task

SILENCE_S = 3.0
SERVER_S = 5.0  # for which it looks for a server that might know a protocol's external decoders


@click.command()
@click.option(
    "--trials",
    type=click.IntRange(1),
    default=100,
    show_default=True,
    help="Trials in one block; a recording has its own.",
)
@click.option("--block", help="The block's name. Default: what drives the fingers.")
@click.option(
    "--protocol",
    is_flag=False,
    flag_value="fingers",
    type=NameOrFile(registry.names("tasks")),
    help="Run a whole protocol, training included: one of ours, or a file of your own.",
)
@click.option("--dry-run", is_flag=True, help="Only check the protocol, and print its steps and their likely length.")
@click.option(
    "--task", "name", type=click.Choice(registry.names("tasks")), help="The task of one block. Default: fingers."
)
@click.option("--recording", type=options.EXISTING, help="Score a replay of this recording against its own targets.")
@click.option("--on-request", is_flag=True, help="Wait, and run what the console or a script requests.")
@click.option("--afresh", is_flag=True, help="Start over, though a block or protocol that was cut could go on.")
@click.option("--out", type=options.FILE, help="Save the trials as CSV too; the session always has them.")
@options.seed
@options.client_settings("updates", "control")
@options.as_json
def task(
    trials: int,
    block: str | None,
    protocol: str | Path | None,
    dry_run: bool,
    name: str | None,
    recording: Path | None,
    on_request: bool,
    afresh: bool,
    out: Path | None,
    seed: int,
    settings: Settings,
    as_json: bool,
) -> None:
    """Show targets, and score each trial by its Fitts bit rate.

    It has as many finger groups as the published position. Ctrl-C ends it and shows the results so far.

    \b
    Example:
      spikeband task --trials 50 --set task.style=random
      spikeband task --task grid --trials 40
      spikeband task --protocol fingers --out trials.csv
      spikeband task --protocol protocols/rotation.toml --dry-run
    """
    chosen = _checked(protocol, settings, dry_run) if isinstance(protocol, Path) else protocol
    if dry_run:
        _print_outline(chosen, settings, as_json)
        return
    if block is not None and not 0 < len(block) <= 100:
        raise SpikebandError("--block needs a name of 1 to 100 characters")
    replayed = opened(recording, Choices()) if recording else None
    if replayed and not replayed.cues:
        raise SpikebandError(f"{recording} has no targets to score against")
    with LiveLink(settings, takes_requests=on_request) as link:
        link.on_silence = silence = _Silence(link, ends_task=bool(replayed))
        status = link.join()
        runner = silence.task = task_named(
            chosen or name or ("biofeedback" if link.is_biofeedback else "fingers"), link, settings, seed
        )
        if link.is_biofeedback != (runner.kind == "cursor"):
            raise SpikebandError('the biofeedback protocol, and no other, needs a server with features = ["lfp"]')
        if isinstance(runner, MovementTask):
            source = click.get_current_context().get_parameter_source("seed")
            runner.is_seeded = source != click.core.ParameterSource.DEFAULT
        runner.earlier = None if afresh else status.get("progress")
        try:
            with display.live_progress(runner), suppress(Stopped, KeyboardInterrupt):
                runner.on_wait = lambda message: runner.on_note(_prompt(message, link))
                if replayed and isinstance(runner, MovementTask):
                    runner.follow(block or "replay", replayed.cues, replayed.target_radius)
                elif on_request:
                    was_requested = (status.get("lost_task") or {}).get("takes_requests")
                    runner.serve(runner.cut_request() if was_requested else None)
                elif protocol:
                    runner.run_protocol()
                else:
                    runner.run_alone(block, trials)
        finally:
            if out and runner.trials:
                write_csv(runner.trials, out)
    if replayed and len(runner.trials) < len(replayed.cues):
        options.warn(f"scored {len(runner.trials)} of the recording's {len(replayed.cues)} targets")
    blocks = display.summaries(runner.trials)
    if as_json:
        options.print_json({"blocks": blocks, "open_loop": bool(replayed)})
    else:
        display.print_blocks("Open loop: a replay, in which nobody steers" if replayed else "Results", blocks)


def _checked(path: Path, settings: Settings, is_dry: bool) -> Protocol:
    """A source that the file neither makes nor lists is a mistake, unless a server knows it."""
    protocol = reading.read(path, settings)
    known = [INITIAL, *protocol.heading.external]
    if checks.outside_sources(protocol).keys() <= {*known}:
        return protocol
    with Feed("status", endpoint=settings.updates, keys=settings.keys) as feed:
        has_server = feed.is_ready(1 if is_dry else SERVER_S)
    if is_dry or not has_server:  # else the task asks again once samples flow
        checks.check_sources(protocol, known + feed.status.get("decoders", []))
    return protocol


def _print_outline(protocol: Protocol | str | None, settings: Settings, as_json: bool) -> None:
    if protocol is None:
        raise click.UsageError("--dry-run needs a protocol; name it with --protocol")
    if isinstance(protocol, str):
        protocol = reading.of_task(protocol, settings)
    seconds = outline.likely_seconds(protocol, settings)
    steps = [
        {"text": outline.described(step), "trials": order.total(step) if isinstance(step, Block) else 0, "seconds": own}
        for step, own in zip(protocol.steps, seconds, strict=True)
    ]
    if as_json:
        options.print_json({"steps": steps, "minutes": sum(seconds) / 60})
        return
    for number, step in enumerate(steps, 1):
        click.echo(f"{number:3}  {seconds[number - 1] / 60:5.1f} min  {step['text']}")
    click.echo(
        f"{outline.likely_length(protocol, settings)} in all, if each target takes {outline.REACH_S:g} s to reach, "
        "and without any wait for the operator."
    )


def _prompt(message: str, link: LiveLink) -> str:
    """What to tell the operator. In a terminal of its own, Enter ends the wait."""
    is_in_front = sys.stdin.isatty() and (sys.platform == "win32" or os.tcgetpgrp(0) == os.getpgrp())
    if not is_in_front:
        return f"{message}\nThe protocol waits until you press Go on in the console."

    def read() -> None:
        if os.read(0, 1024):
            link.may_go_on = True

    threading.Thread(target=read, daemon=True).start()
    return f"{message}\nThe protocol waits until you press Enter here, or Go on in the console."


class _Silence:
    """Says once what the task is waiting for. The end of a replay ends the task that follows it."""

    def __init__(self, link: LiveLink, ends_task: bool) -> None:
        self.task: Task | None = None
        self._link, self._ends_task, self._said = link, ends_task, ""
        self._unheard = 0.0

    def __call__(self, silent_s: float) -> None:
        if silent_s < SILENCE_S:
            return
        # While the server is away the replay only waits, so silence counts from the server's return.
        if not self._link.control.notify("status"):
            self._unheard = time.perf_counter()
        if self._ends_task and self.task and self.task.trials and time.perf_counter() - self._unheard > SILENCE_S:
            raise Stopped
        message = f"Waiting for a server at {self._link.feed.endpoint}"
        if self._link.feed.status and time.perf_counter() - self._unheard > 1:
            message = "Waiting for positions: the server needs samples, and a decoder or a hand stream"
            if rejection := self._link.feed.status["last_rejection"]:
                message = f"Waiting for positions; the server has refused input because {rejection}"
        if message != self._said:
            self._said = message
            click.echo(message, err=True)

import time
from contextlib import suppress
from pathlib import Path

import click

from spikeband import registry
from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.commands.options import opened
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.tasks import display
from spikeband_clients.tasks.link import LiveLink, Stopped
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.protocols import task_named
from spikeband_clients.tasks.scoring import write_csv
from spikeband_clients.tasks.task import Task

SILENCE_S = 3.0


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
    type=click.Choice(registry.names("tasks")),
    help="Run a whole protocol, training included.",
)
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
    protocol: str | None,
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
    """
    if block is not None and not 0 < len(block) <= 100:
        raise SpikebandError("--block needs a name of 1 to 100 characters")
    replayed = opened(recording, Choices()) if recording else None
    if replayed and not replayed.cues:
        raise SpikebandError(f"{recording} has no targets to score against")
    with LiveLink(settings, takes_requests=on_request) as link:
        link.on_silence = silence = _Silence(link, ends_task=bool(replayed))
        status = link.join()
        runner = silence.task = task_named(
            protocol or name or ("biofeedback" if link.is_biofeedback else "fingers"), link, settings, seed
        )
        if link.is_biofeedback != (runner.kind == "cursor"):
            raise SpikebandError('the biofeedback protocol, and no other, needs a server with features = ["lfp"]')
        runner.earlier = None if afresh else status.get("progress")
        try:
            with display.live_progress(runner), suppress(Stopped, KeyboardInterrupt):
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

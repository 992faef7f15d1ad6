from contextlib import ExitStack
from pathlib import Path

import click

from spikeband.commands import options
from spikeband.settings import Settings
from spikeband_clients.api.receipt import Receipt, control_endpoint
from spikeband_clients.api.source import Sender, sender_id
from spikeband_clients.commands.options import opened, speed, wait_for_server, with_choices
from spikeband_clients.display import progress
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.replay import replay as stream


@click.command()
@click.argument("path", type=options.EXISTING)
@speed
@click.option("--block-ms", type=options.Number(), help="Length of a block. Default: 1 at real time.")
@click.option("--loop", is_flag=True, help="Start over at the end, each time as a new epoch.")
@options.client_settings("ingest", "control")
@with_choices()
@options.as_json
def replay(
    path: Path,
    speed: float | None,
    block_ms: float | None,
    loop: bool,
    settings: Settings,
    choices: Choices,
    as_json: bool,
) -> None:
    """Stream a recording, a table or a session as a rig would.

    It waits for the server and loses nothing, and fails if the server refuses a block. Nobody
    steers in a replay, so it is open loop.

    \b
    Example:
      spikeband replay replay_data/two-fingers.bin --speed 2
    """
    recording = opened(path, choices)
    total = recording.samples
    with ExitStack() as stack:
        sender = stack.enter_context(Sender(settings.ingest, wait=True, keys=settings.keys))
        sender.sender_id = sender_id("replay")
        wait_for_server(sender)
        control = control_endpoint(settings)
        receipt = stack.enter_context(Receipt(sender, control, settings)) if control else None

        def on_sent(count: int) -> None:
            bars.advance(bar, count)
            if receipt:
                receipt.review()

        with progress.bars() as bars:
            bar = bars.add_task("replay", total=total, detail="open loop")
            while loop or not sender.sent_samples:
                bars.reset(bar)
                stream(recording, sender, speed, block_ms and block_ms / 1000, on_sent)
        sender.close()
        if not (receipt and receipt.is_confirmed()):
            options.warn("the server has not confirmed that it took every block; is --control its endpoint?")
    if as_json:
        options.print_json({"samples": sender.sent_samples, "open_loop": True})
    else:
        click.echo(f"Replayed {sender.sent_samples:,} samples (open loop).")

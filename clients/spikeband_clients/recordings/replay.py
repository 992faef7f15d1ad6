"""Streams a recording to the server as a rig would."""

import time
from collections.abc import Callable

from spikeband_clients.api.pacing import Pacer
from spikeband_clients.api.source import Sender
from spikeband_clients.recordings.recording import Recording, due_s

LONGEST_BLOCK_S = 0.05


def replay(
    recording: Recording, sender: Sender, speed: float | None, block_s: float | None, on_sent: Callable[[int], object]
) -> None:
    """By default a block goes out every millisecond. `on_sent` gets each block's count of neural samples."""
    block_s = block_s or min(LONGEST_BLOCK_S, 0.001 * max(1.0, speed or float("inf")))
    pacer, last_due = Pacer(speed), 0.0
    for block in recording.blocks(block_s):
        if (due := due_s(block)) < last_due:
            pacer = Pacer(speed)
        pacer.wait_until(last_due := due)
        sender.send_block(block._replace(sent_ns=time.perf_counter_ns()))
        on_sent(len(block.samples) * (block.format.kind != "hand"))

"""From the log's rows back to the updates that were published."""

import numpy as np

from spikeband.engine.update import Answer, Update
from spikeband.protocol.quality import Quality


def floats(blob: bytes | None) -> list[float] | None:
    return None if blob is None else np.frombuffer(blob, "<f8").tolist()


def from_row(row: tuple) -> Update:
    """A row of `bins`, joined with those of `answers`, `blanked` and `button`."""
    seq, epoch, bin, t, quality, features, faults, source, position, velocity, hand, _ = row[:12]
    values, is_position, wait_us, blanked, pressed, click, answered = row[12:]
    answer = None
    if values:
        answer = Answer(floats(values) or [], bool(is_position), wait_us, None if answered is None else bool(answered))
    return Update(
        seq=seq,
        epoch=epoch,
        bin=bin,
        t=t,
        quality=Quality(quality),
        features=np.frombuffer(features, "<f4"),
        faults=None if faults is None else np.frombuffer(faults, np.uint8),
        source=source,
        position=floats(position),
        velocity=floats(velocity),
        hand=floats(hand),
        sent_ns=None,
        answer=answer,
        blanked=blanked or 0.0,
        pressed=bool(pressed),
        click=bool(click),
    )

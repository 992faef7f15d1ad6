"""The Open Ephys Falcon Output plugin: one FlatBuffer a block."""

import struct
from typing import Any, NamedTuple

import numpy as np

from spikeband.errors import require
from spikeband_clients.rigs.addresses import next_message, subscribed
from spikeband_clients.rigs.rig import Chunk, Chunks, Request, StreamChoice, numbered_columns

PORT = 3335


class Layout(NamedTuple):
    """Each field's offset in the table of offsets."""

    channels: int
    length: int
    first_sample: int
    rate_hz: int


SAMPLES, STREAM = 4, 8
CURRENT = Layout(10, 12, 14, 20)
VERSION_0_1 = Layout(6, 8, 10, 14)


def chunks(request: Request) -> Chunks:
    flatbuffers, columns = require("flatbuffers", "falcon"), None
    stream = StreamChoice(request)
    with subscribed(request.settings.address, PORT, backlog=1000) as socket:
        while True:
            frames, chunk = next_message(socket, copy=False), None
            try:
                if frames:
                    name, rate_hz, first_sample, samples = _parse(flatbuffers, frames[0].buffer)
                if frames and stream.admits(name):
                    if not columns or (columns.rate_hz, len(columns.names)) != (rate_hz, samples.shape[1]):
                        columns = numbered_columns(rate_hz, samples.shape[1])
                    chunk = Chunk(columns, first_sample, samples)
            except (ValueError, TypeError, IndexError, struct.error):
                request.warn("skipping messages that are not the Falcon Output plugin's; is the address right?")
            yield chunk


def _parse(flatbuffers: Any, frame: memoryview) -> tuple[str, int, int, np.ndarray]:
    types = flatbuffers.number_types
    table = flatbuffers.table.Table(frame, flatbuffers.encode.Get(flatbuffers.packer.uoffset, frame, 0))
    # Only the current layout reaches as far as its rate, which is never 0 and so never left out.
    layout = CURRENT if table.Offset(CURRENT.rate_hz) else VERSION_0_1
    channels, length, rate_hz = (
        table.GetSlot(slot, 0, types.Uint32Flags) for slot in (layout.channels, layout.length, layout.rate_hz)
    )
    if not (rate_hz and channels and length and table.Offset(SAMPLES)):
        raise ValueError("no samples")
    values = table.GetVectorAsNumpy(types.Float32Flags, table.Offset(SAMPLES))
    samples = values[: channels * length].reshape(channels, length).T
    at = table.Offset(STREAM) if layout is CURRENT else 0
    name = table.String(table.Pos + at).decode() if at else ""
    return name, rate_hz, table.GetSlot(layout.first_sample, 0, types.Uint64Flags), samples

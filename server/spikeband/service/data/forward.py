"""Sends this server's features on to another, as a `features` stream."""

import secrets

import numpy as np
import zmq

from spikeband.engine.update import Update
from spikeband.protocol import access, wire
from spikeband.protocol.quality import OF_MONITOR, OF_MOVEMENT
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.settings.server import ServerSettings


class Forwarder:
    def __init__(self, context: zmq.Context, endpoint: str, settings: ServerSettings) -> None:
        self._socket = context.socket(zmq.PUSH)
        self._socket.linger = 500
        access.connect(self._socket, endpoint, settings.keys)
        self._settings, self._id = settings, secrets.token_hex(8)
        self._format: StreamFormat | None = None
        self.dropped_bins = 0

    def send(self, update: Update, first_stream: str, drift: float | None) -> None:
        """`drift` is that of the input, so that bins of live samples are live too."""
        if self._format is None:
            name, rate_hz = self._settings.forward_as or first_stream, 1 / self._settings.bin_s
            width = len(update.features)
            self._format = StreamFormat(name, "features", rate_hz, width, "float32")
        values = update.features
        if update.faults is not None:
            # As NaN a faulty feature is still a fault to the server that decodes it.
            values = np.where(update.faults, np.float32("nan"), values)
        quality = update.quality.without(OF_MOVEMENT | OF_MONITOR)  # the other server has a closed loop of its own
        block = Block(self._format, update.bin, values, update.sent_ns, quality if quality.flags else None, drift)
        header = wire.pack_header(block, self._id)
        try:
            self._socket.send_multipart([header, values.tobytes()], zmq.NOBLOCK)
        except zmq.Again:
            self.dropped_bins += 1

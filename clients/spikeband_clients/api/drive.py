"""A decoder in this process."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import msgpack
import numpy as np
import zmq
from numpy.typing import ArrayLike

from spikeband.errors import SpikebandError
from spikeband.protocol import wire
from spikeband.settings import KeySettings
from spikeband.settings.server import CONTROL, UPDATES
from spikeband_clients.api.connection import Connection

WAKE_MS = 500  # Windows notices Ctrl-C only between calls
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)


def drive(
    name: str,
    decode: Callable[[np.ndarray], ArrayLike],
    *,
    gives_position: bool = False,
    updates: str = UPDATES,
    control: str = CONTROL,
    keys: KeySettings | None = None,
) -> None:
    """Answer every bin with `decode(features)`, a velocity in range per second, until that raises or Ctrl-C.

    The answers move the fingers once the operator has chosen `name`. A bin that has gone by is skipped.
    """
    request = {"v": wire.VERSION, "op": "drive", "name": name}
    key, pack = "position" if gives_position else "velocity", msgpack.Packer().pack
    # `Feed` and `Control` would add a third to the round trip.
    with (
        Connection(zmq.SUB, updates, keys, {zmq.RCVTIMEO: WAKE_MS}) as feed,
        Connection(zmq.DEALER, control, keys, {zmq.IMMEDIATE: 1, zmq.SNDTIMEO: 0}) as server,
    ):
        inbox, outbox, bins = feed._socket, server._socket, deque[tuple[dict, bytes]]()
        inbox.subscribe(b"features")
        while True:
            while not bins or inbox.getsockopt(_EVENTS) & _READABLE:  # type: ignore[operator]
                with suppress(zmq.Again):
                    inbox.recv()
                    bins.append((msgpack.unpackb(inbox.recv()), inbox.recv()))
            fields, features = bins.popleft()
            if bins and fields["seq"] < bins[-1][0].get("oldest_seq", math.inf):
                continue
            answer = np.asarray(decode(np.frombuffer(features, "<f4")), float).ravel().tolist()
            with suppress(zmq.Again):
                outbox.send(pack(request | {"seq": fields["seq"], key: answer}))
            while outbox.getsockopt(_EVENTS) & _READABLE:  # type: ignore[operator]
                if not (reply := msgpack.unpackb(outbox.recv()))["ok"] and not reply["error"].startswith("the answer"):
                    raise SpikebandError(reply["error"])

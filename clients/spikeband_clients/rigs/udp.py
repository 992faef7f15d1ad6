"""Positions as UDP datagrams of one fixed layout, for a rig that has neither ZeroMQ nor msgpack."""

import socket
import struct
from collections.abc import Callable, Generator
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.protocol.quality import Quality
from spikeband_clients.api.feed import Feed
from spikeband_clients.rigs.addresses import host_and_port
from spikeband_clients.rigs.outputs import updates

PORT, VERSION = 5590, 1
# docs/protocol.md has the layout. A flag that is not listed sets the first bit.
DATAGRAM = struct.Struct(f"<4sHHQdII{limits.FINGERS}f{limits.FINGERS}f")
BITS = {"held": 2, "stale": 4, "frozen": 8, "no_hand": 16, "assisted": 32}


def datagram(update: dict[str, Any]) -> bytes:
    quality = sum({BITS.get(flag, 1) for flag in Quality(update["quality"]).flags})
    position, velocity = update["position"], update["velocity"]
    spare = [0.0] * (limits.FINGERS - len(position))
    # The button takes the last spare places, since a reader may rely on the length, and on a quality of 0.
    down, went_down = ([*spare[1:], float(update.get(key, 0))][: len(spare)] for key in ("pressed", "click"))
    head = b"SPKB", VERSION, len(position), update["seq"], update["t"], quality, update["epoch"] % 2**32
    return DATAGRAM.pack(*head, *position, *down, *velocity, *went_down)


def send_positions(feed: Feed, address: str | None, warn: Callable[[str], None]) -> Generator[bool, None, None]:
    """For as long as it is iterated."""
    host, port = host_and_port(address and address.removeprefix("udp://"), PORT)
    try:
        family, *_, peer = min(socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM))
    except OSError as error:
        raise SpikebandError(f"cannot send to {host}: {error.strerror}") from None
    with socket.socket(family, socket.SOCK_DGRAM) as out:
        for update in updates(feed):
            try:
                if update:
                    out.sendto(datagram(update), peer)
            except OSError as error:
                warn(f"positions cannot be sent to {host}: {error.strerror}")
            yield bool(update)

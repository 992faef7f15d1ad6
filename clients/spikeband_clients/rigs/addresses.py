"""Where a rig is, and listening to one that publishes over ZeroMQ."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import zmq

from spikeband.errors import SpikebandError
from spikeband.protocol import access, limits
from spikeband_clients.api.connection import milliseconds
from spikeband_clients.rigs.rig import IDLE_S


def host_and_port(address: str | None, port: int) -> tuple[str, int]:
    """From HOST, HOST:PORT or tcp://HOST:PORT. The default is this machine."""
    address = address or "127.0.0.1"
    try:
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
        if parts.scheme == "tcp" and parts.hostname and not parts.hostname.isdigit() and not parts.path:
            return parts.hostname, parts.port or port
    except ValueError:
        pass
    raise SpikebandError(
        f"--address takes HOST, HOST:PORT or tcp://HOST:PORT, such as 127.0.0.1:{port}, not {address!r}"
    )


@contextmanager
def subscribed(address: str | None, port: int, backlog: int) -> Iterator[zmq.Socket]:
    """Its `recv` raises zmq.Again after a silence. ZeroMQ connects again by itself."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvhwm, socket.maxmsgsize = 0, backlog, limits.FRAME_BYTES
        socket.rcvtimeo, socket.reconnect_ivl = milliseconds(IDLE_S), 20
        # A rig that lost power never closes its connection; only probing finds that out.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 2, 1
        socket.subscribe(b"")
        access.connect(
            socket, address if address and address.startswith("ipc://") else endpoint(*host_and_port(address, port))
        )
        yield socket


def endpoint(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def next_message(socket: zmq.Socket, copy: bool = True) -> list[Any] | None:
    try:
        return socket.recv_multipart() if copy else socket.recv_multipart(copy=False)
    except zmq.Again:
        return None

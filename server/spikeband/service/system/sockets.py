"""Binds the server's three sockets."""

import errno
import socket as system_socket
from pathlib import Path

import zmq

from spikeband.errors import SpikebandError
from spikeband.protocol import access, limits
from spikeband.service.system.departures import Departures
from spikeband.settings.server import ServerSettings

# Input waits at its sender, not here: that bounds memory, and tells a source when to drop or wait.
INGEST_QUEUE = 32
CONTROL_QUEUE = 64
UPDATES_QUEUE = 20_000  # for each subscriber; the publisher shortens it for wide features


class Sockets:
    def __init__(self, settings: ServerSettings) -> None:
        self.context = zmq.Context()
        self.doorkeeper: access.Doorkeeper | None = None
        self.endpoints: dict[str, str] = {}
        self._settings = settings
        self._bound: list[zmq.Socket] = []
        self._watches: list[Departures] = []
        try:
            keys = settings.keys
            if keys.clients or (keys.secret and not keys.server):
                self.doorkeeper = access.Doorkeeper(self.context, keys)
            self.ingest = self._bind("ingest", zmq.PULL, limits.FRAME_BYTES, INGEST_QUEUE)
            # XPUB is PUB that also reports each new subscriber.
            self.updates = self._bind("updates", zmq.XPUB, 4096, CONTROL_QUEUE)
            self.control = self._bind("control", zmq.ROUTER, 2 * limits.CONTROL_BYTES, CONTROL_QUEUE)
        except BaseException:
            self.close()
            raise

    def departures(self, socket: zmq.Socket) -> Departures:
        self._watches.append(Departures(socket))
        return self._watches[-1]

    def close(self) -> None:
        for watch in self._watches:
            watch.close()
        for socket in self._bound:
            socket.close()
        if self.doorkeeper:
            self.doorkeeper.close()
        self.context.destroy()

    def _bind(self, name: str, kind: int, frame_bytes: int, queue: int) -> zmq.Socket:
        endpoint = getattr(self._settings, name).replace("tcp://localhost:", "tcp://127.0.0.1:")
        _check_endpoint(name, endpoint)
        if not (access.is_local(endpoint) or self.doorkeeper or self._settings.insecure):
            raise SpikebandError(
                f"{name} = {endpoint} is open to other machines. Give the server a key and its clients' "
                "keys (see `spikeband keygen --help`), or accept anyone with --insecure"
            )
        socket = self.context.socket(kind)
        self._bound.append(socket)
        socket.linger, socket.maxmsgsize, socket.rcvhwm, socket.ipv6 = (200, frame_bytes, queue, "[" in endpoint)
        if kind == zmq.XPUB:
            socket.setsockopt(zmq.XPUB_VERBOSE, 1)
            socket.sndhwm = UPDATES_QUEUE
        if self.doorkeeper:
            self.doorkeeper.guard(socket)
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            hint = f"; stop the other program, or choose another port with --{name}"
            reason = zmq.strerror(error.errno or 0) + (hint if error.errno == errno.EADDRINUSE else "")
            raise SpikebandError(f"cannot open {name} at {endpoint}: {reason}") from None
        self.endpoints[name] = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        return socket


def _check_endpoint(name: str, endpoint: str) -> None:
    """ZeroMQ itself would wrap a port above 65,535 around, and delete whatever is at an ipc path."""
    scheme, _, address = endpoint.partition("://")
    port = address.rpartition(":")[2]
    if scheme == "ipc" and Path(address).exists():
        with system_socket.socket(system_socket.AF_UNIX) as probe:
            if not Path(address).is_socket() or probe.connect_ex(address) == 0:
                raise SpikebandError(f"cannot open {name} at {endpoint}: that path is already in use")
    if scheme != "ipc" and not (scheme == "tcp" and (port == "*" or (port.isdecimal() and int(port) < 65536))):
        raise SpikebandError(f"{name} = {endpoint!r} is not an endpoint, such as tcp://127.0.0.1:5570")

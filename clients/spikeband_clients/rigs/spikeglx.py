"""SpikeGLX, through its command server."""

import re
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from typing import BinaryIO

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband_clients.recordings.columns import Columns
from spikeband_clients.rigs.addresses import host_and_port
from spikeband_clients.rigs.pulses import Port
from spikeband_clients.rigs.rig import Chunk, Chunks, Facts, Request, RigLostError

PORT = 4142
TIMEOUT_S = 3.0
LONGEST_FETCH_S = 0.1
# A stream's number in commands, and its kinds of channel in column order. The first kind is the neural one.
STREAMS = {"imec": (2, ("AP", "LF", "SY")), "obx": (1, ("XA", "XD", "SY")), "nidq": (0, ("MN", "MA", "XA", "XD"))}


class _RefusedError(Exception):
    """The server answered ERROR."""


class _Commands:
    def __init__(self, connection: socket.socket, replies: BinaryIO) -> None:
        self._connection, self._replies = connection, replies

    def ask(self, command: str) -> str:
        self._connection.sendall(f"{command}\n".encode())
        return " ".join(iter(self._line, "OK"))

    def fetch(self, stream: str, start: int, most: int, channels: int) -> tuple[int, np.ndarray]:
        """From the stream's first `channels` columns: the first sample's number, and the samples."""
        self._connection.sendall(f"FETCH {stream} {start} {most} {_subset(channels)} 1\n".encode())
        header = re.fullmatch(r"BINARY_DATA (\d+) (\d+) uint64\((\d+)\)", self._line())
        if not header:
            raise ValueError("no samples in the reply to FETCH")
        width, length, first = map(int, header.groups())
        if (length and width != channels) or 2 * width * length > limits.PAYLOAD_BYTES:
            raise ValueError("other samples than FETCH asked for")
        payload = self._replies.read(2 * width * length)
        if self._line() != "OK":
            raise ValueError("no OK after the samples")
        return first, np.frombuffer(payload, "<i2").reshape(length, channels)

    def _line(self) -> str:
        if not (line := self._replies.readline(limits.HEADER_BYTES)):
            raise ConnectionError("it closed the connection")
        if (reply := line.decode(errors="replace").strip()).startswith("ERROR"):
            raise _RefusedError(reply.removeprefix("ERROR").strip())
        return reply


@cache
def _subset(channels: int) -> str:
    return "".join(f"{channel}#" for channel in range(channels))


@contextmanager
def _connected(host: str, port: int) -> Iterator[_Commands]:
    with socket.create_connection((host, port), TIMEOUT_S) as connection, connection.makefile("rb") as replies:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield _Commands(connection, replies)


class _Outputs:
    """Pulses have a connection of their own, so that none waits for a fetch. SpikeGLX closes it when it is idle."""

    def __init__(self, host: str, port: int) -> None:
        self._address, self._stack = (host, port), ExitStack()
        self._server: _Commands | None = None

    def set_line(self, line: str, is_high: bool) -> None:
        command = f"NIDOSET {line} {0xFFFFFFFF * is_high}"
        try:
            self._ask(command)
        except ConnectionError:
            self._ask(command)

    def close(self) -> None:
        self._server = None
        self._stack.close()

    def _ask(self, command: str) -> None:
        try:
            self._server = self._server or self._stack.enter_context(_connected(*self._address))
            self._server.ask(command)
        except OSError:
            self.close()
            raise
        except _RefusedError as error:
            raise OSError(f"SpikeGLX says: {error} (it sets lines since January 2025)") from None


def chunks(request: Request) -> Chunks:
    host, port = host_and_port(request.settings.address, PORT)
    if not (name := re.fullmatch(r"(imec|obx|nidq)([0-9]{0,3})", (request.settings.stream or "imec0").casefold())):
        raise SpikebandError(f"--stream takes imec0, imec1 …, obx0 … or nidq, not {request.settings.stream!r}")
    try:
        with ExitStack() as stack:
            server = stack.enter_context(_connected(host, port))
            outputs = stack.enter_context(closing(_Outputs(host, port)))
            stack.enter_context(request.driving(Port(outputs.set_line)))
            yield from _run(server, name[1], int(name[2] or 0), request, (host, port))
    except SpikebandError:
        raise
    except _RefusedError as error:
        raise RigLostError(f"SpikeGLX says: {error}") from None
    except ValueError as error:
        raise RigLostError(f"{host}:{port} does not answer as SpikeGLX does ({error})") from None
    except OSError as error:
        raise RigLostError(f"{host}:{port}: {error.strerror or error}; is SpikeGLX's command server on?") from None


def _run(server: _Commands, kind: str, index: int, request: Request, address: tuple[str, int]) -> Chunks:
    if server.ask("ISRUNNING") != "1":
        raise RigLostError("SpikeGLX is not acquiring")
    if index >= (count := int(server.ask(f"GETSTREAMNP {STREAMS[kind][0]}"))):
        raise SpikebandError(f"SpikeGLX has {count} {kind} streams; choose with --stream, such as imec0, obx0 or nidq")
    stream = f"{STREAMS[kind][0]} {index}"
    columns = _columns(server, stream, STREAMS[kind][1])
    request.describe(*_facts(address, kind, index))
    # The neural columns come first, so this leaves the LF and sync columns on the rig.
    channels = max(request.needed(columns)) + 1
    most = max(1, round(LONGEST_FETCH_S * columns.rate_hz))

    def acquired() -> int:
        return int(server.ask(f"GETSTREAMSAMPLECOUNT {stream}"))

    start, empty = acquired(), 0
    while True:
        try:
            first, samples = server.fetch(stream, start, most, channels)
        except _RefusedError as error:
            if "too late" not in str(error).casefold():
                raise
            start = acquired()
            yield None
            continue
        if len(samples):
            start, empty = first + len(samples), 0
        elif (empty := empty + 1) % 20 == 0 and acquired() < start:
            raise RigLostError("SpikeGLX has started a new run")
        else:
            time.sleep(0.0005)
        yield Chunk(columns, first, samples)


def _facts(address: tuple[str, int], kind: str, index: int) -> tuple[Facts, Facts]:
    """A probe's channels keep their names when other electrodes are chosen, and when it is another probe."""

    def ask(command: str) -> str | None:
        # An old SpikeGLX refuses these, and too many refusals end a connection.
        with suppress(OSError, _RefusedError), _connected(*address) as server:
            return server.ask(command)
        return None

    identity: Facts = {}
    if kind != "nidq":
        identity["serial number"] = ask(f"GETSTREAMSN {STREAMS[kind][0]} {index}")
    if kind == "imec" and (geometry := ask(f"GETGEOMMAP {index}")):
        # A channel's `u` only says whether SpikeGLX itself uses it.
        places = re.sub(r"ch\d+_u=\S*", "", geometry).split()
        identity["map of electrodes"] = f"number {zlib.crc32(' '.join(places).encode()):08x}"
    return identity, {"version": ask("GETVERSION")}


def _columns(server: _Commands, stream: str, kinds: tuple[str, ...]) -> Columns:
    counts = [int(count) for count in server.ask(f"GETSTREAMACQCHANS {stream}").split()]
    if not 0 < sum(counts) <= limits.CHANNELS:
        raise ValueError(f"channel counts of {counts}")
    names = [f"{kind}{number}" for kind, count in zip(kinds, counts, strict=True) for number in range(count)]
    # Digital words have no voltage.
    volts = [
        "nan" if name[:2] in ("SY", "XD") else server.ask(f"GETSTREAMI16TOVOLTS {stream} {column}")
        for column, name in enumerate(names)
    ]
    rate_hz = float(server.ask(f"GETSTREAMSAMPLERATE {stream}"))
    try:
        rail = int(server.ask(f"GETSTREAMMAXINT {stream}")) - 1  # the counts run from -512 to 511
    except _RefusedError:  # an old SpikeGLX
        rail = None
    is_neural = np.arange(len(names)) < counts[0]
    return Columns(rate_hz, "int16", names, np.array(volts, float) * 1e6, is_neural=is_neural, rail=rail)

"""The Open Ephys ZMQ Interface plugin."""

import http.client
import json
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import pairwise

import zmq

from spikeband.errors import SpikebandError
from spikeband.protocol import access
from spikeband_clients.rigs.addresses import endpoint, host_and_port, next_message, subscribed
from spikeband_clients.rigs.open_ephys_blocks import DATA, Blocks, Piece, parse
from spikeband_clients.rigs.pulses import PULSE_S, Port, check_numbered, wiring
from spikeband_clients.rigs.rig import DIGITAL, Chunks, Request, StreamChoice
from spikeband_kernels import sockets

PORT = 5556
TTL = 3
HEARTBEAT_S = 2.0
_GARBLED = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)


def chunks(request: Request) -> Chunks:
    blocks, stream = Blocks(request), StreamChoice(request)
    check_numbered(request.settings)
    for _, line, length in wiring(request.settings):
        check_pulse(line, length or PULSE_S)

    def pieces_of(frames: list[bytes]) -> list[Piece]:
        try:
            pieces = parse(frames)
            if not pieces and DIGITAL in request.settings.inputs:
                _report_ttl(frames, stream.name, request)
        except _GARBLED:
            request.warn("skipping messages that are not the ZMQ Interface plugin's; is the address right?")
            return []
        return pieces if pieces and stream.admits(pieces[0].stream) else []

    with (
        subscribed(request.settings.address, PORT, backlog=50_000) as socket,
        _heart(socket.context, request.settings.address) as beat,
        request.driving(_port(request)),
    ):
        while True:
            frames = next_message(socket)
            if pieces := pieces_of(frames) if frames else []:
                beat()
            if frames is None:
                yield from blocks.after_silence()
            elif len(pieces) == 1 and len(frames) == 3 and (rest := blocks.rest_after(pieces[0])):
                frames += _frames(socket, 3 * rest)
                with suppress(*_GARBLED):
                    if chunk := blocks.at_once(pieces[0], frames):
                        yield chunk
                        continue
                starts = [at for at, frame in enumerate(frames) if frame in (DATA, b"EVENT\0")]
                pieces = [each for a, b in pairwise([*starts, len(frames)]) for each in pieces_of(frames[a:b])]
            for piece in pieces:
                yield from blocks.add(piece)
            yield None


def _frames(socket: zmq.Socket, count: int) -> list[bytes]:
    """So many, or those that come before a silence, and then up to the end of a message."""
    frames: list[bytes] = []
    with suppress(zmq.Again):
        if sockets.IS_AVAILABLE:
            frames = sockets.Socket(socket.underlying).frames(count)
        else:
            frames.extend(socket.recv() for _ in range(count))
        while socket.rcvmore:
            frames.append(socket.recv())
    return frames


@contextmanager
def _heart(context: zmq.Context, address: str | None) -> Iterator[Callable[[], None]]:
    """The GUI lists its clients by their heartbeats. None goes out until the data has shown that it is the plugin."""
    message = json.dumps({"application": "spikeband", "uuid": str(uuid.uuid4()), "type": "heartbeat"}).encode()
    due, is_connected = 0.0, False

    def beat() -> None:
        nonlocal due, is_connected
        if time.perf_counter() < due or (address or "").startswith("ipc://"):
            return
        if not is_connected:
            host, port = host_and_port(address, PORT)
            access.connect(socket, endpoint(host, port % 65_535 + 1))
        due, is_connected = time.perf_counter() + HEARTBEAT_S, True
        with suppress(zmq.Again):
            socket.send_multipart([b"", message], zmq.NOBLOCK)
        while socket.poll(0):
            socket.recv()

    # Unlike REQ, it does not stop at a reply that never comes.
    with context.socket(zmq.DEALER) as socket:
        socket.linger, socket.sndhwm = 0, 1
        yield beat


def check_pulse(line: str, length_s: float) -> None:
    if not (1 <= int(line) <= 8 and 10 <= round(1000 * length_s) <= 5000):
        raise SpikebandError(
            f"the acquisition board would ignore a pulse of {length_s:g} s on line {line}: "
            "it pulses lines 1 to 8, for 0.01 to 5 s"
        )


def _port(request: Request) -> Port:
    """The GUI's HTTP server records a message, and passes it to the acquisition board, which times a pulse itself."""

    def ask(method: str, path: str, body: str | None = None) -> tuple[int, bytes]:
        host = host_and_port(request.settings.address, PORT)[0]
        with closing(http.client.HTTPConnection(host, request.settings.http_port, timeout=1)) as connection:
            connection.request(method, path, body, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read()

    def put(text: str) -> None:
        if (status := ask("PUT", "/api/message", json.dumps({"text": text}))[0]) != 200:
            raise OSError(f"the GUI answered {status}")
        if b'"IDLE"' in ask("GET", "/api/status")[1]:
            raise OSError("the GUI is not acquiring, and so has dropped it")

    def pulse(line: str, length_s: float) -> None:
        check_pulse(line, length_s)
        put(f"ACQBOARD TRIGGER {line} {round(1000 * length_s)}")

    return Port(pulse=pulse, comment=put)


def _report_ttl(frames: list[bytes], stream: str | None, request: Request) -> None:
    header = json.loads(frames[1].rstrip(b"\0"))
    content = header.get("content", {})
    if (
        header["type"] == "event"
        and content.get("type") == TTL
        and str(content["stream"]).casefold() == (stream or "").casefold()
    ):
        request.on_input(int(content["sample_num"]), {"line": frames[2][0], "value": frames[2][1]})

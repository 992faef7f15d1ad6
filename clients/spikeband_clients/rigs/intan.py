"""Intan's RHX software, through its TCP command and waveform ports."""

import re
import socket
import time
from contextlib import ExitStack, suppress

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings.columns import Columns
from spikeband_clients.rigs.addresses import host_and_port
from spikeband_clients.rigs.rig import IDLE_S, Chunk, Chunks, Request, RigLostError

PORT, TIMEOUT_S = 5000, 2.0
MAGIC, FRAMES = (0x2EF07A08).to_bytes(4, "little"), 128
MICROVOLTS = 0.195
GARBLED_BLOCKS = 100  # so many in a row, and somebody has changed the outputs


def chunks(request: Request) -> Chunks:
    host, port = host_and_port(request.settings.address, PORT)
    data_address = host, request.settings.data_port or port + 1
    try:
        with ExitStack() as stack:
            commands = stack.enter_context(socket.create_connection((host, port), TIMEOUT_S))
            columns = _columns(commands, request)
            needed, mode = request.needed(columns), _get(commands, "runmode")
            is_stopped = (mode or "stop").casefold() == "stop"
            _set_up(commands, [columns.names[each] for each in needed], is_stopped)
            try:
                waveforms = stack.enter_context(socket.create_connection(data_address, TIMEOUT_S))
            except ConnectionRefusedError:
                commands.sendall(b"execute connecttcpwaveformdataoutput;")
                _rate_hz(commands)
                waveforms = stack.enter_context(socket.create_connection(data_address, TIMEOUT_S))
            if is_stopped:
                commands.sendall(b"set runmode run;")
            yield from _read(waveforms, columns, needed)
    except OSError as error:
        raise RigLostError(f"{host}:{port}: {error.strerror or error}; is RHX's Remote TCP Control open?") from None


def _get(commands: socket.socket, name: str) -> str | None:
    """None if RHX does not know it. A reply has no terminator, but comes in one piece."""
    commands.sendall(f"get {name};".encode())
    with suppress(TimeoutError):
        if not (reply := commands.recv(65_536).decode(errors="replace")):
            raise ConnectionError("it closed the connection")
        if found := re.search(rf"Return: {re.escape(name)} (\S+)", reply, re.IGNORECASE):
            return found[1]
    return None


def _rate_hz(commands: socket.socket) -> float:
    """Its answer also shows that the commands before it are done. An error of theirs may come first."""
    for _ in range(2):
        with suppress(ValueError):
            return float(_get(commands, "sampleratehertz") or "")
    raise RigLostError("that port does not answer as RHX does")


def _columns(commands: socket.socket, request: Request) -> Columns:
    """In the order in which RHX sends them: the amplifiers by port, and then any analog input that --hand names."""
    rate_hz, names, settings = _rate_hz(commands), list[str](), request.settings
    for port in "ABCDEFGH":
        if not (count := _get(commands, f"{port.lower()}.numberamplifierchannels") or "").isdecimal():
            break
        names += [f"{port}-{number:03d}" for number in range(min(int(count), 1000))]
    if not names:  # it does not say, so --channels must
        listed = (settings.channels or "").upper()
        names = sorted(set(re.findall(r"[A-H]-\d{3}", listed))) or [
            f"A-{number:03d}" for number in range(1 + max(map(int, re.findall(r"\d{1,3}", listed)), default=-1))
        ]
    if not names:
        raise SpikebandError("RHX reports no amplifier channels; is a headstage connected? --channels can name them")
    analog = sorted(
        {*re.findall(r"ANALOG-IN-\d+", " ".join(settings.hand).upper())}, key=lambda each: (len(each), each)
    )
    return Columns(rate_hz, "int16", names + analog, np.array([MICROVOLTS] * len(names) + [np.nan] * len(analog)))


def _set_up(commands: socket.socket, names: list[str], is_stopped: bool) -> None:
    """A run or a recording is never stopped, so RHX then keeps its 43 ms between writes."""
    lines = ["execute clearalldataoutputs", *(f"set {name.lower()}.tcpdataoutputenabled true" for name in names)]
    lines += ["set tcpnumberdatablocksperwrite 1"] * is_stopped
    for start in range(0, len(lines), 20):  # RHX takes what it has read for whole commands
        commands.sendall("".join(f"{line};" for line in lines[start : start + 20]).encode())
        _rate_hz(commands)


def _read(waveforms: socket.socket, columns: Columns, needed: list[int]) -> Chunks:
    """The number of words in a frame is not sent. A wrong one shows in the frames' counters."""
    frame = np.dtype([("counter", "<u4"), ("words", "<u2", (len(needed),))])
    size, unread, garbled, number = 4 + FRAMES * frame.itemsize, bytearray(), 0, 0
    waveforms.settimeout(IDLE_S)
    while True:
        with suppress(TimeoutError):
            if not (more := waveforms.recv(1 << 20)):
                raise ConnectionError("it closed the connection")
            unread += more
        arrived_ns = time.perf_counter_ns()
        while len(unread) >= size:
            frames = np.frombuffer(unread[4:size], frame)
            counters = frames["counter"]
            if not (unread.startswith(MAGIC) and (counters[1:] - counters[:-1] == 1).all()):
                del unread[: at if (at := unread.find(MAGIC, 1)) > 0 else len(unread) - 3]
                if (garbled := garbled + 1) > GARBLED_BLOCKS:
                    raise RigLostError("RHX sends other channels than the bridge asked for")
                continue
            del unread[:size]
            step = (int(counters[0]) - number) % 2**32  # the counter wraps after 40 hours
            first = number + step if step < 2**24 else int(counters[0])
            garbled, number = 0, first + FRAMES
            samples = words = (frames["words"] ^ np.uint16(0x8000)).view(np.int16)
            if len(needed) < len(columns.names):
                samples = np.zeros((FRAMES, len(columns.names)), np.int16)
                samples[:, needed] = words
            yield Chunk(columns, first, samples, arrived_ns)
        yield None

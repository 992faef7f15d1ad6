"""Intan's RHX software, through its TCP command and waveform ports."""

import re
import socket
import time
from contextlib import closing, suppress

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings.columns import Columns
from spikeband_clients.rigs.addresses import host_and_port
from spikeband_clients.rigs.rhx_commands import Commands
from spikeband_clients.rigs.rig import IDLE_S, Chunk, Chunks, Request, RigLostError

PORT, TIMEOUT_S = 5000, 2.0
MAGIC, FRAMES = (0x2EF07A08).to_bytes(4, "little"), 128
MICROVOLTS = 0.195
GARBLED_BLOCKS = 100  # so many in a row, and somebody has changed the outputs
SILENCE_S = 1.0
# What RHX is asked about itself, by its own names.
IDENTITY = {"controller": "type", "demonstration mode": "synthetic"}
SETUP = {
    "version": "version",
    "lower bandwidth": "actuallowerbandwidthhertz",
    "upper bandwidth": "actualupperbandwidthhertz",
    "DSP high-pass": "dspenabled",
    "DSP cutoff": "actualdspcutofffreqhertz",
    "notch filter": "notchfilterfreqhertz",
}


def chunks(request: Request) -> Chunks:
    host, port = host_and_port(request.settings.address, PORT)
    try:
        with (
            socket.create_connection((host, port), TIMEOUT_S) as connection,
            closing(_Rhx(Commands(connection), request, host, port)) as rhx,
        ):
            while True:
                try:
                    yield from rhx.chunks()
                except RigLostError as error:
                    yield error
                    time.sleep(IDLE_S)
    except OSError as error:
        raise RigLostError(
            f"{host}:{port}: {error.strerror or error}. In RHX's Remote TCP Control, click Connect under Commands; "
            "it takes one client for each click"
        ) from None


class _Rhx:
    """Both connections last for as long as RHX keeps them."""

    def __init__(self, commands: Commands, request: Request, host: str, port: int) -> None:
        self._commands, self._request, self._host, self._port = commands, request, host, port
        self._waveforms: socket.socket | None = None
        self._was_started = False

    def chunks(self) -> Chunks:
        """Sets RHX up and reads it, until that has to be done again."""
        columns = self._columns()
        needed, is_stopped = sorted(set(self._request.needed(columns))), self._commands.is_stopped
        self._choose([columns.names[each] for each in needed], is_stopped)
        self._waveforms = self._waveforms or self._connected()
        if is_stopped and not self._was_started:  # a run that the operator has ended stays ended
            self._commands.start()
        self._was_started, heard = True, time.perf_counter()
        with closing(_read(self._waveforms, columns, needed)) as chunks:
            for chunk in chunks:
                yield chunk
                if chunk:
                    heard = time.perf_counter()
                elif time.perf_counter() - heard > SILENCE_S:
                    if self._columns().names != columns.names:
                        return
                    yield RigLostError(
                        "RHX is stopped; click Run" if self._commands.is_stopped else "RHX sends no samples"
                    )
                    heard = time.perf_counter()
        self.close()
        raise RigLostError("RHX has closed its waveform port")

    def close(self) -> None:
        if self._waveforms:
            self._waveforms.close()
        self._waveforms = None

    def _columns(self) -> Columns:
        """In the order in which RHX sends them: the amplifiers by port, and then the analog inputs that are named."""
        get, settings, names = self._commands.get, self._request.settings, list[str]()
        self._request.describe(*({key: get(name) for key, name in each.items()} for each in (IDENTITY, SETUP)))
        counts = {port: get(f"{port.lower()}.numberamplifierchannels") or "" for port in "ABCDEFGH"}
        for port, count in counts.items():
            names += [f"{port}-{number:03d}" for number in range(min(int(count), 1000) if count.isdecimal() else 0)]
        if not any(counts.values()):  # it does not say, so --channels must
            listed = (settings.channels or "").upper()
            names = sorted(set(re.findall(r"[A-H]-\d{3}", listed))) or [
                f"A-{number:03d}" for number in range(1 + max(map(int, re.findall(r"\d{1,3}", listed)), default=-1))
            ]
        if not names:
            raise RigLostError("RHX reports no amplifier channels; connect a headstage, and rescan the ports")
        named = " ".join([*settings.hand, settings.blank_input or ""]).upper()
        analog = sorted({*re.findall(r"ANALOG-IN-\d+", named)}, key=lambda each: (len(each), each))
        microvolts = np.array([MICROVOLTS] * len(names) + [np.nan] * len(analog))
        return Columns(self._commands.rate_hz, "int16", names + analog, microvolts)

    def _choose(self, names: list[str], is_stopped: bool) -> None:
        """A run or a recording is never stopped, so RHX then keeps its 43 ms between writes."""
        run = self._commands.run
        lines = ["execute clearalldataoutputs", *(f"set {name.lower()}.tcpdataoutputenabled true" for name in names)]
        for start in range(0, len(lines), 20):  # RHX takes what it has read for whole commands
            for line in lines[start : start + 20] if run(*lines[start : start + 20]) else ():
                if error := run(line):
                    hint = ". Its analog inputs are ANALOG-IN-1 and up, or on a USB board ANALOG-IN-00 and up"
                    raise SpikebandError(f"RHX refuses {line!r}: {error}" + hint * ("analog" in line))
        if is_stopped and (error := run("set tcpnumberdatablocksperwrite 1")):
            self._request.warn(f"RHX keeps 43 ms between its writes: {error}")

    def _connected(self) -> socket.socket:
        stated = self._commands.get("tcpwaveformdataoutputport") or ""
        port = self._request.settings.data_port or (int(stated) if stated.isdecimal() else self._port + 1)
        with suppress(OSError):
            return socket.create_connection((self._host, port), TIMEOUT_S)
        self._commands.run("execute connecttcpwaveformdataoutput")
        try:
            return socket.create_connection((self._host, port), TIMEOUT_S)
        except OSError as error:
            host = self._commands.get("tcpwaveformdataoutputhost")
            raise RigLostError(
                f"RHX's waveform port, {self._host}:{port}: {error.strerror or error}. RHX has set its host to {host}"
            ) from None


def _read(waveforms: socket.socket, columns: Columns, needed: list[int]) -> Chunks:
    """The number of words in a frame is not sent. A wrong one shows in the frames' counters.

    It ends with the connection.
    """
    frame = np.dtype([("counter", "<u4"), ("words", "<u2", (len(needed),))])
    size, unread, garbled, number = 4 + FRAMES * frame.itemsize, bytearray(), 0, 0
    waveforms.settimeout(IDLE_S)
    while True:
        try:
            if not (more := waveforms.recv(1 << 20)):
                return
            unread += more
        except TimeoutError:
            pass
        except OSError:
            return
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

"""Stand-ins for acquisition systems, on loopback only. Each plays blocks of (first sample, int16 counts)."""

import ctypes
import enum
import json
import re
import signal
import socket as sockets
import socketserver
import subprocess
import threading
import time
from collections import deque
from contextlib import contextmanager, suppress

import flatbuffers
import numpy as np
import redis
import zmq

from rig import TIMEOUT_S, until

MICROVOLTS = 0.25  # a count
STANDBY, RUNNING = 30, 50
RHX_NAMES = {each.lower(): each for each in ("SampleRateHertz", "NumberAmplifierChannels", "RunMode")}


class Publisher(zmq.Socket):
    heart = None


@contextmanager
def publisher(address="tcp://127.0.0.1:*"):
    """XPUB sends as PUB does, and also tells when someone has subscribed."""
    with (
        zmq.Context() as context,
        context.socket(zmq.XPUB, socket_class=Publisher) as socket,
        context.socket(zmq.REP) as heart,
    ):
        socket.linger, socket.sndhwm, socket.rcvtimeo, socket.heart = 1000, 0, TIMEOUT_S * 1000, heart
        heart.linger, heart.rcvtimeo = 0, TIMEOUT_S * 1000
        while True:
            socket.bind(address)
            try:  # Open Ephys takes heartbeats on the next port
                heart.bind(f"tcp://127.0.0.1:{int(socket.last_endpoint.rpartition(b':')[2]) + 1}")
                break
            except zmq.ZMQError:
                assert address.endswith("*")
                socket.unbind(socket.last_endpoint)
        yield socket


def open_ephys_messages(first, counts, rate_hz, version="1.0.0", channels=None, names=None):
    """One block's messages: an event, a spike and the data."""
    rows, length = (counts.T * MICROVOLTS).astype("<f4"), len(counts)
    event = {"message_num": 1, "type": "event", "content": {"stream": "probe", "type": 3, "sample_num": first}}
    messages = [(b"EVENT\0", event, bytes(10)), (b"EVENT\0", {"message_num": 2, "type": "spike", "spike": {}})]
    if version == "legacy":
        padded = np.pad(rows, ((0, 0), (0, 24)), constant_values=9e9)
        content = {"n_channels": len(rows), "n_samples": length + 24, "n_real_samples": length, "timestamp": first}
        header = {"message_no": 3, "type": "data", "content": content | {"sample_rate": rate_hz}}
        messages.append((b"DATA\0", header | {"data_size": padded.nbytes}, padded.tobytes()))
    for index, channel in enumerate([] if version == "legacy" else channels or range(len(rows))):
        content = {"stream": "probe", "channel_num": channel, "num_samples": length, "sample_num": first}
        content["sample_rate"] = float(rate_hz)
        content |= {"channel_name": names[index] if names else f"CH{channel + 1}"} if version >= "0.3.3" else {}
        header = {"message_num": 3 + index, "type": "data", "content": content, "data_size": 4 * length}
        header |= {"timestamp": 1_700_000_000_000} if version >= "0.3.2" else {}
        messages.append((b"DATA\0", header, rows[index].tobytes()))
    return [[topic, json.dumps(header).encode(), *rest] for topic, header, *rest in messages]


def falcon_message(first, counts, rate_hz, version="0.2.1", name="probe"):
    builder = flatbuffers.Builder()
    samples = builder.CreateNumpyVector((counts.T * MICROVOLTS).astype("<f4").ravel())
    codes, stream = builder.CreateNumpyVector(np.zeros(len(counts), "<u2")), builder.CreateString(name)
    offset, u32, u64 = builder.PrependUOffsetTRelativeSlot, builder.PrependUint32Slot, builder.PrependUint64Slot
    shape = [(u32, counts.shape[1]), (u32, len(counts)), (u64, first)]
    if version != "0.1.0":
        shape = [(offset, codes), (offset, stream), *shape, (builder.PrependFloat64Slot, 12.5)]
    fields = [(offset, samples), *shape, (u64, 7), (u32, rate_hz)]
    builder.StartObject(len(fields))
    for slot, (prepend, value) in enumerate(fields):
        prepend(slot, value, 0)
    builder.Finish(builder.EndObject())
    return bytes(builder.Output())


class _SpikeGlxClient(socketserver.StreamRequestHandler):
    def handle(self):
        """SpikeGLX hangs up on a client that is idle, or that it has refused five times in a row."""
        self.connection.settimeout(self.server.idle_s)
        refusals = 0
        with suppress(ConnectionError, TimeoutError):
            for line in self.rfile:
                self.wfile.write(reply := self.server.answer(*line.decode().split()))
                if (refusals := (refusals + 1) * reply.startswith(b"ERROR")) == 5:
                    return


class SpikeGlx(socketserver.ThreadingTCPServer):
    """One probe, with an LF column for each AP column, and sync. A block is acquired when the last was fetched."""

    daemon_threads, max_int, volts, serial, bank = True, 8192, MICROVOLTS * 1e-6, "1842 0", 0
    is_running = has_outputs = True

    def __init__(self, blocks, rate_hz, stops=True, idle_s=10):
        super().__init__(("127.0.0.1", 0), _SpikeGlxClient)
        self.blocks, self.rate_hz, self.channels = deque(blocks), rate_hz, blocks[0][1].shape[1]
        self.address, self.stops, self.end = f"127.0.0.1:{self.server_address[1]}", stops, 0
        self.idle_s, self.lines = idle_s, []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    def answer(self, command, *arguments):
        count = self.blocks[0][0] if self.blocks else self.end
        if command == "FETCH":
            return self.fetch(count, int(arguments[2]), int(arguments[3]), arguments[4])
        if command == "NIDOSET" and self.has_outputs:
            self.lines.append(arguments)
            return b"OK\n"
        replies = {"ISRUNNING": int(self.is_running), "GETSTREAMNP": int(arguments[:1] == ("2",))}
        replies |= {"GETSTREAMACQCHANS": f"{self.channels} {self.channels} 1", "GETSTREAMSAMPLECOUNT": count}
        replies |= {"GETSTREAMMAXINT": self.max_int, "GETSTREAMI16TOVOLTS": self.volts, "GETSTREAMSN": self.serial}
        replies |= {"GETSTREAMSAMPLERATE": self.rate_hz, "GETVERSION": "SpikeGLX v20250325, api 3.70.2"}
        replies["GETGEOMMAP"] = f"head_numShanks=1\nch0_s=0\nch0_x=27\nch0_z={3840 * self.bank}\nch0_u=1"
        if command not in replies:
            return f"ERROR CmdWorker: Unknown command [{command}].\n".encode()
        return f"{replies[command]}\nOK\n".encode()

    def fetch(self, count, start, most, subset):
        if start < count:
            return b"ERROR FETCH: Too late.\n"
        if start > count and self.stops:
            return b"ERROR FETCH: Not running.\n"
        columns, rows = [int(each) for each in subset.split("#")[:-1]], np.zeros((0, self.channels), "<i2")
        if start == count and self.blocks:
            rows = self.blocks.popleft()[1]
            assert len(rows) <= most
            self.end = start + len(rows)
        else:
            time.sleep(0.003)
        rows = np.column_stack([rows, -rows, np.ones(len(rows), "<i2")])[:, columns]
        return f"BINARY_DATA {len(columns)} {len(rows)} uint64({start})\n".encode() + rows.tobytes() + b"OK\n"


class RunningSpikeGlx(SpikeGlx):
    """It repeats these counts at 30 kSps by the clock, and has an NI card with one analog input."""

    def __init__(self, counts, idle_s=10):
        self._counts, self._began = counts, time.perf_counter()
        super().__init__([(0, counts)], 30_000, idle_s=idle_s)

    def answer(self, command, *arguments):
        count, is_card = int((time.perf_counter() - self._began) * self.rate_hz), arguments[:1] == ("0",)
        own = {"GETSTREAMSAMPLECOUNT": count} | ({"GETSTREAMNP": 1, "GETSTREAMACQCHANS": "0 0 1 1"} if is_card else {})
        if command != "FETCH":
            return f"{own[command]}\nOK\n".encode() if command in own else super().answer(command, *arguments)
        if not self.is_running:
            return b"ERROR FETCH: Not running.\n"
        time.sleep(0.005)
        start, width = int(arguments[2]), arguments[4].count("#")
        rows = self._counts.take(np.arange(start, min(count, start + int(arguments[3]))), 0, mode="wrap")[:, :width]
        rows = np.full_like(rows, 10_000) if is_card else rows
        return f"BINARY_DATA {width} {len(rows)} uint64({start})\n".encode() + rows.tobytes() + b"OK\n"


class Cerebus:
    """Stands in for the module pycbsdk. The last channel is an analog input."""

    DeviceType = enum.IntEnum("DeviceType", "LEGACY_NSP NSP HUB1 HUB2 HUB3 NPLAY", start=0)
    SampleRate = enum.IntEnum("SampleRate", "SR_500 SR_1kHz SR_2kHz SR_10kHz SR_30kHz SR_RAW")

    def __init__(self, electrodes, failures=()):
        self.electrodes, self.failures = electrodes, list(failures)
        self.devices, self.callbacks = [], {}
        self.ids, self.filter, self.runlevel, self.resets = list(range(1, electrodes + 2)), 0, RUNNING, 0

    def get_group_channels(self, group):
        return self.ids

    def get_channel_label(self, id):
        return "flex" if id == self.electrodes + 1 else None

    def get_channel_conversion(self, id):
        return {"scale": MICROVOLTS, "offset": 0.0, "unit": "mV" if id == self.electrodes + 1 else "uV"}

    def get_channel_smpfilter(self, id):
        return self.filter

    def get_filter_info(self, id):
        return dict(zip(("hpfreq", "lpfreq"), {2: (250_000, 0), 6: (0, 250_000)}[id], strict=True))

    def on_group_batch(self, group):
        return lambda callback: self.callbacks.update({group.name: callback})

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.callbacks.clear()

    def Session(self, device_type):
        """As the real one, it resets a device that is not running, and takes over Ctrl-C behind Python's back."""
        self.devices.append(device_type.name)
        if self.failures:
            raise self.failures.pop(0)
        self.resets, self.runlevel = self.resets + (self.runlevel != RUNNING), RUNNING
        if threading.current_thread() is threading.main_thread():
            ctypes.CDLL(None).signal(signal.SIGINT, ctypes.c_void_p(signal.SIG_IGN))
        return self

    def play(self, stamps, counts, flex=0, group="SR_30kHz"):
        callback = until(lambda: self.callbacks.get(group), "the bridge to subscribe")
        padding = np.full((len(counts), (self.electrodes + 1) % 2), 999)
        rows = np.column_stack([counts, np.broadcast_to(flex, len(counts)), padding]).astype(np.int16)
        for start in range(0, len(rows), 32):
            callback(rows[start : start + 32].copy(), stamps[start : start + 32].astype(np.uint64))


class Rhx:
    """A port stops listening at its first client. The commands' opens again only if somebody `is_attended` to click.

    A reply has RHX's own name for the parameter, and an error no prefix. Words go out in the order of the channels.
    """

    def __init__(self, ports=(0, 0), running=False, is_attended=False):
        self._listeners = [sockets.create_server(("127.0.0.1", port)) for port in ports]
        self.ports = [each.getsockname()[1] for each in self._listeners]
        self.values = {"sampleratehertz": 30_000, "runmode": "Record" if running else "Stop", "version": "3.4.0"}
        self.values |= {f"{port}.numberamplifierchannels": 8 * (port in "ab") for port in "abcd"}
        self.values |= {"tcpwaveformdataoutputport": self.ports[1], "tcpwaveformdataoutputhost": "127.0.0.1"}
        self.values |= {"tcpnumberdatablocksperwrite": "10", "type": "ControllerRecordUSB3"}
        self.enabled, self.commands, self.clients, self.waveforms = {"b-007"}, [], [], None
        self._is_attended, self._is_open = is_attended, True
        for work in (self._serve, self._await_waveforms):
            threading.Thread(target=work, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._is_open = False
        for each in self._listeners + self.clients:
            with suppress(OSError):
                each.shutdown(sockets.SHUT_RDWR)
            each.close()

    def _first_client(self, which):
        with self._listeners[which] as listener:
            self.clients.append(listener.accept()[0])
        return self.clients[-1]

    def _serve(self):
        while self._is_open:
            with suppress(OSError):
                client = self._first_client(0)
                client.setsockopt(sockets.IPPROTO_TCP, sockets.TCP_NODELAY, 1)
                while text := client.recv(4096).decode().lower():
                    for command in filter(None, text.split(";")):
                        self.commands.append(command)
                        reply = self._answer(*command.split()).encode()
                        client.sendall(reply[:-2])  # TCP may cut it anywhere
                        client.sendall(reply[-2:])
            if not (self._is_attended and self._is_open):
                return
            self._listeners[0] = sockets.create_server(("127.0.0.1", self.ports[0]))

    def _await_waveforms(self):
        with suppress(OSError):
            self.waveforms = self._first_client(1)

    def _answer(self, verb, name, value=None):
        owner, _, item = name.rpartition(".")
        if verb == "get" and name in self.values:
            return f"Return: {RHX_NAMES.get(item, item.title())} {self.values[name]}"
        if name == "clearalldataoutputs":
            self.enabled = set()
        elif name == "connecttcpwaveformdataoutput":
            self._listeners[1] = sockets.create_server(("127.0.0.1", self.ports[1]))
            threading.Thread(target=self._await_waveforms, daemon=True).start()
        elif item == "tcpdataoutputenabled" and self._has_channel(owner):
            self.enabled.add(owner)
        elif verb == "set" and name in self.values:
            if self.values["runmode"] != "Stop":
                return "Board must be stopped in order to start running"
            self.values[name] = value.title()
        else:
            return "Unrecognized action" if verb == "execute" else "Unrecognized parameter"
        return ""

    def _has_channel(self, name):
        if amplifier := re.fullmatch(r"([a-d])-(\d{3})", name):
            return int(amplifier[2]) < self.values[f"{amplifier[1]}.numberamplifierchannels"]
        return bool(re.fullmatch("analog-in-[1-8]", name))

    def accept(self):
        """The waveform port's client, once RHX runs."""
        return until(lambda: self.values["runmode"] != "Stop" and self.waveforms)

    def play(self, first, counts):
        if self.waveforms and self.values["runmode"] != "Stop":
            with suppress(OSError):
                self.waveforms.sendall(self.blocks(first, counts))

    def blocks(self, first, counts):
        columns = [8 * (name[0] == "b") + int(name[2:]) for name in sorted(self.enabled)]
        frames = np.zeros(len(counts), [("counter", "<u4"), ("words", "<u2", (len(columns),))])
        frames["counter"], frames["words"] = (
            (first + np.arange(len(counts))) % 2**32,
            counts[:, columns].astype(int) + 32768,
        )
        return b"".join(b"\x08\x7a\xf0\x2e" + each.tobytes() for each in frames.reshape(-1, 128))


@contextmanager
def brand(path, channels=16, port=0):
    """A real Redis server on a Unix socket, with a graph as BRAND's supervisor publishes it."""
    command = ["redis-server", "--port", str(port), "--bind", "127.0.0.1", "--unixsocket", path, "--save", ""]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            until(path.exists)
            with redis.Redis(unix_socket_path=str(path)) as server:
                brand_graph(server, channels)
                yield server
        finally:
            process.terminate()


def brand_graph(server, channels=16, log="INFO"):
    """The supervisor publishes it anew at any node's change of a parameter. re_reference states no rate."""
    shapes = {"chan_per_stream": [4, channels], "samp_per_stream": [1, 30], "samp_freq": [1000, 30_000]}
    names = {"input_stream_name": "nsp_neural", "output_stream_name": "reref_neural", "output_dtype": "float32"}
    parameters = {
        "other": {"log": log},
        "re_ref": names | {"chan_per_stream": channels, "samp_per_stream": 30, "start_channel": 0},
        "nsp_in": {"stream_names": ["nsp_aux", "nsp_neural"], **shapes},
    }
    nodes = {name: {"parameters": each} for name, each in parameters.items()}
    server.xadd("supergraph_stream", {"data": json.dumps({"nodes": nodes | {"bare": {}}})})


def brand_entries(server, stamps, counts, stream="nsp_neural"):
    for start in range(0, len(counts), 30):
        rows = slice(start, start + 30)
        server.xadd(stream, {"samples": counts[rows].T.tobytes(), "timestamps": stamps[rows].tobytes()})

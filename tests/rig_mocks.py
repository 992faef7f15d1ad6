"""Stand-ins for acquisition systems, on loopback only. Each plays blocks of (first sample, int16 counts)."""

import ctypes
import enum
import json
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
        with suppress(ConnectionError):
            for line in self.rfile:
                self.wfile.write(self.server.answer(*line.decode().split()))


class SpikeGlx(socketserver.ThreadingTCPServer):
    """One probe, with an LF column for each AP column, and sync. A block is acquired when the last was fetched."""

    daemon_threads, max_int = True, 8192

    def __init__(self, blocks, rate_hz, stops=True):
        super().__init__(("127.0.0.1", 0), _SpikeGlxClient)
        self.blocks, self.rate_hz, self.channels = deque(blocks), rate_hz, blocks[0][1].shape[1]
        self.address, self.stops, self.end = f"127.0.0.1:{self.server_address[1]}", stops, 0
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    def answer(self, command, *arguments):
        count = self.blocks[0][0] if self.blocks else self.end
        if command == "FETCH":
            return self.fetch(count, int(arguments[2]), int(arguments[3]), arguments[4])
        replies = {"ISRUNNING": 1, "GETSTREAMNP": int(arguments[:1] == ("2",)), "GETSTREAMSAMPLERATE": self.rate_hz}
        replies |= {"GETSTREAMACQCHANS": f"{self.channels} {self.channels} 1", "GETSTREAMSAMPLECOUNT": count}
        replies["GETSTREAMMAXINT"] = self.max_int
        replies["GETSTREAMI16TOVOLTS"] = MICROVOLTS * 1e-6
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
    """Each port takes one client. Words go out in the order of the channels, whatever order they were enabled in."""

    def __init__(self, ports=(0, 0), running=False):
        self.listeners = [sockets.create_server(("127.0.0.1", port)) for port in ports]
        self.ports = [each.getsockname()[1] for each in self.listeners]
        self.values = {"sampleratehertz": 30_000, "runmode": "record" if running else "stop"}
        self.values |= {"a.numberamplifierchannels": 8, "b.numberamplifierchannels": 8}
        self.enabled, self.commands, self.clients = {"b-007"}, [], []
        threading.Thread(target=self._serve, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for each in self.listeners + self.clients:
            with suppress(OSError):
                each.shutdown(sockets.SHUT_RDWR)
            each.close()

    def _serve(self):
        with suppress(OSError):
            while True:
                self.clients.append(client := self.listeners[0].accept()[0])
                while text := client.recv(1024).decode().lower():
                    for command in filter(None, text.split(";")):
                        self.commands.append(command)
                        client.sendall(self._answer(*command.split()).encode())

    def _answer(self, verb, name, value=None):
        if verb == "get":
            return (
                f"Return: {name.title()} {self.values[name]}"
                if name in self.values
                else "Error: Unrecognized parameter"
            )
        if name == "clearalldataoutputs":
            self.enabled = set()
        elif name.endswith(".tcpdataoutputenabled"):
            self.enabled.add(name.partition(".")[0])
        else:
            self.values[name] = value
        return ""

    def accept(self):
        self.listeners[1].settimeout(TIMEOUT_S)
        self.clients.append(waveforms := self.listeners[1].accept()[0])
        until(lambda: self.values["runmode"] != "stop")
        return waveforms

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
            shapes = {"chan_per_stream": [4, channels], "samp_per_stream": [1, 30], "samp_freq": [1000, 30_000]}
            adapter = {"parameters": {"stream_names": ["nsp_aux", "nsp_neural"], **shapes}}
            with redis.Redis(unix_socket_path=str(path)) as server:
                server.xadd(
                    "supergraph_stream", {"data": json.dumps({"nodes": {"other": {}, "cerebusAdapter": adapter}})}
                )
                yield server
        finally:
            process.terminate()


def brand_entries(server, stamps, counts):
    for start in range(0, len(counts), 30):
        rows = slice(start, start + 30)
        server.xadd("nsp_neural", {"samples": counts[rows].T.tobytes(), "timestamps": stamps[rows].tobytes()})

"""Stand-ins for acquisition systems, on loopback only. Each plays blocks of (first sample, int16 counts)."""

import enum
import json
import socketserver
import threading
import time
from collections import deque
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import flatbuffers
import numpy as np
import zmq

from rig import TIMEOUT_S, until

MICROVOLTS = 0.25  # a count


@contextmanager
def publisher(address="tcp://127.0.0.1:*"):
    """XPUB sends as PUB does, and also tells when someone has subscribed."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger, socket.sndhwm, socket.rcvtimeo = 1000, 0, TIMEOUT_S * 1000
        socket.bind(address)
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


def falcon_message(first, counts, rate_hz, version="0.2.1"):
    builder = flatbuffers.Builder()
    samples = builder.CreateNumpyVector((counts.T * MICROVOLTS).astype("<f4").ravel())
    codes, stream = builder.CreateNumpyVector(np.zeros(len(counts), "<u2")), builder.CreateString("probe")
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

    daemon_threads = True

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

    @contextmanager
    def _open(self):
        last = self.electrodes + 1
        yield SimpleNamespace(
            get_group_channels=lambda group: list(range(1, last + 1)),
            get_channel_label=lambda id: "flex" if id == last else None,
            get_channel_conversion=lambda id: {
                "scale": MICROVOLTS,
                "offset": 0.0,
                "unit": "mV" if id == last else "uV",
            },
            on_group_batch=lambda group: lambda callback: self.callbacks.update({group.name: callback}),
        )
        self.callbacks.clear()

    def Session(self, device_type):
        self.devices.append(device_type.name)
        if self.failures:
            raise self.failures.pop(0)
        return self._open()

    def play(self, stamps, counts, flex=0, group="SR_30kHz"):
        callback = until(lambda: self.callbacks.get(group), "the bridge to subscribe")
        padding = np.full((len(counts), (self.electrodes + 1) % 2), 999)
        rows = np.column_stack([counts, np.broadcast_to(flex, len(counts)), padding]).astype(np.int16)
        for start in range(0, len(rows), 32):
            callback(rows[start : start + 32].copy(), stamps[start : start + 32].astype(np.uint64))

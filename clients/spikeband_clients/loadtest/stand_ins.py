"""The small processes of a load test: the bare relay, further subscribers, and spinners."""

import itertools
import json
import os
import sys

import msgpack
import zmq

from spikeband.features.bin_clock import BinClock
from spikeband.service.system.children import exit_with_stdin
from spikeband_kernels import sockets
from spikeband_kernels.relay import relay_until


def relay(shape: str) -> None:
    """The transport's floor: the server's sockets and messages, in a compiled loop that computes nothing."""
    given = json.loads(shape)
    context, clock = zmq.Context(), BinClock(given["bin_s"], given["rate_hz"], given["delay"])
    ingest, updates = context.socket(zmq.PULL), context.socket(zmq.PUB)
    for socket in (ingest, updates):
        socket.bind("tcp://127.0.0.1:*")
    endpoints = [socket.getsockopt_string(zmq.LAST_ENDPOINT) for socket in (ingest, updates)]
    print(json.dumps({"ingest": endpoints[0], "updates": endpoints[1], "pid": os.getpid()}), flush=True)
    features, status, row_bytes = bytes(4 * given["features"]), msgpack.packb(given["status"]), 2 * given["channels"]
    compiled = sockets.Socket(ingest.underlying), sockets.Socket(updates.underlying)
    moved, after, sent_ns = {"position": [0.5, 0.5], "velocity": [0.0, 0.0], "source": "relay", "sent_ns": 0}, 0, 0
    for bin in itertools.count():
        fields = {"v": 1, "seq": bin, "epoch": 0, "bin": bin, "t": (bin + 1) * given["bin_s"], "quality": "ok"}
        end, position = clock.start(bin + 1), msgpack.packb(fields | moved)[:-1]
        if after < end and sockets.IS_AVAILABLE:
            after, sent_ns = relay_until(*compiled, end, row_bytes, position, given["streams"])
        else:
            while after < end:
                for _ in range(given["streams"]):
                    header, payload = msgpack.unpackb(ingest.recv()), ingest.recv(copy=False)
                after, sent_ns = header["first_sample"] + len(payload) // row_bytes, header["sent_ns"]
            updates.send_multipart([b"position", position + msgpack.packb(sent_ns)])
        updates.send_multipart([b"features", msgpack.packb(fields | {"sent_ns": sent_ns}), features])
        if bin % 20 == 0:
            updates.send_multipart([b"status", status])


def subscribers(count: str, keys: str, *endpoints: str) -> None:
    """Each reads every topic."""
    from spikeband.protocol import access
    from spikeband.settings import KeySettings

    context, poller = zmq.Context(), zmq.Poller()
    for endpoint, its_keys in zip(endpoints, (KeySettings.model_validate_json(keys), None), strict=True):
        for _ in range(int(count)):
            socket = context.socket(zmq.SUB)
            socket.subscribe(b"")
            access.connect(socket, endpoint, its_keys)
            poller.register(socket, zmq.POLLIN)
    print("ready", flush=True)
    while True:
        for socket, _ in poller.poll():
            socket.recv_multipart(copy=False)


def spinner(cpu: str) -> None:
    """Keeps one core from sleeping, and gives it up at once to anything else."""
    os.sched_setaffinity(0, {int(cpu)})
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    print("ready", flush=True)
    while True:
        pass


if __name__ == "__main__":
    exit_with_stdin()
    globals()[sys.argv[1]](*sys.argv[2:])

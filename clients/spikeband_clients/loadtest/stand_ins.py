"""The small processes of a load test: the bare relay, further subscribers, and spinners."""

import json
import os
import sys

import msgpack
import zmq

from spikeband.features.bin_clock import BinClock
from spikeband.service.children import exit_with_stdin


def relay(bin_s: str, rate_hz: str) -> None:
    """The transport's floor: the server's sockets and messages, in a blocking loop that computes nothing."""
    context, clock = zmq.Context(), BinClock(float(bin_s), float(rate_hz))
    ingest, updates = context.socket(zmq.PULL), context.socket(zmq.PUB)
    for socket in (ingest, updates):
        socket.bind("tcp://127.0.0.1:*")
    endpoints = [socket.getsockopt_string(zmq.LAST_ENDPOINT) for socket in (ingest, updates)]
    print(json.dumps({"ingest": endpoints[0], "updates": endpoints[1], "pid": os.getpid()}), flush=True)
    bin, end, features = 0, clock.start(1), b""
    while True:
        header, payload = msgpack.unpackb(ingest.recv()), ingest.recv(copy=False)
        after = header["first_sample"] + len(payload) // (2 * header["channels"])
        while after >= end:
            fields = {
                "v": 1,
                "seq": bin,
                "epoch": 0,
                "bin": bin,
                "t": 0.0,
                "quality": "ok",
                "sent_ns": header["sent_ns"],
            }
            updates.send(b"position", zmq.SNDMORE)
            updates.send(msgpack.packb(fields | {"position": [0.5, 0.5], "velocity": [0.0, 0.0], "source": "relay"}))
            features = features or bytes(4 * header["channels"])
            updates.send_multipart([b"features", msgpack.packb(fields), features])
            bin += 1
            end = clock.start(bin + 1)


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

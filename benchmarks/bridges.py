"""Each bridge's CPU and added latency, against a stand-in that keeps real time, beside the server's CPU."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from spikeband_clients import Feed, Source
from spikeband_clients.api.processes import child, local_server
from spikeband_clients.display.progress import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
mocks: Any = __import__("rig_mocks")

CHANNELS, RATE_HZ, SECONDS, WARM_S = 384, 30_000, 8, 4
COUNTS = np.random.default_rng(0).normal(0, 80, (300, CHANNELS)).astype(np.int16)
# The bridge's arguments, the length of a block, and a function from a first sample to that block's sending.
StandIn = tuple[list[object], int, Callable[[int], Callable[[], object]]]


@contextmanager
def open_ephys() -> Iterator[StandIn]:
    with mocks.publisher() as socket:
        usual, send = mocks.open_ephys_messages(7_777_777, COUNTS, RATE_HZ)[2:], super(mocks.zmq.Socket, socket).send

        def block(first: int) -> Callable[[], object]:
            messages = [(topic, header.replace(b"7777777", b"%d" % first), rows) for topic, header, rows in usual]
            return lambda: [(send(topic, 2), send(header, 2), send(rows)) for topic, header, rows in messages]

        yield ["open-ephys", "--address", socket.last_endpoint.decode()], 300, block


@contextmanager
def falcon() -> Iterator[StandIn]:
    with mocks.publisher() as socket:

        def block(first: int) -> Callable[[], object]:
            message = mocks.falcon_message(first, COUNTS, RATE_HZ)
            return lambda: socket.send(message)

        yield ["falcon", "--address", socket.last_endpoint.decode()], 300, block


@contextmanager
def spikeglx() -> Iterator[StandIn]:
    with mocks.SpikeGlx([(0, COUNTS[:0])], RATE_HZ, stops=False) as rig:
        yield ["spikeglx", "--address", rig.address], 300, lambda first: lambda: rig.blocks.append((first, COUNTS))


@contextmanager
def intan() -> Iterator[StandIn]:
    with mocks.Rhx() as rhx:
        rhx.values |= {"a.numberamplifierchannels": CHANNELS, "b.numberamplifierchannels": 0}
        clients: list[Any] = []

        def block(first: int) -> Callable[[], object]:
            clients.extend([] if clients else [rhx.accept()])
            data = rhx.blocks(first, COUNTS[:128])
            return lambda: clients[0].sendall(data)

        yield ["intan", "--address", f"127.0.0.1:{rhx.ports[0]}"], 128, block


@contextmanager
def brand() -> Iterator[StandIn]:
    with tempfile.TemporaryDirectory() as folder, mocks.brand(path := Path(folder, "redis"), CHANNELS) as redis:

        def block(first: int) -> Callable[[], object]:
            fields = {
                "samples": COUNTS[:30].T.tobytes(),
                "timestamps": np.arange(first, first + 30, dtype="<u4").tobytes(),
            }
            return lambda: redis.xadd("nsp_neural", fields, maxlen=2000)

        yield ["brand", "--address", path, "--scale", 0.25], 30, block


def played(server: dict[str, Any], pid: int, length: int, block: Callable[[int], Callable[[], object]]) -> list[float]:
    """The median ms from a bin's last block to its features, and the cores of that process and of the server."""
    processes, sent, waits = [psutil.Process(pid), psutil.Process(server["pid"])], dict[int, float](), []
    with Feed("features", endpoint=server["updates"]) as feed:
        feed.wait_ready()
        block(0)
        time.sleep(WARM_S)
        began, used = time.perf_counter(), np.array([sum(each.cpu_times()[:2]) for each in processes])
        for first in range(0, SECONDS * RATE_HZ, length):
            send, due = block(first), began + first / RATE_HZ
            while (left := due - time.perf_counter()) > 0.001:
                if update := feed.get(left - 0.0005):
                    waits.append(time.perf_counter() - sent[update["bin"]])
            sent[(first + length) // 1500 - 1] = sent.get((first + length) // 1500 - 1, time.perf_counter())
            send()
            if update := feed.get(0.008 * ((first + length) % 1500 < length)):
                waits.append(time.perf_counter() - sent[update["bin"]])
        cores = (np.array([sum(each.cpu_times()[:2]) for each in processes]) - used) / (time.perf_counter() - began)
    assert len(waits) > 18 * SECONDS, "the bridge fell behind"
    return [1000 * float(np.median(waits)), *cores.tolist()]


def measured(stand_in: Callable[[], AbstractContextManager[StandIn]]) -> list[object]:
    with stand_in() as (arguments, length, block), local_server(stderr=subprocess.DEVNULL) as server:
        flags = ["--ingest", server["ingest"], "--updates", server["updates"]]
        with child(["bridge", *arguments, *flags], stderr=subprocess.DEVNULL) as bridge:
            wait_ms, own, served = played(server, bridge.pid, length, block)
    with local_server(stderr=subprocess.DEVNULL) as server, Source(RATE_HZ, endpoint=server["ingest"]) as source:
        direct_ms = played(server, os.getpid(), length, lambda first: lambda: source.send(COUNTS[:length], first))[0]
    return [arguments[0], 1000 * length / RATE_HZ, wait_ms - direct_ms, own, served, own / served]


def main() -> None:
    stand_ins = [open_ephys, falcon, spikeglx, intan, *[brand] * bool(shutil.which("redis-server"))]
    columns = ["bridge", "block, ms", "added ms", "cores", "the server's", "ratio"]
    print_table(
        f"{CHANNELS} channels at 30 kSps",
        columns,
        [measured(each) for each in stand_ins if each.__name__ in (sys.argv[1:] or [each.__name__])],
    )


if __name__ == "__main__":
    main()

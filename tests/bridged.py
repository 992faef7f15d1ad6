"""Runs a bridge against a stand-in, and says what the same samples give when they are read from a file."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import zmq

from rig import TIMEOUT_S, run_json
from rig_mocks import MICROVOLTS
from spikeband import Table
from spikeband.engine.engine import Engine
from spikeband.protocol import wire
from spikeband.settings import Settings
from spikeband_clients.api.source import Sender
from spikeband_clients.rigs.bridge import Bridge, rig_named
from spikeband_clients.rigs.rig import Request
from spikeband_clients.rigs.settings import RigSettings


@contextmanager
def bridged(rig, **settings):
    """The bridge in a thread, feeding the server's engine through a real socket."""
    stop, said, engine, parser = threading.Event(), [], Engine(Settings()), wire.BlockParser()

    def forward():
        with closing(bridge.steps()) as steps:
            for _ in steps:
                if stop.is_set():
                    return

    def block():
        assert ingest.poll(TIMEOUT_S * 1000), f"nothing came; {said}; {running}"
        return parser.parse(*ingest.recv_multipart())

    def updates(count):
        found = []
        while len(found) < count:
            found += engine.process(block())
        return found

    def samples(count):
        """Their numbers, and their values in µV."""
        blocks = []
        while sum(len(each.samples) for each in blocks) < count:
            blocks.append(block())
        numbers = [each.first_sample + row for each in blocks for row in range(len(each.samples))]
        return numbers, np.vstack([each.samples * each.format.scale for each in blocks])

    with zmq.Context() as context, context.socket(zmq.PULL) as ingest, ThreadPoolExecutor(1) as threads:
        ingest.bind("tcp://127.0.0.1:*")
        # It waits, because a stand-in plays far faster than a rig.
        with Sender(ingest.last_endpoint.decode(), wait=True) as sender:
            bridge = Bridge(rig_named(rig), Request(RigSettings(**settings), said.append), sender, said.append)
            running = threads.submit(forward)
            try:
                yield SimpleNamespace(updates=updates, block=block, samples=samples, counts=bridge.counts, said=said)
            finally:
                stop.set()
                while not running.done():
                    ingest.poll(10) and ingest.recv_multipart()
                running.result()


class Session:
    """A run that loses its sixth block, and then a second run from 0."""

    def __init__(self, counts, rate_hz, folder):
        self.counts, self.rate_hz = counts, rate_hz
        length, per_bin = 700, rate_hz // 20
        self.lost = (5 * length, counts[5 * length : 6 * length])
        self.runs = [
            [(first, counts[:end][first : first + length]) for first in range(0, end, length) if first != skipped]
            for end, skipped in ((6 * per_bin, self.lost[0]), (2 * per_bin, None))
        ]
        self.blocks = [block for run in self.runs for block in run]
        self.tables = [self.replayed(run, folder / f"run-{index}.bin") for index, run in enumerate(self.runs)]
        self.bins = sum(map(len, self.tables))

    def replayed(self, run, path):
        np.concatenate([rows for _, rows in run]).tofile(path)
        rows = np.cumsum([0] + [len(rows) for _, rows in run]).tolist()
        description = {"rate_hz": self.rate_hz, "channels": self.counts.shape[1], "scale": MICROVOLTS}
        description["segments"] = [(row, first) for row, (first, _) in zip(rows, run, strict=False)]
        path.with_suffix(".json").write_text(json.dumps(description))
        run_json("features", path, "--out", path.with_suffix(".npz"))
        return Table.load(path.with_suffix(".npz"))

    def check(self, updates, first_bins=(0, 0)):
        updates = [
            each if isinstance(each, dict) else {key: getattr(each, key) for key in ("epoch", "bin", "features")}
            for each in updates
        ]
        places = [
            (epoch, first_bins[epoch] + bin) for epoch, table in enumerate(self.tables) for bin in table.bin_numbers
        ]
        assert [(each["epoch"], each["bin"]) for each in updates] == places
        expected = np.vstack([table.features for table in self.tables])
        np.testing.assert_array_equal([each["features"] for each in updates], expected)

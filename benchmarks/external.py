"""What an external decoder adds to a bin's latency, beside one pass through the bare relay. They take turns."""

import json
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from spikeband import Table, train
from spikeband.service.system.children import exit_with_stdin
from spikeband_clients import Control, Feed, Source, drive
from spikeband_clients.api.processes import child, first_line, local_server
from spikeband_clients.display.progress import print_table

CHANNELS, BINS, PAUSE_S = 96, 400, 0.01


def main() -> None:
    rng = np.random.default_rng(0)
    position = 0.5 + 0.4 * np.sin(np.arange(2000)[:, None] * [0.11, 0.17])
    features = (200 + 10 * position @ rng.normal(size=(2, CHANNELS)) + rng.normal(0, 9, (2000, CHANNELS))).astype("<i2")
    shape = {"bin_s": 0.05, "rate_hz": 20, "delay": 0, "features": CHANNELS, "channels": CHANNELS, "status": {"v": 1}}
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "decoder.npz")
        train(Table(features, 0.05, position)).save(path)
        relay = stack.enter_context(child(["relay", json.dumps(shape)], "spikeband_clients.loadtest.stand_ins"))
        peers = {name: stack.enter_context(local_server("--decoder", path)) for name in ("Kalman filter", "external")}
        peers["relay"], external = json.loads(first_line(relay, "relay")), peers["external"]
        stack.enter_context(
            child([external["updates"], external["control"]], "external", environment={"PYTHONPATH": sys.path[0]})
        )
        control = stack.enter_context(Control(external["control"]))
        control.request("drive", name="own", seq=0, velocity=[0, 0])
        control.use("own")
        ends = {
            name: (
                stack.enter_context(Source(20, kind="features", endpoint=each["ingest"], wait=True)),
                stack.enter_context(Feed(endpoint=each["updates"])),
            )
            for name, each in peers.items()
        }
        time.sleep(3)
        times: dict[str, list[float]] = {name: [] for name in ends}
        for row in features[:BINS]:
            for name, (source, feed) in ends.items():
                time.sleep(PAUSE_S)
                started = time.perf_counter()
                source.send(row[None])
                assert feed.get(5)
                times[name].append(1e6 * (time.perf_counter() - started))
    medians = {name: float(np.median(each)) for name, each in times.items()}
    added = (medians["external"] - medians["Kalman filter"]) / medians["relay"]
    print_table("Median round trip of a bin, µs", [*medians, "added, in relay passes"], [[*medians.values(), added]])


if __name__ == "__main__":
    if sys.argv[1:]:
        exit_with_stdin()
        weights = np.full((CHANNELS, 2), 1e-6, np.float32)
        drive("own", lambda features: features @ weights, updates=sys.argv[1], control=sys.argv[2])
    else:
        main()

"""How long a control request delays a bin: the worst round trip of a bin while the server works on the request."""

import tempfile
import time
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import zmq

from spikeband import Table, train
from spikeband.protocol import limits
from spikeband_clients import Feed, Source
from spikeband_clients.api.processes import local_server
from spikeband_clients.display.progress import print_table

ROUNDS = 7
REQUESTS: dict[str, dict[str, Any]] = {
    "a note, as the floor": {"op": "note", "text": "a"},
    "a valid mask": {"op": "mask", "channels": [1, 2]},
    "an invalid mask of 40 kB": {"op": "mask", "channels": [-1] * 40_000},
    "the longest mask": {"op": "mask", "channels": [1] * limits.VALUES},
    "4 MB of empty lists": {"op": "status", "more": [[]] * 4_000_000},
    "train, with 250 unknown settings": {"op": "train", "settings": {f"lag_{key}": 1 for key in range(250)}},
    "timing": {"op": "timing"},
    "status": {"op": "status"},
}


def worst_ms(channels: int) -> list[float]:
    """For each request, the median over the rounds."""
    rng = np.random.default_rng(0)
    position = 0.5 + 0.4 * np.sin(np.arange(2000)[:, None] * [0.11, 0.17])
    features = (20 + position @ rng.normal(size=(2, channels)) + rng.normal(size=(2000, channels))).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        train(Table(features, 0.05, position)).save(decoder := Path(folder, "decoder.npz"))
        with (
            local_server("--decoder", decoder) as server,
            Source(20, kind="features", endpoint=server["ingest"], wait=True) as source,
            Feed(endpoint=server["updates"]) as feed,
            zmq.Context() as context,
            context.socket(zmq.DEALER) as control,
        ):
            control.connect(server["control"])
            feed.wait_ready()

            def round_trip() -> float:
                started = time.perf_counter()
                source.send(features[source.next_sample % len(features), None])
                feed.get()
                return time.perf_counter() - started

            def during(packed: bytes) -> float:
                round_trip()
                control.send(packed, copy=False)
                times = [round_trip()]
                while not control.poll(1):
                    times.append(round_trip())
                control.recv()
                return 1000 * max(times)

            packed = [msgpack.packb({"v": 1} | request) for request in REQUESTS.values()]
            return np.median([[during(each) for each in packed] for _ in range(ROUNDS)], axis=0).tolist()


def main() -> None:
    widths = (96, 1024, 4096)
    rows = [list(row) for row in zip(REQUESTS, *map(worst_ms, widths), strict=True)]
    print_table(
        "Worst round trip of a bin during a request, ms", ["request", *(f"{n:,} channels" for n in widths)], rows
    )


if __name__ == "__main__":
    main()

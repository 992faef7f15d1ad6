"""Several arrays, on one server and on several."""

import numpy as np
import pytest

from oracles import band_power, noise
from rig import take
from spikeband import Table, train

NAMES = ("left", "right")
JOINED = ["--set", "streams=left,right"]


@pytest.fixture
def arrays(tmp_path):
    samples = {"left": noise(90_000, 5), "right": noise(90_000, 3, seed=1)}
    features = band_power(np.hstack(list(samples.values())))
    train(Table(features, 0.05, 0.5 + 0.3 * np.sin(np.arange(60) / 4))).save(tmp_path / "decoder.npz")
    return samples, ["--decoder", tmp_path / "decoder.npz"]


def test_extraction_beside_each_array_gives_the_single_servers_positions(start_server, arrays):
    samples, decoder = arrays
    samples["right"][40_000, 1] = 32_767
    single, central = (start_server(*decoder, *JOINED, "--set", "join_wait_s=60") for _ in range(2))
    extractors = {name: start_server("--set", f"forward={central.endpoints['ingest']}") for name in NAMES}
    feeds = single.feed(), central.feed()
    for name in reversed(NAMES):
        for server in (single, extractors[name]):
            server.send(samples[name][:20_000], stream=name)
            server.send(samples[name][20_010:], 20_010, stream=name)
    alone, spread = (take(feed, 60) for feed in feeds)
    assert [each["position"] for each in alone] == [each["position"] for each in spread]
    assert np.ptp([each["position"] for each in alone]) > 0.1
    for updates in (alone, spread):
        assert [each["bin"] for each in updates if each["quality"] != "ok"] == [13, 26]


def test_a_dead_array_is_flagged_and_the_rest_goes_on(start_server, arrays):
    samples, decoder = arrays
    server = start_server(*decoder, *JOINED)
    feed = server.feed()
    server.send(samples["left"][:15_000], stream="left")
    server.status_when(lambda status: "waiting for stream right" in status["alarms"])
    server.send(samples["right"][:3000], stream="right")
    assert [each["quality"] for each in take(feed, 10)] == ["ok"] * 2 + ["missing:right"] * 8
    server.status_when(lambda status: "going on without stream right" in status["alarms"])
    server.send(samples["right"][15_000:16_500], 15_000, stream="right")
    server.send(samples["left"][15_000:16_500], 15_000, stream="left")
    assert take(feed, 1)[0]["quality"] == "after_gap"

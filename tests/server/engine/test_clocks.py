"""Live streams with their own zeros and drifts. Each sample holds the time at which it was taken."""

import heapq
import itertools
import time

import numpy as np
import pytest

from rig import run_json, take
from spikeband import Session, Table
from spikeband.engine.engine import Engine
from spikeband.protocol.wire import DRIFT, Block, StreamFormat
from spikeband.settings import Settings


def arrivals(name, first, ppm, seconds, delay_s=lambda t: 0.0, start_s=0.0):
    format, rng, before = StreamFormat(name, "features", 20, 1, "float32"), np.random.default_rng(len(name)), 0
    for bin in range(round(20 * seconds)):
        t = start_s + (bin + 1) / 20 * (1 + ppm / 1e6)
        before = max(before, t + rng.exponential(0.001) + delay_s(t))
        yield before, Block(format, first + bin, np.float32([[t]]), drift=DRIFT)


def joined(*streams):
    events = []
    engine = Engine(Settings(streams=("a", "bb")), log=lambda kind, seq, detail: events.append(kind))
    bins = [bin for now, block in heapq.merge(*streams, key=lambda each: each[0]) for bin in engine.extract(block, now)]
    return bins, events.count("shifted")


def check_in_step(bins):
    assert not any(each.flags for each in bins)
    assert set(np.diff([each.number for each in bins])) == {1}
    assert np.abs(np.diff([each.values for each in bins])).max() < 0.05


@pytest.mark.parametrize("firsts", [(0, 0), (0, 7), (9, 0), (0, 34 * 10**9), (34 * 10**9, 5)])
@pytest.mark.parametrize("ppm", [-1000, 1000])
@pytest.mark.slow
def test_they_stay_within_a_bin(firsts, ppm):
    """These 15 minutes drift as far as a day does at 10 ppm."""
    bins, shifts = joined(arrivals("a", firsts[0], 0, 900), arrivals("bb", firsts[1], ppm, 901, start_s=0.013))
    check_in_step(bins[3:17_990])
    assert 17 <= shifts <= 20


def test_a_backlog_shifts_nothing():
    stalled = arrivals("bb", 0, 0, 60, lambda t: (20.6 - t) * (20 < t < 20.6) + (0.12 - t) * (t < 0.12))
    bins, shifts = joined(arrivals("a", 0, 0, 60), stalled)
    assert (shifts, any(each.flags for each in bins)) == (0, True)
    assert all(each.values[0] == each.values[1] for each in bins if not each.flags)


@pytest.mark.parametrize("restarted", ["a", "bb"])
def test_one_may_restart_alone(restarted):
    again = itertools.chain(arrivals(restarted, 500, 0, 20), arrivals(restarted, 0, 0, 18, start_s=22))
    bins, _ = joined(again, arrivals(*({"a", "bb"} - {restarted}), 90_000, 0, 40))
    check_in_step(bins[-340:])


def test_the_session_verifies_and_replays_in_step(start_server, tmp_path):
    server = start_server("--set", "streams=a,b", "--set", "stale_s=5", "--set", "join_wait_s=5", "--record-raw")
    feed, began = server.feed("features"), time.monotonic()
    for bin in range(30):
        time.sleep(max(0, began + bin / 20 - time.monotonic()))
        for name, first in (("a", 100), ("b", 5000)):
            server.send_rows([[bin]], first + bin, stream=name, live=True)
    shown = take(feed, 28)
    server.stop()
    with Session(server.session) as session:
        assert list(session.shifts()) == [("b", 0)]
    result = run_json("verify", server.session)
    assert result["bins"] == result["bins_from_raw"]
    run_json("features", server.session, "--out", tmp_path / "table.npz")
    for features in ([each["features"] for each in shown], Table.load(tmp_path / "table.npz").features[:28]):
        assert np.abs(np.diff(features)).max() <= 1

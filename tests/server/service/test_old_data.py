"""Old samples and old positions do not pass as new."""

import signal
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from oracles import SOUND, noise
from rig import run_json, take
from spikeband import Session
from spikeband.protocol.wire import DRIFT
from spikeband_clients import Feed, Source
from spikeband_clients.api.source import Sender
from spikeband_clients.rigs.bridge import Bridge
from spikeband_clients.rigs.rig import Chunk, Request, numbered_columns
from spikeband_clients.rigs.settings import RigSettings
from spikeband_kernels.freshness import Freshness

FEATURES = SOUND.features


@contextmanager
def streaming(send):
    """Calls `send` with each bin's number, in real time."""
    is_done = threading.Event()

    def run():
        began, bin = time.monotonic(), 0
        while not is_done.wait(max(0, began + 0.05 * bin - time.monotonic())):
            send(bin)
            bin += 1

    (thread := threading.Thread(target=run)).start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()


def until_ok(feed):
    updates = take(feed, 1)
    while updates[-1]["quality"] != "ok":
        updates += take(feed, 1)
    return updates


@pytest.mark.parametrize("is_stamped", [True, False])
def test_the_backlog_of_a_paused_server_moves_nothing(is_stamped, decoding_server):
    server, feed = decoding_server, decoding_server.feed()
    with Source(20, kind="features", endpoint=server.endpoints["ingest"]) as source:
        by_hand = lambda bin: server.send_rows(FEATURES[bin, None], bin, live=True)  # noqa: E731
        with streaming((lambda bin: source.send(FEATURES[bin, None])) if is_stamped else by_hand):
            take(feed, 20)
            server.process.send_signal(signal.SIGSTOP)
            time.sleep(1.5)
            before = list(iter(lambda: feed.get(0), None))[-1:]
            server.process.send_signal(signal.SIGCONT)
            *stale, _ = until_ok(feed)
            assert any("too late" in alarm for alarm in server.control.status()["alarms"])
    assert len(stale) >= 20
    assert {each["quality"] for each in stale} == {"stale"}
    assert len({tuple(each["position"]) for each in before + stale}) == 1
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0


def test_samples_that_waited_for_the_server_are_stale(decoding_server):
    decoding_server.stop()
    with Source(20, kind="features", endpoint=decoding_server.endpoints["ingest"]) as source:
        for row in FEATURES[:10]:
            source.send(row[None])
        time.sleep(0.5)
        server = decoding_server.resumed()
        server.status_when(bins=10)
    server.stop()
    with Session(server.session) as session:
        assert all("stale" in each.quality for each in session.updates())


def test_a_replay_is_never_stale(decoding_server):
    feed = decoding_server.feed()
    with Source(20, kind="features", endpoint=decoding_server.endpoints["ingest"], wait=True) as source:
        for pause_s in (0, 0.5, 0):
            time.sleep(pause_s)
            source.send(FEATURES[source.next_sample :][:30])
        assert {each["quality"] for each in take(feed, 90)} == {"ok"}


@pytest.mark.parametrize("error", [-1e-4, 1e-4])
def test_a_clock_that_is_off_for_a_day_is_not_stale_but_a_delay_is(error):
    freshness = Freshness(0.25, 1, 0, 0)
    jitter = np.random.default_rng(0).exponential(0.005, 86_401)

    def is_stale(second, delay_s):
        now = (second + 1) * (1 + error) + jitter[second] + delay_s
        freshness.take(second, 1, DRIFT, np.nan, np.nan, now, False)
        return now > freshness.expiry(second + 1)

    assert not any(is_stale(second, 0) for second in range(86_400))
    assert is_stale(86_400, 0.4)


def test_a_slow_reader_can_skip_to_the_newest(decoding_server):
    with Feed("position", "features", endpoint=decoding_server.endpoints["updates"], latest=True) as feed:
        feed.wait_ready()
        every = decoding_server.feed("features")
        decoding_server.send_rows(FEATURES[:1500])
        take(every, 1500)
        time.sleep(0.5)  # both feeds are sent each update together, but have threads of their own
        assert [(each["topic"], each["seq"]) for each in take(feed, 2)] == [("position", 1499), ("features", 1499)]
        assert feed.get(0) is None


def test_a_bridge_keeps_the_age_of_samples_that_waited_in_its_queue(decoding_server):
    def rig(request):
        yield Chunk(numbered_columns(30_000, 24), 0, noise(3000, 24, "float32"), time.monotonic_ns() - 6 * 10**9)

    feed = decoding_server.feed()
    with Sender(decoding_server.endpoints["ingest"]) as sender:
        next(Bridge(rig, Request(RigSettings(), print), sender, print).steps())
        assert all("stale" in each["quality"] for each in take(feed, 2))

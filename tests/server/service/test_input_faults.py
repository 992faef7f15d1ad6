"""Faults of the input, against real server processes."""

import itertools
import json
import math
import signal
import tempfile
from fractions import Fraction

import msgpack
import numpy as np
import pytest
import zmq

from oracles import band_power, noise, tuned_table
from rig import TIMEOUT_S, error_of, frames, take, until
from spikeband import Session, Table, train
from spikeband_clients import Source


@pytest.fixture
def decoding(start_server, tmp_path):
    """A server that decodes `noise` of 8 channels."""
    table = Table(band_power(noise(150_000, 8, seed=9)), 0.05, tuned_table(100).position)
    train(table).save(tmp_path / "decoder.npz")
    return start_server("--decoder", tmp_path / "decoder.npz")


@pytest.mark.parametrize("lost", [1, 1500, 30_000 * 3600 * 5 + 7])
def test_lost_samples_are_counted_logged_and_flagged(server, lost):
    feed, samples = server.feed("features"), noise(9000, 2)
    server.send(samples[:2000])
    resumed = 2000 + lost
    server.send(samples, resumed)
    updates = take(feed, 6)
    assert server.status_when(blocks=2)["missing_samples"] == lost
    assert [each["quality"] for each in updates[:2]] == ["ok", "gap"]
    last = updates[-1]
    padded = np.vstack([np.tile(samples[0], (resumed % 1500, 1)), samples])
    assert last["quality"] == "ok"
    np.testing.assert_allclose(last["features"], band_power(padded)[last["bin"] - resumed // 1500], rtol=1e-5)
    server.stop()
    with Session(server.session) as session:
        assert [event.detail for event in session.events("gap")] == [
            {"stream": "neural", "first_sample": 2000, "samples": lost}
        ]


@pytest.mark.parametrize("rate_hz", [30_000, 30_012, 30_000.24])
def test_large_counters_and_odd_clocks_in_irregular_bursts(server, rate_hz):
    feed, samples, length = server.feed("features"), noise(7000, 2), Fraction(str(rate_hz)) / 20
    for near in (2**60, 2**32, 2**31):
        first_bin = (near - 3000) // length
        start = math.ceil(first_bin * length)
        for a, b in itertools.pairwise([0, 1, 1, 2, 4000, 4001, 7000]):
            server.send(samples[a:b], start + a, rate_hz=rate_hz)
        assert [(each["bin"], each["quality"]) for each in take(feed, 4)] == [(first_bin + k, "ok") for k in range(4)]
    assert server.status_when(blocks=18)["missing_samples"] == 0


def test_a_restart_is_a_new_epoch_and_the_task_carries_on(server):
    task = server.child("task", "--trials", 2, "--json", *server.flags("updates", "control"))
    server.status_when(lambda status: status["task"])
    for bins, sender in [(5, "first"), (420, "second")]:
        server.send_rows(np.zeros((bins, 1)), kind="hand")
        server.send_rows(np.ones((bins + 1, 2)), sender=sender)
    [block] = json.loads(task.stdout.readline())["blocks"]
    assert (block["trials"], block["interrupted"]) == (2, 1)
    assert server.control.status()["epoch"] == 1


@pytest.mark.parametrize(("value", "flag"), [(np.nan, "non_finite"), (np.inf, "non_finite"), (32_767, "railed")])
def test_bad_values_are_flagged_and_pass(decoding, value, flag):
    feed, clean = decoding.feed("position", "features"), noise(1500 * 80, 8, "int16" if flag == "railed" else "float32")
    spoiled = clean.copy()
    spoiled[3100:4000, 2] = value
    runs = []
    for samples in (spoiled, clean):
        decoding.send(samples)
        runs.append(take(feed, 160))
    positions = np.array([[each["position"] for each in run[::2]] for run in runs])
    features = np.array([[each["features"] for each in run[1::2]] for run in runs])
    assert flag in runs[0][4]["quality"]
    assert {each["quality"] for each in runs[0][8:]} == {"ok"}
    assert np.isfinite(features).all()
    assert positions.min() >= 0
    assert positions.max() <= 1
    np.testing.assert_allclose(features[0, 4:], features[1, 4:], rtol=1e-4)
    np.testing.assert_allclose(positions[0, -1], positions[1, -1], atol=0.01)


def test_bad_messages_are_refused_and_counted_while_the_good_stream_goes_on(server):
    feed, samples = server.feed("features"), noise(1500 * 10, 4)
    header, payload = frames(samples[:30], sender="rig")
    bad = [
        [b"junk"],
        [b"\xc1", payload],
        [header, payload, b"more"],
        [header, payload[:-1]],
        [msgpack.packb([1, 2]), payload],
        frames(noise(30, 5), sender="rig"),
        frames(samples[:30], rate_hz=20_000, sender="rig"),
        frames(samples[:30], stream="another"),
        frames(samples[:30], sender="intruder"),
    ]
    for bin, message in enumerate([*bad, None]):
        server.send(samples[bin * 1500 :][:1500], bin * 1500, sender="rig")
        for _ in range(5 if message else 0):
            server.ingest.send_multipart(message)
    np.testing.assert_allclose([each["features"] for each in take(feed, 10)], band_power(samples), rtol=1e-5)
    status = server.status_when(rejected_blocks=45)
    assert (status["epoch"], status["missing_samples"]) == (0, 0)
    assert "second sender" in status["last_rejection"]
    until(lambda: "refused" in server.stderr)
    assert server.stderr.count("refused") <= 2


def test_an_oversized_payload_is_refused(server):
    server.send(np.zeros((2**24 + 1, 2), np.int16))
    assert "over the limit" in server.status_when(rejected_blocks=1)["last_rejection"]


def test_a_decoder_that_does_not_fit_is_refused(decoding, tmp_path):
    decoding.send(noise(1500, 9))
    status = decoding.status_when(rejected_blocks=1)
    assert "trained on 8 channels, but the input has 9" in status["last_rejection"]
    assert "bin_s = 0.05" in error_of("serve", "--decoder", tmp_path / "decoder.npz", "--set", "bin_s=0.02")


@pytest.mark.parametrize("scale", [0.25, 1000])
def test_other_units_raise_an_alarm(decoding, scale):
    decoding.send(noise(30_000, 8), scale=scale)
    decoding.status_when(lambda status: any("check the units" in alarm for alarm in status["alarms"]))
    until(lambda: "ALARM: feature levels" in decoding.stderr)


def test_a_stall_is_announced_and_ends_by_itself(decoding):
    feed, samples = decoding.feed("position", "status"), noise(3000, 8)
    decoding.send(samples[:1500])
    take(feed, 1, "position")
    while (update := take(feed, 1)[0]).get("state") != "stalled":
        assert update["topic"] == "status"
    assert update["alarms"]
    decoding.send(samples[1500:], 1500)
    assert take(feed, 1, "position")[0]["quality"] == "ok"
    assert take(feed, 1, "status")[0]["state"] == "running"


def test_when_the_server_cannot_keep_up_a_live_source_drops_and_a_replay_waits(server, tmp_path):
    block = noise(1500, 256)
    server.process.send_signal(signal.SIGSTOP)
    with Source(30_000, endpoint=server.endpoints["ingest"]) as source:
        until(lambda: not all(source.send(block) for _ in range(10)), "a drop")
        server.process.send_signal(signal.SIGCONT)
        until(lambda: source.send(block), "room")
    status = server.status_when(samples=source.sent_samples)
    assert status["missing_samples"] == source.dropped_samples > 0

    np.tile(block, (100, 1)).tofile(tmp_path / "raw.bin")
    layout = ["--rate-hz", 30_000, "--channel-count", 256, "--scale", 1]
    replay = server.child("replay", tmp_path / "raw.bin", *layout, "--speed", "max", *server.flags("ingest"))
    after = server.status_when(samples=source.sent_samples + 150_000)
    assert (replay.wait(TIMEOUT_S), after["missing_samples"]) == (0, status["missing_samples"])


def test_a_backlog_is_visible(server):
    for index in range(12):
        server.send_rows(np.ones((20_000, 1)), index * 20_000)
    server.status_when(lambda status: status["backlog_s"] > 0)
    server.status_when(bins=240_000, backlog_s=0)


def test_a_subscriber_that_never_reads_loses_updates_and_holds_nothing_up(server):
    stuck, rows = server.socket(zmq.SUB, "updates"), np.ones((100, 8192), np.float32)
    stuck.rcvhwm = 1
    stuck.subscribe(b"")
    stuck.recv_multipart()
    for index in range(40):
        server.send_rows(rows, index * 100)
        server.status_when(bins=(index + 1) * 100)
    received = 0
    while stuck.poll(300):
        received += stuck.recv_multipart()[0] == b"features"
    assert 0 < received < 2500


def test_a_source_that_closes_a_unix_socket_loses_nothing(start_server):
    with tempfile.TemporaryDirectory() as folder:  # pytest's own paths are too long for a socket
        server = start_server("--ingest", f"ipc://{folder}/ingest")
        for run in range(1, 4):
            with Source(20, kind="features", endpoint=server.endpoints["ingest"], wait=True) as source:
                for _ in range(2000):
                    source.send(np.ones((1, 8)))
            server.status_when(samples=2000 * run, rejected_blocks=0)

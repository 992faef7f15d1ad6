import shutil
import struct
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rig_mocks as mocks
from bridged import bridged
from oracles import band_power, noise
from rig import error_of, take, until

COUNTS = noise(3840, 16)
needs_redis = pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server")


@pytest.fixture
def redis_path():
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        yield Path(folder, "redis")


@pytest.mark.parametrize(("channels", "columns"), [(None, slice(None)), ("B-001,2", [9, 2])])
def test_intan_gives_exact_samples_across_a_wrap_a_gap_and_a_restart(channels, columns):
    rhx, first = mocks.Rhx(), 2**32 - 256
    with bridged("intan", address=f"127.0.0.1:{rhx.ports[0]}", channels=channels) as bridge:
        with rhx:
            waveforms = rhx.accept()
            data = (
                rhx.blocks(first, COUNTS[:128])[-50:]
                + rhx.blocks(first, COUNTS[:512])
                + rhx.blocks(first + 640, COUNTS[640:768])
            )
            for start in range(0, len(data), 1001):
                waveforms.sendall(data[start : start + 1001])
            numbers, microvolts = bridge.samples(640)
        assert numbers == [first + row for row in (*range(512), *range(640, 768))]
        np.testing.assert_array_equal(microvolts, COUNTS[np.subtract(numbers, first)][:, columns] * 0.195)
        assert rhx.values["tcpnumberdatablocksperwrite"] == "1"
        with mocks.Rhx(rhx.ports, running=True) as again:
            again.accept().sendall(again.blocks(0, COUNTS[:128]))
            assert bridge.samples(128)[0] == list(range(128))
        assert not [each for each in again.commands if each.startswith("set runmode")]


def test_intan_takes_no_samples_whose_channels_are_not_those_that_it_asked_for():
    with (
        mocks.Rhx() as rhx,
        bridged("intan", address=f"127.0.0.1:{rhx.ports[0]}", channels="0-1") as bridge,
    ):
        waveforms = rhx.accept()
        rhx.enabled.add("a-005")
        waveforms.sendall(rhx.blocks(0, COUNTS) * 4)
        until(lambda: any("other channels" in line for line in bridge.said))
        assert bridge.counts.samples == 0


def test_intan_keeps_its_one_command_connection_without_a_headstage_and_through_a_stop():
    with mocks.Rhx() as rhx:
        counts = {key: rhx.values[key] for key in ("a.numberamplifierchannels", "b.numberamplifierchannels")}
        rhx.values |= dict.fromkeys(counts, 0)
        with bridged("intan", address=f"127.0.0.1:{rhx.ports[0]}") as bridge:
            until(lambda: any("connect a headstage" in line for line in bridge.said))
            rhx.values |= counts
            rhx.accept().sendall(rhx.blocks(0, COUNTS[:128]))
            assert bridge.samples(128)[1].shape == (128, 16)
            rhx.values |= {"runmode": "Stop", "version": "3.5.0"}
            until(lambda: any("click Run" in line for line in bridge.said))
            closed, rhx.waveforms = rhx.waveforms, None
            closed.close()
            until(lambda: rhx.waveforms)
            assert rhx.commands.count("set runmode run") == 1
            rhx.values["runmode"] = "Run"
            rhx.play(0, COUNTS[:128])
            assert bridge.samples(128)[0][0] == 0
            assert any("version was 3.4.0, and is 3.5.0" in line for line in bridge.said)


def test_intan_passes_a_refusal_on():
    nowhere = [part for name in ("ingest", "updates", "control") for part in (f"--{name}", "inproc://nowhere")]
    with mocks.Rhx() as rhx:
        said = error_of(
            "bridge", "intan", "--address", f"127.0.0.1:{rhx.ports[0]}", "--hand", "ANALOG-IN-00:0:9", *nowhere
        )
    assert "'set analog-in-00.tcpdataoutputenabled true': Unrecognized parameter" in said


def is_read(redis):
    return redis.info("clients")["blocked_clients"]


@needs_redis
@pytest.mark.parametrize(
    ("stamps", "first"),
    [
        ((2**32 - 100 + np.arange(600)).astype("<u4"), 2**32 - 100),
        ((7 + np.arange(600)).astype("<u8"), 7),
        ((1_700_000_000 * 10**9 + np.arange(600) * 10**9 // 30_000).astype("<u8"), 1_700_000_000 * 30_000),
    ],
)
def test_brand_gives_exact_samples_on_each_clock_and_after_a_restart(redis_path, stamps, first):
    kept = np.r_[:300, 330:600]
    with bridged("brand", address=str(redis_path), scale=0.25) as bridge:
        for _ in range(2):
            with mocks.brand(redis_path) as redis:
                until(lambda: is_read(redis))
                mocks.brand_entries(redis, stamps[kept], COUNTS[kept])
                numbers, microvolts = bridge.samples(570)
            assert numbers == (first + kept).tolist()
            np.testing.assert_array_equal(microvolts, COUNTS[kept] / 4)


@needs_redis
def test_brand_reads_a_referenced_stream_without_a_gap_at_a_change_of_parameter(redis_path):
    stamps, values = np.arange(600, dtype="<u4"), COUNTS[:600] / np.float32(2)
    with (
        mocks.brand(redis_path) as redis,
        bridged("brand", address=str(redis_path), stream="reref_neural", scale=1) as bridge,
    ):
        until(lambda: is_read(redis))
        mocks.brand_entries(redis, stamps[:300], values[:300], "reref_neural")
        mocks.brand_graph(redis, log="DEBUG")
        mocks.brand_entries(redis, stamps[300:], values[300:], "reref_neural")
        numbers, microvolts = bridge.samples(600)
        assert numbers == stamps.tolist()
        np.testing.assert_array_equal(microvolts, values)
        mocks.brand_graph(redis, channels=8)
        mocks.brand_entries(redis, stamps[:30], values[:30, :8], "reref_neural")
        assert "have changed" in bridge.block().refused


@needs_redis
def test_brand_gets_its_positions_back_also_from_a_restarted_server(redis_path, server):
    with mocks.brand(redis_path) as redis:
        server.child("bridge", "brand", "--address", redis_path, "--scale", 0.25, *server.flags("ingest", "updates"))
        until(lambda: is_read(redis))
        feed, rounds = server.feed("features"), iter(range(10_000))

        def play(to, hand):
            first = 3000 * next(rounds)
            to.send(np.float32([[hand]]), first, stream="hand", kind="hand")
            mocks.brand_entries(redis, (first + np.arange(3000)).astype("<u4"), COUNTS[:3000])
            newest = redis.xrevrange("spikeband_position", count=1)
            return newest and newest[0][1][b"samples"] == struct.pack("<f", hand) and newest[0][1]

        play(server, 0.25)
        np.testing.assert_allclose(
            [each["features"] for each in take(feed, 2)], band_power(COUNTS[:3000]) / 4, rtol=1e-5
        )
        assert until(lambda: play(server, 0.25))[b"source"] == b"hand"
        server.stop()
        second = server.resumed()
        until(lambda: play(second, 0.75))


@needs_redis
@pytest.mark.parametrize(
    ("channels", "flags", "message"), [(16, [], "no known unit"), (8, ["--scale", 1], "the graph says 8 channels")]
)
def test_brand_refuses_an_unknown_unit_and_a_wrong_shape(redis_path, channels, flags, message):
    with mocks.brand(redis_path, channels) as redis, ThreadPoolExecutor(1) as thread:
        thread.submit(
            lambda: (until(lambda: is_read(redis)), mocks.brand_entries(redis, np.arange(30, dtype="<u4"), COUNTS[:30]))
        )
        nowhere = ["--ingest", "inproc://nowhere", "--updates", "inproc://nowhere", "--seconds", 20]
        assert message in error_of("bridge", "brand", "--address", redis_path, *flags, *nowhere)

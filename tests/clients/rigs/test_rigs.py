import json
import os
import signal
import sys
import threading
from pathlib import Path
from socket import socket as TcpSocket

import numpy as np
import pytest

import rig_mocks as mocks
from bridged import Session, bridged
from oracles import band_power, noise
from rig import TIMEOUT_S, error_of, run_json, take, until
from spikeband import registry
from spikeband.protocol import wire
from spikeband.settings.files import dotted_keys, load_settings
from spikeband_clients.rigs import blackrock, lsl
from spikeband_clients.rigs.device_clock import DeviceClock
from spikeband_clients.rigs.rig import numbered_columns
from spikeband_clients.rigs.settings import RigSettings
from spikeband_kernels import sockets

ROOT = Path(__file__).parents[3]
NOWHERE = ["--ingest", "inproc://nowhere", "--seconds", 5]


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """From a real recording where there is one."""
    counts, rate_hz = noise(12_000, 16), 30_000
    if folder := os.environ.get("SPIKEBAND_TEST_DATA"):
        path = next(Path(folder, "recordings", "spikeglx").glob("*.bin"))
        counts = np.ascontiguousarray(np.fromfile(path, "<i2").reshape(-1, 385)[:, :16])
    return Session(counts, rate_hz, tmp_path_factory.mktemp("session"))


@pytest.fixture(autouse=True)
def cerebus(monkeypatch):
    """In every test, so that none can reach the real library, whose sessions reset devices."""
    monkeypatch.setitem(sys.modules, "pycbsdk", stand_in := mocks.Cerebus(16))
    return stand_in


def send(socket, messages):
    for message in messages:
        socket.send_multipart(message)


def open_ephys(session, blocks, **options):
    return [each for block in blocks for each in mocks.open_ephys_messages(*block, session.rate_hz, **options)]


@pytest.mark.parametrize("version", ["legacy", "0.3.0", "0.3.2", "1.0.0"])
def test_open_ephys_equals_the_file(session, version):
    with mocks.publisher() as socket, bridged("open-ephys", address=socket.last_endpoint.decode()) as bridge:
        socket.recv()
        send(socket, open_ephys(session, session.blocks, version=version))
        session.check(bridge.updates(session.bins))
    assert (bridge.counts.missing_samples, bridge.counts.restarts) == (700, 1)


def test_open_ephys_survives_a_late_join_a_lost_channel_and_nonsense(session):
    shifted = [(first + 3000, rows) for first, rows in [*session.runs[0][:5], session.lost, *session.runs[0][5:]]]
    blocks = [open_ephys(session, [block]) for block in [(2300, session.lost[1]), *shifted]]
    del blocks[0][:9], blocks[6][7]
    blocks[2][5:5] = [[b"DATA\0"], [b"DATA\0", b"{", b""], [b"DATA\0", b"[]", b""], [*blocks[2][5][:2], b"abc"]]
    with mocks.publisher() as socket, bridged("open-ephys", address=socket.last_endpoint.decode()) as bridge:
        socket.recv()
        send(socket, [each for block in blocks for each in block] + open_ephys(session, session.runs[1]))
        session.check(bridge.updates(session.bins), first_bins=(2, 0))
    assert any("not the ZMQ Interface" in line for line in bridge.said)


@pytest.mark.parametrize(("channels", "columns"), [(None, [0, 1, 2]), ("9,CH3", [2, 0])])
def test_open_ephys_selects_by_its_own_numbers_and_sends_a_hand(session, channels, columns):
    counts = np.column_stack([session.counts[:6000, :3], np.arange(6000)])
    layout = {"channels": [2, 5, 9, 16], "names": ["CH3", "CH6", "CH10", "ADC1"]}
    settings = {"channels": channels, "hand": ("ADC1:0:1500",)}
    with (
        mocks.publisher() as socket,
        bridged("open-ephys", address=socket.last_endpoint.decode(), **settings) as bridge,
    ):
        socket.recv()
        send(socket, open_ephys(session, [(at, counts[at : at + 600]) for at in range(0, 6000, 600)], **layout))
        updates = bridge.updates(4)
    np.testing.assert_allclose([each.features for each in updates], band_power(counts[:, columns]) / 4, rtol=1e-5)
    np.testing.assert_allclose([each.hand for each in updates], np.c_[[1499, 2999, 4499, 5999]] / 6000, rtol=1e-6)


def test_open_ephys_holds_back_other_channels_and_sends_heartbeats(session):
    with mocks.publisher() as socket, bridged("open-ephys", address=socket.last_endpoint.decode()) as bridge:
        socket.recv()
        send(socket, open_ephys(session, session.runs[0], channels=[0, 1]))
        bridge.updates(len(session.tables[0]))
        assert json.loads(socket.heart.recv()).items() >= {"application": "spikeband", "type": "heartbeat"}.items()
        send(socket, open_ephys(session, session.runs[1], channels=[0, 2]))
        assert "have changed" in bridge.block().refused


@pytest.mark.parametrize("is_compiled", [True, False])
def test_open_ephys_notices_any_odd_message_in_a_usual_block(session, monkeypatch, is_compiled):
    monkeypatch.setattr(sockets, "IS_AVAILABLE", is_compiled)
    blocks = [open_ephys(session, [(at, session.counts[at : at + 300])]) for at in range(0, 6000, 300)]
    blocks[6][5], blocks[6][6] = blocks[6][6], blocks[6][5]
    blocks[9].insert(7, blocks[9][0])
    blocks[12][8] = blocks[3][8]
    blocks[15][4][1] = blocks[15][4][1].replace(b"probe", b"other")
    kept = np.flatnonzero(~np.isin(np.arange(6000) // 300, (12, 15)))
    with mocks.publisher() as socket, bridged("open-ephys", address=socket.last_endpoint.decode()) as bridge:
        socket.recv()
        send(socket, [each for block in blocks for each in block])
        numbers, microvolts = bridge.samples(len(kept))
    assert numbers == kept.tolist()
    np.testing.assert_array_equal(microvolts, session.counts[kept] / 4)


def test_falcon_reads_the_stream_that_is_named(session):
    with mocks.publisher() as socket, bridged("falcon", address=socket.last_endpoint.decode(), stream="b") as bridge:
        socket.recv()
        for first in (0, 100):
            send(
                socket,
                [
                    [mocks.falcon_message(first, session.counts[first:][:100] * sign, 30_000, name=name)]
                    for name, sign in (("A", -1), ("B", 1))
                ],
            )
        np.testing.assert_array_equal(bridge.samples(200)[1], session.counts[:200] / 4)


def test_a_neuropixels_channel_at_its_rail_is_flagged():
    counts = np.zeros((4500, 2), np.int16)
    counts[[10, 1600, 3100], 1] = 510, 511, -512
    with mocks.SpikeGlx([(at, counts[at : at + 1500]) for at in (0, 1500, 3000)], 30_000) as rig:
        rig.max_int = 512
        with bridged("spikeglx", address=rig.address) as bridge:
            assert [each.quality for each in bridge.updates(3)] == ["ok", "railed", "railed"]


def test_the_command_feeds_a_real_server_across_a_restart_of_the_rig(session, server, tmp_path):
    feed, config = server.feed("features"), tmp_path / "rig.toml"
    with mocks.publisher() as socket:
        config.write_text(f'[rig]\naddress = "{(address := socket.last_endpoint.decode())}"\nchannels = 3')
        process = server.child(
            "bridge", "open-ephys", "--config", config, "--channels", "0-15", "--json", *server.flags("ingest")
        )
        socket.recv()
        send(socket, open_ephys(session, session.runs[0]))
        updates = take(feed, len(session.tables[0]))
    with mocks.publisher(address) as socket:
        socket.recv()
        send(socket, open_ephys(session, session.runs[1]))
        session.check(updates + take(feed, len(session.tables[1])))
    process.terminate()
    assert process.wait(TIMEOUT_S) == 0
    report = json.loads(process.stdout.read())
    assert (report["missing_samples"], report["dropped_samples"], report["restarts"]) == (700, 0, 1)
    assert server.control.status()["missing_samples"] == 700


@pytest.mark.parametrize("version", ["0.1.0", "0.2.1"])
def test_falcon_equals_the_file(session, version):
    with mocks.publisher() as socket, bridged("falcon", address=socket.last_endpoint.decode()) as bridge:
        socket.recv()
        messages = [mocks.falcon_message(*block, session.rate_hz, version) for block in session.blocks]
        send(socket, [[each] for each in [b"nonsense", messages[0][:200], *messages]])
        session.check(bridge.updates(session.bins))
    assert any("not the Falcon" in line for line in bridge.said)


@pytest.mark.parametrize("stops", [True, False])
def test_spikeglx_equals_the_file(session, stops):
    with (
        mocks.SpikeGlx(session.blocks, session.rate_hz, stops) as rig,
        bridged("spikeglx", address=rig.address) as bridge,
    ):
        session.check(bridge.updates(session.bins))
    assert (bridge.counts.missing_samples, bridge.counts.restarts, bridge.counts.reconnections) == (700, 1, 1)


def test_a_bridge_without_a_server_drops_and_counts(session):
    blocks = [(first, session.counts[:3000]) for first in range(0, 300_000, 3000)]
    with mocks.SpikeGlx(blocks, session.rate_hz) as rig, TcpSocket() as never_listening:
        never_listening.bind(("127.0.0.1", 0))
        ingest = f"tcp://127.0.0.1:{never_listening.getsockname()[1]}"
        report = run_json("bridge", "spikeglx", "--address", rig.address, "--ingest", ingest, "--seconds", 1.5)
    assert 0 < report["dropped_samples"] < report["samples"] == 300_000


@pytest.mark.parametrize("start_s", [60, 1_700_000_000])
def test_blackrock_equals_the_file_on_ticks_and_on_ptp(session, cerebus, start_s):
    with bridged("blackrock", device="hub2", hand=("flex:100:500",)) as bridge:
        for run, first_s in zip(session.runs, (start_s, start_s - 50), strict=True):
            for first, rows in run:
                cerebus.play(first_s * 10**9 + (first + np.arange(len(rows))) * 10**9 // 30_000, rows, flex=200)
        updates = bridge.updates(session.bins)
    session.check(updates, first_bins=(20 * start_s, 20 * (start_s - 50)))
    assert [each.hand for each in updates] == [[0.25]] * session.bins
    assert cerebus.devices == ["HUB2"]


def test_blackrocks_band_limited_group_is_only_rectified_and_a_silent_device_is_reopened(session, cerebus, monkeypatch):
    monkeypatch.setattr(blackrock, "SILENCE_S", 0.5)
    cerebus.failures.append(RuntimeError("no answer"))
    with bridged("blackrock", device="nsp", group="2k", kind="band", reset=True) as bridge:
        cerebus.play(np.arange(200) * 500_000, session.counts[:200], group="SR_2kHz")
        features = [each.features for each in bridge.updates(2)]
        until(lambda: len(cerebus.devices) > 2)
    np.testing.assert_allclose(features, np.abs(session.counts[:200] / 4).reshape(2, 100, -1).mean(axis=1), rtol=1e-6)


def test_drifting_ptp_time_makes_no_gaps():
    stamps = 1_700_000_000 * 10**9 + np.rint(np.arange(90_000) * 1e9 / 29_997).astype(np.int64)
    clock = DeviceClock(30_000)
    numbers = np.concatenate([clock.numbers(batch) for batch in np.split(stamps, 3000)])
    np.testing.assert_array_equal(numbers, 1_700_000_000 * 30_000 + np.arange(90_000))


def lsl_numbers(clock, pulls):
    runs = [run for stamps in [*pulls, np.empty(0)] for run in clock.take(stamps, stamps)]
    return np.concatenate([first + np.arange(len(rows)) for first, rows in runs])


@pytest.mark.parametrize(
    "late", [slice(15_000, 15_001), slice(15_299, 15_300), slice(15_000, 15_300), slice(15_100, 15_900)]
)
@pytest.mark.parametrize("by_s", [0.001, 0.05, 0.4])
def test_late_lsl_stamps_make_no_gap_and_a_lost_sample_does(late, by_s):
    numbers = np.delete(np.arange(90_001), 80_000)
    stamps = 500 + numbers / 30_000
    stamps[late] += by_s
    np.testing.assert_array_equal(lsl_numbers(lsl.Clock(30_000, 0.02), np.split(stamps, 300)), numbers)


def ticks(first, count):
    return 60 * 10**9 + (first + np.arange(count)) * 10**9 // 30_000


def test_ctrl_c_ends_the_blackrock_bridge(cerebus):
    interrupter = threading.Thread(
        target=lambda: (until(lambda: cerebus.callbacks), os.kill(os.getpid(), signal.SIGINT))
    )
    interrupter.start()
    assert run_json("bridge", "blackrock", "--device", "nplay", "--ingest", "inproc://nowhere")["samples"] == 0
    interrupter.join()


@pytest.mark.parametrize(
    "change", [{"ids": [*range(2, 18), 30]}, {"ids": list(range(2, 18))}, {"ids": []}, {"filter": 6}]
)
def test_a_changed_blackrock_group_is_held_back_until_it_is_set_back(session, cerebus, change, server):
    before = {key: getattr(cerebus, key) for key in change}
    with bridged("blackrock", device="hub1") as bridge:
        cerebus.play(ticks(0, 32), session.counts[:32])
        bridge.block()
        vars(cerebus).update(change)
        if "filter" in change:
            until(lambda: "ALARM" in bridge.said[-1])
        cerebus.play(ticks(32, 32), session.counts[32:64, : len(cerebus.ids) - 1])
        refusal = bridge.block()
        assert not len(refusal.samples)
        server.ingest.send_multipart([wire.pack_header(refusal, "bridge"), b""])
        server.status_when(lambda status: refusal.refused in " ".join(status["alarms"]))
        vars(cerebus).update(before)
        until(
            lambda: cerebus.play(ticks(64, 32), session.counts[64:96]) or bridge.said[-1] == "Sending again.", "samples"
        )


def test_a_group_that_is_filtered_to_the_lfp_band_is_refused(cerebus):
    cerebus.filter = 6
    assert "0-250 Hz" in error_of("bridge", "blackrock", "--device", "hub1", *NOWHERE)
    assert "0-250 Hz" in error_of(
        "bridge", "blackrock", "--device", "hub1", "--group", "2k", "--kind", "band", *NOWHERE
    )
    for meant in (["--kind", "broadband"], ["--group", "raw"]):
        run_json("bridge", "blackrock", "--device", "hub1", *meant, *NOWHERE, "--seconds", 0.01)


def test_a_device_in_standby_is_left_alone(session, cerebus, monkeypatch):
    monkeypatch.setattr(blackrock, "SILENCE_S", 0.1)
    with bridged("blackrock", device="nsp") as bridge:
        until(lambda: cerebus.callbacks)
        cerebus.runlevel = mocks.STANDBY
        until(lambda: sum("run level 30" in line for line in bridge.said) > 4)
        cerebus.play(ticks(0, 1500), session.counts[:1500])
        bridge.updates(1)
    assert (cerebus.resets, cerebus.devices) == (0, ["NSP"])


def test_packets_out_of_turn_are_no_restart(session):
    clock, columns, counts = DeviceClock(30_000), numbered_columns(30_000, 16), session.counts
    batches = [[0, 1, 2], [4, 3, 5], [6, 6, 8], [7], [9, 2, 10]]
    chunks = [each for rows in batches for each in clock.chunks(columns, ticks(0, 11)[rows], counts[rows])]
    numbers = [each.first_sample - 1_800_000 + row for each in chunks for row in range(len(each.samples))]
    assert numbers == [0, 1, 2, 3, 4, 5, 6, 8, 9, 10]
    np.testing.assert_array_equal(np.vstack([each.samples for each in chunks]), counts[numbers])


def test_lsl_stamps_from_the_time_of_each_push_make_a_gap_only_beyond_gap_s():
    clock, rng = lsl.Clock(30_000, 0.02), np.random.default_rng(0)
    chunks = [first + np.arange(300) for first in range(0, 30_000, 300) if not 15_000 <= first < 18_000]
    numbers = lsl_numbers(clock, [each / 30_000 + rng.uniform(0, 0.005) for each in chunks])
    [row] = np.flatnonzero(np.diff(numbers) != 1)
    assert (row, numbers[row + 1]) == (14_999, pytest.approx(18_000, abs=150))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["blackrock"], "name the device with --device"),
        (["blackrock", "--device", "hub1", "--group", "2k"], "--kind band"),
        (["blackrock", "--device", "hub1", "--hand", "flex"], "CHANNEL:EXTENDED:FLEXED"),
        (["open-ephys", "--address", "5556"], "--address takes"),
        (["spikeglx", "--stream", "probe"], "--stream takes imec0"),
        (["lsl"], "--stream"),
    ],
)
def test_a_mistake_gets_a_message_before_anything_connects(cerebus, arguments, message):
    assert message in error_of("bridge", *arguments, *NOWHERE)
    assert cerebus.devices == []


@pytest.mark.parametrize(
    ("failure", "message"),
    [(OSError("no library"), "glibc"), (RuntimeError("Receive buffer size too small"), "rmem_max")],
)
def test_blackrock_names_the_cause_of_a_broken_installation(cerebus, failure, message):
    cerebus.failures.append(failure)
    assert message in error_of("bridge", "blackrock", "--device", "nplay", *NOWHERE)


@pytest.mark.parametrize(
    ("rig", "module"), [("blackrock", "pycbsdk"), ("brand", "redis"), ("falcon", "flatbuffers"), ("lsl", "pylsl")]
)
def test_a_missing_extra_names_the_install_command(monkeypatch, rig, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install 'spikeband[{rig}]'" in error_of("bridge", rig, "--device", "nplay", "--stream", "x", *NOWHERE)


def test_every_rig_has_a_config_and_every_key_is_documented():
    amplifiers = set(registry.names("rigs")) - {"serial"}
    assert [rig for rig in amplifiers if load_settings(ROOT / "configs" / f"{rig}.toml").rig == RigSettings()] == []
    page = (ROOT / "docs" / "rigs.md").read_text()
    assert [key for key in dotted_keys(RigSettings, "rig.") if f"`{key}`" not in page] == []

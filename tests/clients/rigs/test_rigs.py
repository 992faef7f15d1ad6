import json
import os
import sys
from pathlib import Path
from socket import socket as TcpSocket

import numpy as np
import pytest

import rig_mocks as mocks
from bridged import Session, bridged
from oracles import band_power, noise
from rig import TIMEOUT_S, error_of, run_json, take, until
from spikeband import registry
from spikeband.settings.files import dotted_keys, load_settings
from spikeband_clients.rigs import blackrock, lsl
from spikeband_clients.rigs.settings import RigSettings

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


def test_open_ephys_says_when_its_channels_change(session):
    with mocks.publisher() as socket, bridged("open-ephys", address=socket.last_endpoint.decode()) as bridge:
        socket.recv()
        send(socket, open_ephys(session, session.runs[0], channels=[0, 1]))
        send(socket, open_ephys(session, session.runs[1], channels=[0, 1, 2]))
        until(lambda: bridge.counts.channels == 3)
    assert any("have changed" in line for line in bridge.said)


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
    with bridged("blackrock", device="nsp", group="2k", kind="band") as bridge:
        cerebus.play(np.arange(200) * 500_000, session.counts[:200], group="SR_2kHz")
        features = [each.features for each in bridge.updates(2)]
        until(lambda: len(cerebus.devices) > 2)
    np.testing.assert_allclose(features, np.abs(session.counts[:200] / 4).reshape(2, 100, -1).mean(axis=1), rtol=1e-6)


def test_drifting_ptp_time_makes_no_gaps():
    stamps = 1_700_000_000 * 10**9 + np.rint(np.arange(90_000) * 1e9 / 29_997).astype(np.int64)
    clock = blackrock.Clock(30_000)
    numbers = np.concatenate([clock.numbers(batch) for batch in np.split(stamps, 3000)])
    np.testing.assert_array_equal(numbers, 1_700_000_000 * 30_000 + np.arange(90_000))


def test_lsl_stamps_from_the_time_of_each_push_make_a_gap_only_beyond_gap_s():
    clock, rng = lsl.Clock(30_000, 0.02), np.random.default_rng(0)
    chunks = [first + np.arange(300) for first in range(0, 30_000, 300) if not 15_000 <= first < 18_000]
    numbers = np.concatenate([clock.numbers(each / 30_000 + rng.uniform(0, 0.005)) for each in chunks])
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


@pytest.mark.parametrize(("rig", "module"), [("blackrock", "pycbsdk"), ("falcon", "flatbuffers"), ("lsl", "pylsl")])
def test_a_missing_extra_names_the_install_command(monkeypatch, rig, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install 'spikeband[{rig}]'" in error_of("bridge", rig, "--device", "nplay", "--stream", "x", *NOWHERE)


def test_every_rig_has_a_config_and_every_key_is_documented():
    amplifiers = set(registry.names("rigs")) - {"serial"}
    assert [rig for rig in amplifiers if load_settings(ROOT / "configs" / f"{rig}.toml").rig == RigSettings()] == []
    page = (ROOT / "docs" / "rigs.md").read_text()
    assert [key for key in dotted_keys(RigSettings, "rig.") if f"`{key}`" not in page] == []

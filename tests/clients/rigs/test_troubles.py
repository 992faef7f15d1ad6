"""A bridge's troubles reach the operator, and a reward counts only when a device has taken it."""

import os
import pty
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import rig_mocks as mocks
from bridged import bridged
from playing_rigs import second_of
from rig import error_of, run_json, until
from spikeband.errors import SpikebandError
from spikeband_clients.rigs import open_ephys
from spikeband_clients.rigs.rig import Request
from spikeband_clients.rigs.settings import RigSettings

ALL = "ingest", "updates", "control"


def has_alarm(words):
    return lambda status: any(words in each for each in status["alarms"])


def is_given(server):
    """Asks for a reward, and waits to hear what became of it."""
    before = server.control.status()
    server.control.event("reward", {"duration_s": 0.01})
    after = server.status_when(lambda now: any(now[key] > before[key] for key in ("rewards", "rewards_not_given")))
    return after["rewards"] > before["rewards"]


def test_an_unplugged_reward_device_is_an_alarm_and_its_rewards_do_not_count(server, tmp_path):
    def plug_in():
        ends = pty.openpty()
        port.unlink(missing_ok=True)
        port.symlink_to(os.ttyname(ends[1]))
        return ends

    port = tmp_path / "juice"
    bridge = server.child("bridge", "serial", "--address", port, "--pulse", "reward:0", *server.flags(*ALL))
    server.status_when(has_alarm("gives no pulses"))
    ends = plug_in()
    server.status_when(alarms=[])
    until(lambda: is_given(server))
    for end in ends:
        os.close(end)
    given = server.status_when(has_alarm(str(port)))["rewards"]
    assert not is_given(server)
    server.status_when(lambda status: any("not given" in each for each in status["warnings"]))
    ends = plug_in()
    server.status_when(alarms=[], rewards=given)
    until(lambda: is_given(server))
    bridge.kill()
    server.stop()
    assert run_json("report", server.session, "--out", tmp_path / "day.html")["sessions"][0]["rewards"] == given + 1
    assert "A reward was not given: no bridge took it" in (tmp_path / "day.html").read_text()
    resumed = server.resumed()
    resumed.control.event("reward")
    assert resumed.control.status()["rewards"] == given + 1
    for end in ends:
        os.close(end)


def test_spikeglx_gives_a_reward_after_it_has_closed_the_idle_connection_and_says_why_it_refuses_one(server):
    with mocks.RunningSpikeGlx(second_of(2), idle_s=1) as rig:
        wiring = ["--pulse", "reward:Dev1/port0/line0"]
        server.child("bridge", "spikeglx", "--address", rig.address, *wiring, *server.flags(*ALL))
        server.status_when(state="running")
        for _ in range(2):
            until(lambda: time.sleep(1.5 * rig.idle_s) or is_given(server))
        assert [bits for _, bits in rig.lines].count("4294967295") == 2
        rig.has_outputs = False
        assert not is_given(server)
        server.status_when(has_alarm("January 2025"), rewards=2)


def test_an_alert_that_is_not_repeated_clears_by_itself(server):
    server.control.request("alert", key="valve", text="stuck", for_s=1)
    server.control.alert("lamp", "off")
    server.status_when(alarms=["off"])


def test_a_rig_that_has_never_sent_is_an_alarm(server):
    with mocks.publisher() as plugin:
        server.child("bridge", "falcon", "--address", plugin.last_endpoint.decode(), *server.flags(*ALL))
        server.status_when(has_alarm("no samples have come"))


def test_a_bridge_that_fails_leaves_its_reason_as_an_alarm(server):
    server.child("bridge", "spikeglx", "--stream", "probe", *server.flags(*ALL))
    server.status_when(has_alarm("--stream takes"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"serial": "1843 0"}, "ALARM: holding the samples back: this is not the rig that it was: its serial number"),
        ({"bank": 1}, "ALARM: holding the samples back: this is not the rig that it was: its map of electrodes"),
        ({"volts": 0.5e-6}, "warning: the rig is set up otherwise now: its µV a count was 0.25, and is 0.5"),
    ],
)
def test_a_rig_that_comes_back_is_compared_with_the_one_that_left(change, words):
    with mocks.RunningSpikeGlx(second_of(2)) as rig, bridged("spikeglx", address=rig.address) as bridge:
        bridge.samples(300)
        rig.is_running = False
        until(lambda: any("Waiting" in each for each in bridge.said))
        vars(rig).update(change, is_running=True)
        until(lambda: any(each.startswith(words) for each in bridge.said))


@pytest.mark.parametrize("pulse", ["reward:0", "reward:9", "mark:1:0.005", "reward:1"])
def test_a_pulse_that_the_open_ephys_board_would_ignore_is_refused_at_the_start(pulse):
    nowhere = [part for name in ALL for part in (f"--{name}", "inproc://nowhere")]
    assert "lines 1 to 8" in error_of(
        "bridge", "open-ephys", "--pulse", pulse, "--set", "task.reward_s=0.005", *nowhere
    )


def test_an_open_ephys_pulse_fails_if_it_is_too_short_or_the_gui_is_not_acquiring():
    class IdleGui(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers["Content-Length"] or 0))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"mode":"IDLE"}')

        do_PUT = do_GET

    with HTTPServer(("127.0.0.1", 0), IdleGui) as gui:
        threading.Thread(target=gui.serve_forever, args=(0.02,), daemon=True).start()
        port = open_ephys._port(Request(RigSettings(http_port=gui.server_port), print))
        with pytest.raises(SpikebandError, match="would ignore"):
            port.pulse("1", 0.004)
        with pytest.raises(OSError, match="not acquiring"):
            port.pulse("1", 0.1)
        gui.shutdown()

"""Events out to rigs as pulses and comments, and digital inputs in as events. No hardware is involved."""

import json
import os
import pty
import select
import signal
import threading
import time
from contextlib import nullcontext
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

from oracles import noise
from rig import TIMEOUT_S, take, until
from rig_mocks import SpikeGlx, open_ephys_messages, publisher
from spikeband_clients.rigs import blackrock
from spikeband_clients.rigs.device_clock import DeviceClock
from spikeband_clients.rigs.pulses import Port, Pulser
from spikeband_clients.rigs.settings import RigSettings


def test_a_serial_line_is_pulsed_left_low_and_never_for_an_old_event(server):
    terminal, device = pty.openpty()
    wiring = ["--pulse", "reward:0", "--pulse", "mark:3:0.01"]
    bridge = server.child(
        "bridge", "serial", "--address", os.ttyname(device), *wiring, *server.flags("ingest", "updates")
    )

    def next_bytes(count):
        return [
            os.read(terminal, 1)[0] if select.select([terminal], [], [], TIMEOUT_S)[0] else None for _ in range(count)
        ]

    assert next_bytes(2) == [0, 0]
    until(lambda: server.control.event("mark") and select.select([terminal], [], [], 0.5)[0])
    assert next_bytes(2) == [8, 0]
    bridge.send_signal(signal.SIGSTOP)
    os.waitpid(bridge.pid, os.WUNTRACED)
    server.control.event("mark")
    time.sleep(0.5)
    bridge.send_signal(signal.SIGCONT)
    until(lambda: "too late" in server.stderr)
    server.control.event("reward", {"duration_s": 5})
    assert until(lambda: next_bytes(1)[0]) == 1  # a line may have been lowered once more
    bridge.terminate()
    assert (next_bytes(1), bridge.wait(TIMEOUT_S)) == ([0], 0)
    os.close(terminal)
    os.close(device)
    assert "No samples" not in server.stderr


@pytest.mark.parametrize("earlier", [{"topic": "status", "run": "before"}, {"topic": "event", "name": "other"}, None])
def test_a_backlog_that_begins_with_a_servers_first_status_gives_no_pulse(earlier):
    def sent(update):
        return update and {"data": None, "sent_ns": time.perf_counter_ns()} | update

    def updates():
        yield sent(earlier)
        backlog = [sent({"topic": "status", "run": "now"}), sent({"topic": "event", "name": "old"})]
        time.sleep(0.4)
        yield from backlog
        yield sent({"topic": "event", "name": "next"})
        while True:
            yield time.sleep(0.01)
            yield sent({"topic": "event", "name": "new"})

    coming, lines, warnings = updates(), [], []
    feed = SimpleNamespace(get=lambda _: next(coming))
    pulser = Pulser(RigSettings(pulses=["old:0", "new:1", "next:2"]), lambda: nullcontext(feed), warnings.append)
    with pulser.driving(Port(pulse=lambda line, _: lines.append(line))):
        until(lambda: "1" in lines)
    # What follows a backlog at once can be told from it only by an earlier update of the same server.
    assert set(lines) == ({"1", "2"} if earlier and "run" not in earlier else {"1"})
    assert "too late" in warnings[0]


def test_open_ephys_gets_triggers_and_gives_its_ttl_edges(server):
    texts = []

    class Gui(BaseHTTPRequestHandler):
        def do_PUT(self):
            texts.append((self.path, json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"]))
            self.send_response(200)
            self.end_headers()

    with publisher() as plugin, HTTPServer(("127.0.0.1", 0), Gui) as gui:
        threading.Thread(target=gui.serve_forever, args=(0.02,), daemon=True).start()
        feed, flags = server.feed("event"), server.flags("ingest", "updates", "control")
        own = ["--pulse", "reward:2", "--comments", "--input", "digital", "--set", f"rig.http_port={gui.server_port}"]
        server.child("bridge", "open-ephys", "--address", plugin.last_endpoint.decode(), *own, *flags)
        plugin.recv()
        for first in range(0, 6000, 600):
            server.status_when(lambda status, first=first: first < 3000 or status["samples"])
            for frames in open_ephys_messages(first, noise(600, 2), 30_000)[0 if first == 4800 else 1 :]:
                plugin.send_multipart(frames)
        edge = take(feed, 1)[0]
        assert (edge["name"], edge["t"], edge["data"]) == ("input", 0.16, {"line": 0, "value": 0})
        until(lambda: server.control.event("reward", {"duration_s": 0.2}) and (time.sleep(0.2) or len(texts) > 1))
        gui.shutdown()
    assert texts[0] == ("/api/message", "ACQBOARD TRIGGER 2 200")
    assert texts[1][1].startswith("spikeband reward seq=")


def test_spikeglx_sends_only_the_hand_sets_its_lines_and_reports_a_word(server):
    feed = server.feed("event")
    with SpikeGlx([(0, np.repeat([[100, 0], [300, 1]], 5, axis=0).astype("<i2"))], 30_000, stops=False) as rig:
        rig.blocks.extend((10 + 10 * each, np.full((10, 2), [300, 1], "<i2")) for each in range(3000))
        own = ["--hand-only", "--hand", "AP0:100:500", "--input", "AP1", "--pulse", "go:Dev1/port0/line2"]
        server.child(
            "bridge", "spikeglx", "--address", rig.address, *own, *server.flags("ingest", "updates", "control")
        )
        status = server.status_when(lambda status: status["streams"])
        until(lambda: server.control.event("go") and (time.sleep(0.1) or len(rig.lines) > 2))
    assert [each["kind"] for each in status["streams"]] == ["hand"]
    assert [bits for _, bits in rig.lines[:3]] == ["0", "4294967295", "0"]
    positions = server.feed()
    server.send(noise(1500, 2))
    assert take(positions, 1)[0]["position"] == [0.5]
    edge = next(each for each in iter(lambda: take(feed, 1)[0], None) if each["name"] == "input")
    assert edge["data"] == {"line": "AP1", "value": 1}


def test_blackrock_sets_an_output_cuts_a_comment_and_places_an_input():
    calls = []
    port = blackrock._port(
        SimpleNamespace(set_digital_output=lambda *given: calls.append(given), send_comment=calls.append)
    )
    port.set_line("281", True)
    port.comment("é" * 100)
    assert calls == [(281, 1), "é" * 63]
    clock = DeviceClock(30_000)
    clock.numbers(np.array([10**9, 10**9 + 33_333]))
    assert clock.number_at(10**9 - 10**6) == 29_970

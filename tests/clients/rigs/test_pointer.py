"""The computer's own pointer, on an X server of the test's own."""

import json
import queue
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest

from presses import QUIET
from rig import TIMEOUT_S, error_of, run_json, run_process, take
from spikeband.settings import Settings
from spikeband.store import decoder_files
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients.tasks.protocols import task_named

WIDTH, HEIGHT = 1001, 601
SUBJECT = {"kind": "features", "can_move": False, "channels": 48, "tuning": 2, "click_within": 0.6}


@pytest.fixture
def window(monkeypatch):
    """Gives the next line of what was done to its buttons. Ask for it first, so that it outlasts the bridge."""
    pytest.importorskip("tkinter")
    if not shutil.which("Xvfb"):
        pytest.skip("Xvfb is not installed")
    with ExitStack() as stack:

        def start(*command):
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
            stack.callback(process.terminate)
            return process.stdout

        display = start("Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", f"{WIDTH}x{HEIGHT}x24")
        monkeypatch.setenv("DISPLAY", f":{display.readline().strip()}")
        # Without a file of keys, python-xlib prints a warning.
        monkeypatch.setenv("XAUTHORITY", "/dev/null")
        output, lines = start(sys.executable, Path(__file__).parents[2] / "button_window.py"), queue.Queue()
        threading.Thread(target=lambda: [lines.put(line.split()) for line in output], daemon=True).start()
        assert lines.get(timeout=TIMEOUT_S) == ["ready"]
        yield lambda: lines.get(timeout=TIMEOUT_S)


def start_bridge(server):
    bridge = server.child("bridge", "pointer", *server.flags("updates", "control"))
    server.status_when(lambda _: f"{WIDTH} × {HEIGHT} pixels" in server.stderr)
    return bridge


def test_a_simulated_person_presses_the_buttons_of_a_real_window(window, start_server, tmp_path):
    settings = Settings(subject=SUBJECT)
    with local_link(settings, 0) as link:
        task_named("person", link, settings, 0).run_protocol()
        state = link.engine.loop.snapshot()
    decoder_files.savable(state.decoder).save(tmp_path / "cursor.npz")
    server = start_server("--decoder", tmp_path / "cursor.npz", "--set", "adapt.free_use=true", "--set", "stall_s=20")
    server.control.use(server.control.request("load", file=decoder_files.to_bytes(state.click))["decoder"])
    start_bridge(server)
    flags = [f"--set=subject.{key}={json.dumps(value)}" for key, value in (SUBJECT | {"uses_computer": True}).items()]
    done = run_process("simulate", "--speed", 5, "--seconds", 30, "--json", *flags, *server.flags("ingest", "updates"))
    clicks = json.loads(done.stdout)["clicks"]
    right = [each["button"] for each in clicks if each["button"] == each["wanted"]]
    assert len(right) >= 0.8 * len(clicks) >= 6
    seen = [window()[:2] for _ in range(2 * len(clicks))]
    assert seen == [[action, str(each["button"])] for each in clicks for action in ("down", "up")]
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0


def test_it_drags_pauses_and_lets_go_at_a_freeze_and_a_crash(window, start_server):
    server = start_server("--set", "answer_wait_s=20", "--set", "stall_s=20", "--set", "bin_s=0.5")
    asked, bins = server.feed("features"), iter(range(100))
    server.control.request("drive", name="script", seq=0, position=[0.5, 0.5])
    server.control.use("script")
    start_bridge(server)

    def go(x, y, *presses):
        for pressed in presses:
            server.send_rows(QUIET[[bin := next(bins)]], bin, rate_hz=2)
            seq = take(asked, 1)[0]["seq"]
            server.control.request("drive", name="script", seq=seq, position=[x, y], pressed=bool(pressed))

    go(0.1, 0.1, 0, 0, 1)
    go(0.9, 0.75, 1, 0)
    assert [window(), window()] == [["down", "0", "100", "540"], ["up", "0", "900", "150"]]
    go(0, 1, 1, 0)
    go(0.3, 0.3, 1, 0)
    server.status_when(lambda status: any("paused the pointer" in each for each in status["warnings"]))
    go(0, 1, 1, 0, 1, 0)
    go(0.6, 0.6, 1)
    server.control.freeze()
    go(0.9, 0.9, 1, 0, 1, 0)
    server.control.freeze(False)
    assert [window(), window()] == [["down", "21", "600", "240"], ["up", "21", "600", "240"]]
    go(0.2, 0.2, 0, 1)
    assert window() == ["down", "7", "200", "480"]
    server.crash()
    assert window() == ["up", "7", "200", "480"]


def test_a_bridge_without_a_screen_says_so(server, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    assert "should be like 1920x1080" in error_of("bridge", "pointer", "--screen", "big", *server.flags("control"))
    if sys.platform == "linux":
        assert "no screen" in run_process("bridge", "pointer", *server.flags("updates", "control")).stderr

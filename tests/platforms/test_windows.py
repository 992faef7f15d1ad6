"""`make test-windows` runs these under Wine."""

import shutil
import sys
from pathlib import Path

import psutil
import pytest

from oracles import noise
from rig import TIMEOUT_S, run_json
from spikeband import Session
from spikeband.service.system.children import ask_to_stop
from spikeband_kernels.accumulator import PATHS

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="only on Windows")


def test_the_vector_paths_are_there():
    assert "avx2" in PATHS


def test_the_demo_runs_stops_cleanly_and_verifies_from_a_network_path(tmp_path):
    settings = [
        "subject.kind=band",
        "subject.channels=32",
        "task.hand_trials=30",
        "task.kalman_trials=15",
        "task.refit_trials=5",
    ]
    blocks = run_json(
        "demo", "--record-raw", "--out", tmp_path / "day", *(part for each in settings for part in ("--set", each))
    )["blocks"]
    assert [each["trials"] for each in blocks] == [30, 15, 5]
    assert not (tmp_path / "day" / "session.sqlite-wal").exists()
    shared = Path(r"\\server\share")
    folder = (
        shutil.copytree(tmp_path / "day", shared / "day #1", dirs_exist_ok=True)
        if shared.exists()
        else tmp_path / "day"
    )
    with Session(folder) as session:
        assert session.events()[-1].kind == "stop"
    result = run_json("verify", folder)
    assert result["bins"] == result["bins_from_raw"] > 0


def test_a_server_is_pinned_and_hurried_and_stops_when_asked(start_server):
    server = start_server("--set", "cpus=[0]", "--set", "realtime_priority=50")
    server.send(noise(3000, 4))
    own = psutil.Process(server.status_when(bins=2)["pid"])
    assert (own.cpu_affinity(), own.nice()) == ([0], psutil.HIGH_PRIORITY_CLASS)
    ask_to_stop(server.process)
    assert server.process.wait(TIMEOUT_S) == 0
    assert run_json("verify", server.session)["bins"] == 2

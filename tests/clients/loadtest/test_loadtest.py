import json

import pytest

from oracles import noise
from rig import error_of, run, run_json
from spikeband_clients.loadtest.generator import Load
from spikeband_clients.loadtest.measure import sweep

pytestmark = pytest.mark.slow


def test_it_reports_the_server_beside_the_relay_and_fails_an_impossible_limit(tmp_path):
    options = ["--channels", 32, "--seconds", 1, "--subscribers", 3, "--keep-awake", "--plot", tmp_path / "plot.png"]
    result = run("loadtest", *options, "--max-p99-us", 0.001, "--json", "--set", "cpus=[100000]")
    assert result.exit_code == 1
    assert "against a limit" in result.stderr
    assert "cannot pin" in result.stderr
    report = json.loads(result.stdout)
    assert (report["timed_topic"], report["keep_awake"], report["missing_samples"]) == ("position", True, 0)
    for side in (report, report["relay"]):
        assert side["bins"] == 20
        assert 0 < side["latency_us"]["p50"] <= side["latency_us"]["max"] <= side["latency_from_due_us"]["max"]
        assert side["memory_mb"] > 0
    assert {"receive", "features", "decode", "publish"} <= report["stages_us"].keys()
    assert (tmp_path / "plot.png").exists()


def test_it_can_load_a_named_server_but_not_one_that_has_other_input(start_server):
    idle, busy = start_server("--set", "busy_poll=true"), start_server()
    endpoints = ("ingest", "updates", "control")
    report = run_json("loadtest", "--seconds", 0.5, "--block-ms", 10, "--max-p99-us", 1e9, *idle.flags(*endpoints))
    assert report["timed_topic"] == "features"
    assert idle.control.status()["bins"] >= report["bins"] == 10
    busy.send(noise(1500, 2))
    busy.status_when(bins=1)
    assert "other input" in error_of("loadtest", *busy.flags(*endpoints))
    assert busy.control.status()["blocks"] == 1


def test_the_sweep_closes_in_on_the_limit():
    steps = list(sweep(Load(96, 1), lambda load: {"channels": load.channels, "real_time": load.channels <= 5000}))
    assert 5000 * 7 / 8 <= max(step["channels"] for step in steps if step["real_time"]) <= 5000
    assert len(steps) < 12

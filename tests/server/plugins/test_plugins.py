"""Other packages' decoders, features, tasks, rigs and readers, each through real processes."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import installed
from oracles import SOUND, noise
from rig import error_of, run_json, run_process, take
from spikeband import Session, SpikebandError

pytestmark = pytest.mark.slow

FAULTY = {
    "spikeband.decoders": {
        "moody": "faulty_plugins:Moody",
        "unseeded": "faulty_plugins:Unseeded",
        "gone": "no_such_module:Gone",
        "kalman": "faulty_plugins:Moody",
    },
    "spikeband.features": {"fussy": "faulty_plugins:Fussy"},
    "spikeband.tasks": {"careless": "faulty_plugins:Careless"},
    "spikeband.rigs": {"ramp": "faulty_plugins:ramp"},
    "spikeband.readers": {"ramp": "faulty_plugins:Ramp", "gone": "no_such_module:Gone"},
    "spikeband.settings": {"ramp": "faulty_plugins:RampSettings", "gone": "no_such_module:Gone"},
}


@pytest.fixture
def example(monkeypatch, tmp_path):
    installed.install_example(monkeypatch, tmp_path / "site")


@pytest.fixture
def faulty(monkeypatch, tmp_path):
    installed.install(monkeypatch, tmp_path / "site", "lab-things", FAULTY, Path(installed.__file__).parent)


def succeeds(*arguments):
    result = run_process(*arguments, "--json")
    assert result.returncode == 0, result.stdout + result.stderr
    return json.loads(result.stdout.splitlines()[-1])


def test_the_examples_task_trains_its_decoder_on_its_feature_and_verifies(example, tmp_path):
    settings = [
        "features=sbp,line-length",
        "line_length.step=2",
        "wiener.ridge=0.05",
        "task.method=wiener",
        "delayed.longest_delay_s=0.4",
    ]
    settings += [
        "subject.channels=16",
        "subject.kind=band",
        "subject.tuning=3",
        "task.hand_trials=30",
        "task.kalman_trials=3",
    ]
    settings += ["task.refit_trials=5", "task.timeout_s=3", "answer_wait_s=5"]
    flags = [part for each in settings for part in ("--set", each)]
    hand, _, wiener = succeeds("demo", "--protocol", "delayed", "--record-raw", "--out", tmp_path / "day", *flags)[
        "blocks"
    ]
    assert (hand["success_rate"] > 0.9, 0.04 < hand["own"]["delay_s"] < 0.4, wiener["trials"]) == (True, True, 5)
    result = succeeds("verify", tmp_path / "day")
    assert result["bins_from_raw"] == result["bins"]

    # This process does not have the package.
    with Session(tmp_path / "day") as session:
        assert session.trials()[-1].source.startswith("wiener-")
        assert {state for (state,) in session.column("state")} >= {"delay", "reach", "hold"}
        samples, first = session.raw_files()[0].read(0, 100), next(session.updates())
        scale = session.raw_files()[0].format.scale
    np.testing.assert_allclose(
        first.features[16:], scale * np.abs(samples[2:] - 1.0 * samples[:-2]).mean(axis=0), rtol=1e-4
    )
    run_json("report", tmp_path / "day", "--out", tmp_path / "report.html")
    assert "<th>delay_s</th>" in (tmp_path / "report.html").read_text()
    [file] = (tmp_path / "day" / "decoders").glob("wiener-*")
    assert "install the package spikeband-example" in error_of("serve", "--decoder", file)
    assert "conflicts" in run_process("serve", "--decoder", file, "--set", "line_length.step=3").stderr
    subprocess.run(
        [sys.executable, installed.EXAMPLES / "session_figure.py", tmp_path / "day", tmp_path / "a.png"], check=True
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_is_evaluated_with_its_settings_and_conforms(example, tmp_path):
    SOUND.save(table := tmp_path / "table.npz")
    plain, shrunk = (
        succeeds("evaluate", table, "--method", "wiener", "--jobs", 1, "--set", f"wiener.ridge={ridge}")
        for ridge in (0.1, 1000)
    )
    assert min(plain["position_r"]) > 0.9
    assert shrunk["position_rmse"][0] > 3 * plain["position_rmse"][0]
    assert "wiener.ridge" in run_process("evaluate", table, "--set", "wiener.ridge=-1").stderr
    code = "import test_example as each; each.test_the_decoder(); each.test_the_feature()"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_check_finds_a_decoder_that_does_not_repeat(faulty):
    code = "from spikeband.plugins import *; check_decoder('kalman'); check_feature('tcr'); check_decoder('unseeded')"
    assert (
        "twice gives two results" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )


def test_a_decoder_that_raises_or_hangs_costs_only_its_bins(faulty, start_server):
    server = start_server("--set", "gone.anything=1", "--set", "guard=false", "--set", "answer_wait_s=1")
    assert "'gone' of the package lab-things cannot be loaded" in server.stderr
    server.send_rows(SOUND.position[:500], kind="hand")
    server.send_rows(SOUND.features[:500])
    server.status_when(bins=500)
    kalman = server.control.train("kalman")["decoder"]
    server.control.train("moody")
    rows, feed = np.tile(SOUND.features[:500].mean(axis=0), (9, 1)), server.feed("position")
    for row, channel in ((2, 0), (4, 2), (6, 1)):
        rows[row, channel] += 3 * SOUND.features[:500, channel].std()
    server.send_rows(rows, 500)
    shown = take(feed, 9)
    assert [each["velocity"][0] for each in shown] == [0, 0.001, 0, 0.002, 0, 0.003, 0, 0, 0]
    assert [at for at, each in enumerate(shown) if each["quality"] == "held,plugin_fault"] == [2, 4, 6, 7, 8]
    server.status_when(lambda status: "'moody' took longer than 1000 ms" in str(status["alarms"]))
    server.control.use(kalman)
    server.send_rows(rows[:1], 509)
    assert take(feed, 1)[0]["quality"] == "ok"
    assert server.stop() == 0
    assert succeeds("verify", server.session)["bins"] == 510


@pytest.mark.parametrize("was_in_use", [False, True])
def test_a_session_resumes_without_a_plugin_that_has_gone(was_in_use, faulty, start_server, monkeypatch):
    server = start_server("--set", "answer_wait_s=5")
    server.send_rows(SOUND.position[:500], kind="hand")
    server.send_rows(SOUND.features[:500])
    server.status_when(bins=500)
    kalman = server.control.train("kalman")["decoder"]
    moody = server.control.train("moody", activate=was_in_use)["decoder"]
    server.crash()
    monkeypatch.delenv("PYTHONPATH")
    control = server.resumed().control
    with pytest.raises(SpikebandError, match="install the package lab-things"):
        control.freeze(False) if was_in_use else control.use(moody)
    assert control.status()["frozen"]
    control.use(kalman)
    control.freeze(False)
    assert (control.status()["source"], control.status()["frozen"]) == (kalman, False)


def test_a_feature_that_raises_faults_its_whole_bin(faulty, start_server):
    server = start_server("--set", "features=sbp,fussy", "--set", "answer_wait_s=5", "--record-raw")
    feed, samples = server.feed("features"), (noise(4500, 2) / 1000).astype(np.float32)
    samples[2000] = 500
    server.send(samples)
    assert ["plugin_fault" in each["quality"] for each in take(feed, 3)] == [False, True, False]
    server.status_when(lambda status: "too large" in str(status["alarms"]))
    assert server.stop() == 0
    assert succeeds("verify", server.session)["bins_from_raw"] == 3


def test_a_rig_a_reader_and_a_task_beside_a_broken_plugin(faulty, server, tmp_path):
    plugins = succeeds("info")["plugins"]
    assert (plugins["rigs: ramp"], "No module named" in plugins["decoders: gone"]) == ("lab-things", True)
    assert "left out" in plugins["decoders: kalman (faulty_plugins:Moody)"]
    feed = server.feed("features")
    server.child("bridge", "ramp", "--kind", "band", "--set", "ramp.level=3", *server.flags("ingest", "updates"))
    assert take(feed, 1)[0]["features"].tolist() == [3, 3]
    assert (
        "'careless' failed in trial 0: ZeroDivisionError"
        in run_process(
            "demo", "--protocol", "careless", "--out", tmp_path / "a", "--set", "subject.kind=features"
        ).stderr
    )
    np.full((3000, 3), 7, np.int16).tofile(tmp_path / "day.ramp")
    succeeds("features", tmp_path / "day.ramp", "--kind", "band", "--set", "ramp.level=2", "--out", tmp_path / "t.npz")
    assert np.load(tmp_path / "t.npz")["features"].tolist() == [[14] * 3] * 2

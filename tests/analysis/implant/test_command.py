import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import circuits
from oracles import tuned_table
from rig import error_of, run, run_json
from spikeband import Decoder, Table, train

pytestmark = pytest.mark.slow
FORMATS = Path(__file__).parents[2] / "formats"
TABLE = tuned_table(bins=400, noise_sd=2)


@pytest.fixture
def command(tmp_path):
    TABLE.save(tmp_path / "table.npz")
    train(TABLE).save(tmp_path / "kalman.npz")
    return ["implant", tmp_path / "kalman.npz", "--on", tmp_path / "table.npz", "--out", tmp_path / "my chip"]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "day.bin"
    run_json("simulate", "--out", path, "--seconds", 20, "--set", "subject.channels=6", "--set", "subject.tuning=3")
    return path


def words(path):
    return np.frombuffer(bytes.fromhex(path.read_text()), ">i2")


def test_a_table_gives_a_filter_whose_vectors_mean_what_its_description_says(command):
    report, out = run_json(*command), command[-1]
    position, _ = Decoder.load(command[1]).decode(TABLE, guard=False)
    assert report["float_position_r"][0] == pytest.approx(np.corrcoef(position[:, 0], TABLE.position[:, 0])[0, 1])
    assert report["position_r_lost"] == max(np.subtract(report["float_position_r"], report["position_r"])) < 0.001
    design = json.loads((out / "design.json").read_text())
    features, expected = words(out / "features.hex").reshape(100, -1), words(out / "expected.hex").reshape(100, -1)
    np.testing.assert_allclose(features * design["feature_step"], TABLE.features[:100], atol=0.02)
    np.testing.assert_allclose(design["rest_position"] + expected * design["position_step"], position[:100], atol=0.002)
    assert circuits.icarus(out).returncode == 0


@pytest.mark.parametrize("feature", ["sbp", "wsbp", "lbtcr", "tcr"])
def test_samples_give_the_whole_chain_which_follows_the_servers_features(feature, recording, tmp_path):
    settings = ["--set", f'features=["{feature}"]', "--set", "keep_hz=2000", "--set", "training.mask=[2]"]
    run_json("train", recording, "--out", tmp_path / "kalman.npz", *settings)
    report = run_json("implant", tmp_path / "kalman.npz", "--on", recording, "--out", tmp_path, "--bench-bins", 3)
    assert report["has_extractor"]
    assert report["overflows"] == {"samples": 0, "features": 0, "filter": 0}
    assert max(report["rms_difference"]) < 0.03
    assert circuits.icarus(tmp_path).returncode == 0


def test_too_few_bits_show_as_overflows_and_as_a_loss(recording, tmp_path):
    run_json("train", recording, "--out", tmp_path / "kalman.npz")
    report = run_json("implant", tmp_path / "kalman.npz", "--on", recording, "--out", tmp_path, "--adc-bits", 2)
    assert report["overflows"]["samples"] > 0
    assert report["position_r_lost"] > 0.01


def test_two_features_a_channel_give_a_filter_but_no_chain(recording, tmp_path):
    run_json("features", recording, "--out", tmp_path / "table.npz", "--set", 'features=["sbp","tcr"]')
    run_json("train", tmp_path / "table.npz", "--out", tmp_path / "both.npz")
    command = ["implant", tmp_path / "both.npz", "--out", tmp_path / "chip", "--on"]
    assert "features = ('sbp', 'tcr')" in error_of(*command, recording)
    assert max(run_json(*command, tmp_path / "table.npz")["rms_difference"]) < 0.001


def test_a_session_is_taken_as_its_table(tmp_path):
    session = FORMATS / "2" / "session"
    report = run_json("implant", session / "decoders" / "refit-fcfb9121.npz", "--on", session, "--out", tmp_path)
    assert max(report["rms_difference"]) < 0.002


def test_an_unstable_filter_gets_a_warning(command):
    assert "unstable" not in run(*command).stderr
    Table(TABLE.features[:, :3], 0.05).save(command[3])
    assert "is unstable" in run("implant", FORMATS / "1" / "refit.npz", *command[2:]).stderr


def test_a_table_without_positions_has_no_r_to_lose(command):
    dataclasses.replace(TABLE, position=None).save(command[3])
    report = run_json(*command)
    assert report["position_r_lost"] is None
    assert max(report["rms_difference"]) < 0.001
    assert "RMS of integer less float" in run(*command).stdout


@pytest.mark.parametrize(("name", "method"), [("network", "network"), ("cursor", "biofeedback")])
def test_other_decoders_are_refused_by_name(command, name, method):
    assert f"of the method {method}" in error_of("implant", FORMATS / "1" / f"{name}.npz", *command[2:])
    assert not command[-1].exists()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (Table(TABLE.features[:, :5], 0.05), "trained on 12 channels, but the input has 5"),
        (Table(TABLE.features, 0.05, TABLE.position[:, :1]), "1 finger groups"),
        (Table(TABLE.features, 0.1), "0.1"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(command, table, message):
    table.save(command[3])
    assert message in error_of(*command)


def test_it_writes_over_its_own_files_and_never_over_an_edit(command):
    out = command[-1]
    run_json(*command)
    (out / "notes.txt").write_text("mine")
    run_json(*command, "--bench-bins", 7)
    (out / "kalman_filter.v").write_text("// my own")
    assert "kalman_filter.v is not as this command wrote it" in error_of(*command)
    assert len(words(out / "expected.hex")) == 7 * 2
    assert [(out / name).read_text() for name in ("notes.txt", "kalman_filter.v")] == ["mine", "// my own"]


def test_without_the_tools_it_writes_everything_else_and_says_what_to_install(command, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "apt install yosys iverilog opensta" in error_of(*command, "--synthesise")
    assert (command[-1] / "bench.v").exists()

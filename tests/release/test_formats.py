"""What a release stored opens whole. The files in formats/ are never made again: a new version gets a new folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from rig import run_json
from spikeband import Decoder, Session, Table
from spikeband.settings.files import load_settings
from spikeband.store.session.verify import verify

FIRST, SECOND, THIRD, FOURTH = (Path(__file__).parents[1] / "formats" / each for each in "1234")
DECODED = {
    f"{folder.name}/{name}": then
    for folder in (FIRST, SECOND, THIRD, FOURTH)
    for name, then in json.loads((folder / "decoded.json").read_text()).items()
}


@pytest.mark.parametrize("name", DECODED)
def test_a_decoder_decodes_as_it_did(name):
    then, path = DECODED[name], FIRST.parent / name
    position, velocity = Decoder.load(path).decode(Table.load(path.with_name(then["table"])).features)
    assert position.mean(axis=0) == pytest.approx(then["position"], abs=1e-4)
    assert np.abs(velocity).mean(axis=0) == pytest.approx(then["speed"], abs=1e-4)


@pytest.mark.parametrize("path", [SECOND / "kalman.npz", SECOND / "refit.npz", FIRST / "network.npz"])
def test_a_decoder_is_saved_under_the_keys_that_it_had(path, tmp_path):
    Decoder.load(path).save(tmp_path / "again.npz")
    with np.load(path) as then, np.load(tmp_path / "again.npz") as now:
        assert json.loads(str(then["decoder"])).keys() <= json.loads(str(now["decoder"])).keys()
        for key in set(then) - {"decoder", "version"}:
            np.testing.assert_array_equal(now[key], then[key])


def test_a_table_keeps_every_array():
    table = Table.load(FIRST / "table.npz")
    with np.load(FIRST / "table.npz") as stored:
        for name in ("features", "bin_s", "position", "bin", "faults", "target", "target_radius", "decoded_velocity"):
            np.testing.assert_array_equal(getattr(table, name), stored[name])
    assert table.settings.calibrations[0].rms_uv == (6, 7, 8)


def test_a_session_opens_and_runs_again(tmp_path):
    with Session(shutil.copytree(FIRST / "session", tmp_path / "session")) as session:
        assert (len(session), len(session.trials()), session.blocks()) == (90, 4, {"first": (1, 90)})
        assert session.events("note")[0].detail == {"text": "électrode 2"}
        result = verify(session)
    assert result.bins_from_raw == 90
    # Another processor may round differently.
    assert all(each["by"] < 1e-3 for each in result.differences)


def test_an_adapting_session_runs_again_with_its_swaps_masks_and_assistance(tmp_path):
    with Session(shutil.copytree(FIRST / "adapted-session", tmp_path / "session")) as session:
        methods = [session.decoder(each.detail["source"]).method for each in session.events("use")]
        assert methods == ["refit", "recalibrated"] * 3
        assert [each.detail["channels"] for each in session.events("mask")] == [[4], [1, 4]]
        flags = {flag for each in session.updates() for flag in each.quality.split(",")}
        assert flags == {"ok", "assisted", "frozen", "artefact", "held"}
        assert (session.settings.adapt.baseline_half_life_s, session.settings.task.target_width) == (20, 0.15)
        result = verify(session)
    assert result.bins == result.bins_from_raw == 292
    assert all(each["by"] < 1e-3 for each in result.differences)


def test_a_resumed_session_runs_again_with_its_live_settings_and_its_fitted_decoder(tmp_path):
    with Session(shutil.copytree(SECOND / "session", tmp_path / "session")) as session:
        assert session.events("set")[0].detail == {"settings": {"output.gain": 1.5, "adapt.align": True}}
        assert (session.events("event")[0].detail["name"], len(session.events("resume"))) == ("sync", 1)
        decoder = session.decoder(session.events("use")[0].detail["source"])
        result = verify(session)
    assert decoder.shaping.gain > 0 and decoder.habit.patterns.shape == (4, 16) and len(decoder.ancestors) == 1
    assert result.positions == 100
    assert all(each["by"] < 1e-3 for each in result.differences)


@pytest.mark.parametrize("folder", [SECOND, THIRD], ids="23")
@pytest.mark.parametrize("day", ["z-scoring", "recalibration", "external"])
def test_a_session_with_any_kind_of_adaptation_runs_again(day, folder, tmp_path):
    with Session(shutil.copytree(folder / f"{day}-session", tmp_path / "session")) as session:
        result = verify(session)
    assert result.positions == result.bins > 0 and not result.missing and not result.altered
    assert all(each["by"] < 1e-3 for each in result.differences)


def test_a_session_of_free_use_keeps_its_presses_and_runs_again(tmp_path):
    with Session(shutil.copytree(FOURTH / "session", tmp_path / "session")) as session:
        assert session.table().pressed.any() and session.bins_frame().pressed.any()
        assert session.events("use_click") and session.events("bias")
        result = verify(session)
    assert result.positions == result.bins > 0 and not result.missing and not result.altered
    assert all(each["by"] < 1e-3 for each in result.differences)


def test_a_flat_recording_keeps_its_hand_and_targets():
    found = run_json("inspect", FIRST / "recording.bin")
    assert [(each["kind"], each["samples"]) for each in found["streams"]] == [("band", 6000), ("hand", 60)]
    assert (found["streams"][0]["scale"], found["targets"]) == (0.25, 3)


def test_settings_load():
    settings = load_settings(FIRST / "settings.toml")
    assert (settings.bin_s, settings.training.lag_bins, settings.rig.hand) == (0.032, "auto", ("ainp1:200:3100",))

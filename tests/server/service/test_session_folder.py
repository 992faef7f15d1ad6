"""A session's folder that goes away, or is in a place that is not safe."""

import shutil
import sqlite3
import tempfile
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from oracles import SOUND
from rig import RunningServer, run_json
from spikeband import Session
from spikeband.settings import Settings
from spikeband.store.session.log import SessionLog
from spikeband.store.session.place import danger_of


def test_a_deleted_session_is_saved_elsewhere_whole_and_goes_on(start_server, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    server = start_server()
    server.send_rows(SOUND.position[:300], kind="hand")
    server.send_rows(SOUND.features[:300])
    server.status_when(bins=300)
    first = server.control.train()["decoder"]
    shutil.rmtree(server.session)
    server.control.note("after")
    status = server.status_when(lambda status: any("has gone" in each for each in status["alarms"]))
    folder = Path(status["session"])
    assert any(str(folder) in each for each in status["alarms"])
    assert not any("MB" in each for each in status["warnings"])
    server.send_rows(SOUND.features[300:400], 300)
    server.status_when(bins=400)
    server.control.train("kalman", lag_bins=2)
    assert server.stop() == 1
    assert str(folder) in server.stderr.splitlines()[-1]
    assert (folder / "decoders" / f"{first}.npz").exists()
    report = run_json("verify", folder)
    assert (report["bins"], report["mismatches"]) == (400, 0)
    with Session(folder) as session:
        assert [each.detail["text"] for each in session.events() if each.kind == "note"] == ["after"]


def test_a_log_whose_drive_cannot_be_read_any_more_begins_anew(tmp_path, monkeypatch):
    def fail(copy):
        raise sqlite3.OperationalError("disk I/O error")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    log = SessionLog(tmp_path / "drive", Settings())
    log._database = SimpleNamespace(backup=fail, close=log._database.close)
    shutil.rmtree(tmp_path / "drive")
    log.event("note", 7, {"text": "kept"})
    assert log.close() == 0
    assert "From then on" in log.moved
    with Session(log.folder) as session:
        assert [each.detail for each in session.events()] == [{"text": "kept"}]


@pytest.mark.parametrize(
    ("folder", "words"),
    [
        ("data/day", None),
        ("sandbox/boxes", None),
        ("Dropbox (Lab)/day", "synced"),
        ("OneDrive - University/day", "synced"),
        ("shared/day", "synced"),
        ("nas/day", "network"),
        ("nas/local/day", None),
    ],
)
def test_a_network_or_synced_folder_is_told_from_a_local_one(folder, words, tmp_path, monkeypatch):
    (tmp_path / "shared" / ".stfolder").mkdir(parents=True)
    drives = {"/": "ext4", tmp_path / "nas": "nfs4", tmp_path / "nas" / "local": "xfs"}
    mounts = [SimpleNamespace(mountpoint=str(path), fstype=kind, opts="rw") for path, kind in drives.items()]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    danger = danger_of(tmp_path / folder)
    assert danger is None if words is None else words in danger


@pytest.mark.slow
def test_a_server_warns_of_a_synced_folder(tmp_path):
    (tmp_path / "Dropbox").mkdir()
    with RunningServer(tmp_path / "Dropbox" / "day") as server:
        assert any("is synced" in each for each in server.control.status()["warnings"])

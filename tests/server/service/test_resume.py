"""A day outlasts a crash, and no loss is hidden."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pynwb import NWBHDF5IO

from oracles import SOUND
from rig import TIMEOUT_S, error_of, run, run_json, take, until
from spikeband import Session, train

FEATURES = SOUND.features


def test_a_crashed_session_goes_on_as_the_operator_left_it(start_server, tmp_path):
    first = start_server("--record-raw", "--set", "stall_s=7")
    first.send_rows(SOUND.position[:1000], kind="hand")
    first.send_rows(FEATURES[:1000])
    first.status_when(bins=1000)
    decoder = first.control.train(mask=[2])["decoder"]
    first.control.mask([5])
    feed = first.feed()
    first.send_rows(FEATURES[1000:1100], 1000)
    last = take(feed, 100)[-1]
    first.control.note("before the crash")
    assert "another server" in error_of("serve", "--session", first.session, "--resume")
    # The samples came far faster than real time, so the writer's last moments hold many bins.
    until(lambda: sum(each.stat().st_size for each in first.session.glob("raw/*.bin")) == FEATURES[:1100].nbytes)
    first.crash()
    assert "--resume" in error_of("serve", "--session", first.session, *first.flags("ingest", "updates", "control"))
    assert "bin_s" in error_of("serve", "--session", first.session, "--resume", "--set", "bin_s=0.02")

    second = first.resumed()
    status, feed = second.control.status(), second.feed()
    assert (status["source"], status["masked"], status["frozen"], status["bins"]) == (decoder, [5], True, 1100)
    second.send_rows(FEATURES[:5, :20])
    second.send_rows(FEATURES[1100:1110], 5000)
    assert {(each["quality"], *each["position"]) for each in take(feed, 10)} == {("frozen", *last["position"])}
    second.control.freeze(False)
    second.send_rows(FEATURES[1110:1200], 5010)
    assert take(feed, 90)[-1]["quality"] == "ok"
    second.control.train()
    assert second.control.status()["untrained_channels"] == [2, 5]
    second.stop()
    assert second.resumed().stop() == 0

    checked = run_json("verify", first.session)
    assert (checked["bins"], checked["positions"], checked["mismatches"]) == (1200, 1200, 0)
    report = run_json("report", first.session, "--out", tmp_path / "report.html")
    assert "cut by a crash before bin 1,100" in (tmp_path / "report.html").read_text()
    assert '"after": "stop"' in json.dumps(report)
    run_json("export", first.session, "--out", tmp_path / "day.nwb")
    with NWBHDF5IO(tmp_path / "day.nwb") as file:
        series = file.read().processing["ecephys"]["features"]
        np.testing.assert_array_equal(series.data[:], FEATURES[:1200])
        assert (np.diff(series.timestamps[:]) > 0).all()
    with Session(first.session) as session:
        assert session.events("resume")[1].detail["settings"]["stall_s"] == 7


def test_there_must_be_a_session_to_resume(tmp_path):
    assert "no session to resume" in error_of("serve", "--resume", "--session", tmp_path / "none")
    assert "--session" in error_of("serve", "--resume")


def test_a_released_session_can_be_resumed(start_server, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "formats" / "1" / "adapted-session", tmp_path / "session-0")
    status = start_server("--resume").control.status()
    assert (status["bins"], status["masked"], status["frozen"]) == (292, [1, 4], True)


@pytest.mark.parametrize("task_dies", [False, True])
def test_the_task_takes_up_its_protocol(task_dies, server):
    sizes = [f"--set=task.{name}_trials={count}" for name, count in (("hand", 12), ("kalman", 12), ("refit", 2))]
    command = ["task", "--protocol", "fingers", *sizes, "--set=task.timeout_s=2", *server.flags("updates", "control")]
    subject = ["simulate", "--speed", 8, "--set=subject.channels=32", "--set=subject.kind=band"]
    feed, task = server.feed("trial"), server.child(*command)
    sender = server.child(*subject, *server.flags("ingest", "updates"))
    take(feed, 12 + 3)
    server.crash()
    sender.kill()
    if task_dies:
        task.kill()
    again = server.resumed()
    task = again.child(*command) if task_dies else task
    again.control.freeze(False)
    again.child(*subject, *server.flags("ingest", "updates"))
    assert task.wait(3 * TIMEOUT_S) == 0, again.stderr
    again.stop()
    with Session(server.session) as session:
        finished = [(each.block, each.trial) for each in session.trials() if each.outcome != "interrupted"]
    assert finished == [
        (name, trial) for name, count in (("hand", 12), ("kalman", 12), ("refit", 2)) for trial in range(count)
    ]
    assert run_json("verify", server.session)["mismatches"] == 0


def test_verify_finds_what_is_missing(start_server, tmp_path):
    train(SOUND).save(tmp_path / "decoder.npz")
    server = start_server("--record-raw", "--decoder", tmp_path / "decoder.npz")
    server.send_rows(FEATURES[:100])
    server.status_when(bins=100)
    place = {"start": [0.5], "target": [0.5], "radius": 0.1, "hold_s": 0, "start_t": 0, "end_t": 1, "epoch": 0}
    for trial in range(3):
        labels = {"block": "a", "trial": trial, "outcome": "success", "source": "hand"}
        server.control.request("trial", **place, **labels, start_seq=trial, end_seq=trial + 1)
    server.stop()
    assert run("verify", server.session).exit_code == 0
    losses = {
        "DELETE FROM bins WHERE seq = 0": "1 of 100 bins",
        "DELETE FROM bins WHERE seq > 89": "10 of 100 bins",
        "DELETE FROM bins": "100 of 100 bins",
        "DELETE FROM trials WHERE id = 3": "1 of 3 trials",
        "DELETE FROM decoders": "decoder kalman-",
        "cut": "raw samples",
        "unlink": "raw samples",
    }
    for index, (loss, words) in enumerate(losses.items()):
        copy = shutil.copytree(server.session, tmp_path / f"copy-{index}")
        (raw,) = (copy / "raw").glob("*.bin")
        if loss == "cut":
            raw.write_bytes(raw.read_bytes()[: -24 * 4])
        elif loss == "unlink":
            raw.unlink()
        else:
            with closing(sqlite3.connect(copy / "session.sqlite")) as database, database:
                database.execute(loss)
        result = run("verify", copy)
        assert result.exit_code == 1
        assert words in result.output


def test_verify_finds_what_was_altered(decoding_server, tmp_path):
    server = decoding_server
    server.send_rows(np.vstack([FEATURES[:50], 0 * FEATURES[:10], FEATURES[50:70]]))
    server.status_when(bins=80)
    server.control.request("task", state="reach", seq=78, target=[0.5, 0.5])
    server.control.note("as it was")
    server.stop()
    assert run("verify", server.session).exit_code == 0
    alterations = {
        "UPDATE bins SET quality = 'ok'": "seq 50 (epoch 0, bin 50): quality differs",
        "UPDATE bins SET quality = 'frozen' WHERE seq = 3": "seq 3 (epoch 0, bin 3): quality differs",
        "UPDATE bins SET t = t + 1": "t differs by up to 1",
        "UPDATE bins SET hand = zeroblob(16) WHERE seq = 7": "altered: the log's bins",
        "UPDATE targets SET radius = 0.2": "altered: the log's targets",
        "UPDATE events SET json = replace(json, 'as it was', 'else')": "altered: the log's events",
        "UPDATE decoders SET file = substr(file, 1, 500)": "cannot be read",
        "UPDATE meta SET json = replace(json, 'true', 'false')": "altered: the log's meta",
        "DELETE FROM meta WHERE key = 'checksums'": "altered: the log's bins",
        "cut": "is not the log's copy",
    }
    for index, (alteration, words) in enumerate(alterations.items()):
        copy = shutil.copytree(server.session, tmp_path / f"copy-{index}")
        if alteration == "cut":
            (file,) = (copy / "decoders").iterdir()
            file.write_bytes(file.read_bytes()[:-100])
        else:
            with closing(sqlite3.connect(copy / "session.sqlite")) as database, database:
                database.execute(alteration)
        result = run("verify", copy)
        assert (result.exit_code, words in result.output) == (1, True), result.output


def test_a_replay_fails_if_the_server_refuses_it(decoding_server, tmp_path):
    SOUND.rows(slice(50)).save(tmp_path / "fits.npz")
    np.savez(tmp_path / "narrow.npz", features=FEATURES[:50, :9], bin_s=0.05)
    flags = ["--speed", "max", *decoding_server.flags("ingest")]
    assert "trained on 24 channels" in error_of("replay", tmp_path / "narrow.npz", *flags)
    result = run("replay", tmp_path / "fits.npz", *flags)
    assert (result.exit_code, "warning" in result.stderr) == (0, False)


def test_input_faster_than_the_log_is_slowed_and_loses_nothing(server):
    wide = np.ones((250, 8192), np.float32)
    for first in range(0, 10_000, len(wide)):
        server.send_rows(wide, first)
    server.status_when(bins=10_000)
    assert server.stop() == 0
    with Session(server.session) as session:
        assert len(session) == 10_000
    shutil.rmtree(server.session)

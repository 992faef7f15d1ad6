"""A session with every kind of event in it, verified, replayed and exported."""

import csv
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile

from oracles import noise, tuned_table
from readings import table_in
from rig import RunningServer, error_of, run, run_json, take
from spikeband import Session

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    samples, position = noise(1500 * 400, 6, "float32"), tuned_table(400).position
    samples[1500 * 250 + 5, 1] = np.nan
    with RunningServer(
        tmp_path_factory.mktemp("eventful") / "session", ["--record-raw", "--set", "task.timeout_s=1"]
    ) as server:
        server.child("task", "--block", "=first", "--set", "task.timeout_s=1", *server.flags("updates", "control"))
        server.status_when(lambda status: status["task"])

        def send(first, last, lost=0):
            server.send_rows(position[first:last], first, kind="hand")
            server.send(samples[first * 1500 + lost : last * 1500], first * 1500 + lost, scale=0.25)
            server.status_when(lambda status: status["task"]["bin"] == last - 1)

        send(0, 200)
        server.control.train(lag_bins=1, history_bins=1)
        send(200, 230, lost=100)
        server.control.mask([2])
        send(240, 270)
        server.control.freeze()
        server.control.note("électrode 3 <b>noisy</b>")
        send(270, 280)
        server.control.freeze(False)
        server.control.train("refit")
        send(280, 300)
        send(0, 30)
        server.control.use("hand")
        send(30, 50)
        assert server.stop() == 0
    return server.session


def test_verify_reproduces_it_from_raw_samples(eventful):
    report = run_json("verify", eventful)
    assert (report["bins"], report["bins_from_raw"], report["positions"], report["mismatches"]) == (340, 340, 340, 0)


@pytest.mark.parametrize("part", ["position", "raw"])
def test_verify_finds_a_change(eventful, tmp_path, part):
    copy = shutil.copytree(eventful, tmp_path / "copy")
    if part == "raw":
        with min((copy / "raw").glob("*.bin")).open("r+b") as file:
            file.seek(1500 * 6 * 4 * 7 + 24)
            file.write(np.float32(5000).tobytes())
    else:
        with closing(sqlite3.connect(copy / "session.sqlite")) as database, database:
            database.execute("UPDATE bins SET position = ? WHERE seq = 7", [np.zeros(2).tobytes()])
    result = run("verify", copy)
    assert result.exit_code == 1
    assert result.stdout.startswith(
        f"seq 7 (epoch 0, bin 7): {'features of neural' if part == 'raw' else part} differs"
    )


@pytest.mark.parametrize("with_raw", [True, False])
def test_a_replay_of_it_gives_the_same_features_and_hand(eventful, server, tmp_path, with_raw):
    copy = shutil.copytree(eventful, tmp_path / "copy", ignore=None if with_raw else shutil.ignore_patterns("raw"))
    feed = server.feed("position", "features")
    server.child("replay", copy, "--speed", "max", *server.flags("ingest"))
    updates = take(feed, 680)
    with Session(eventful) as session:
        logged = list(session.updates())
    assert [(each["epoch"], each["bin"], each["position"]) for each in updates[::2]] == [
        (each.epoch, each.bin, each.hand) for each in logged
    ]
    np.testing.assert_array_equal([each["features"] for each in updates[1::2]], [each.features for each in logged])


@pytest.mark.filterwarnings("ignore", "error::FutureWarning:spikeband_analysis")
def test_export_is_valid_nwb_with_everything_in_it(eventful, tmp_path):
    out = tmp_path / "session.nwb"
    run_json("export", eventful, "--out", out)
    assert pynwb.validate(path=out) == []
    assert run_json("inspect", out, "--stream", "features")["targets"] > 2
    assert list(inspect_nwbfile(out, importance_threshold=Importance.CRITICAL)) == []
    with pynwb.NWBHDF5IO(out) as io, Session(eventful) as session:
        nwb, logged = io.read(), list(session.updates())
        features = nwb.processing["ecephys"]["features"]
        np.testing.assert_array_equal(features.data, [each.features for each in logged])
        np.testing.assert_array_equal(nwb.processing["behavior"]["position"].data, [each.position for each in logged])
        assert (np.diff(features.timestamps) > 0).all()
        assert len(nwb.trials) == len(session.trials()) > 5
        raw = nwb.acquisition["raw_000-neural"]
        np.testing.assert_array_equal(raw.data[:1000], noise(1000, 6, "float32"))
        assert (raw.conversion, raw.timestamps[1500 * 200]) == pytest.approx((0.25e-6, 10 + 100 / 30_000))


@pytest.mark.filterwarnings("ignore")
def test_an_export_reads_back_as_its_session_and_takes_a_subject_as_typed(eventful, tmp_path):
    out, subject = tmp_path / "session.nwb", ["--subject", "N", "--species", "rhesus", "--sex", "male"]
    run_json("export", eventful, "--out", out, *subject, "--age", "9 years 6 months")
    with Session(eventful) as session:
        found, logged = table_in(out), session.table()
    for name in ("features", "position", "target", "bin_numbers", "bin_s"):
        np.testing.assert_allclose(getattr(found, name), getattr(logged, name), err_msg=name)
    messages = inspect_nwbfile(out, importance_threshold=Importance.BEST_PRACTICE_VIOLATION)
    assert [each.message for each in messages if "subject" in each.check_function_name] == []
    assert "its unit" in error_of("export", eventful, "--out", tmp_path / "other.nwb", *subject, "--age", "9")


def test_trials_export_as_csv(eventful, tmp_path):
    report = run_json("export", eventful, "--out", tmp_path / "trials.csv")
    rows = list(csv.DictReader((tmp_path / "trials.csv").read_text().splitlines()))
    assert len(rows) == report["trials"] > 5
    assert rows[0]["block"] == "'=first"


def test_the_report_stands_alone_and_keeps_text_as_text(eventful, tmp_path):
    summary = run_json("report", eventful, "--out", tmp_path / "report.html")["sessions"][0]
    assert (summary["gaps"], summary["missing_samples"]) == (2, 100 + 10 * 1500)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "électrode 3 &lt;b&gt;noisy&lt;/b&gt;" in page
    assert page.count("<img") == page.count('src="data:image/') >= 2
    assert "http" not in page.replace("http-equiv", "").partition("base64")[0]

"""The report as a lab's record, and the session's metadata on its way to NWB."""

import re
from datetime import timedelta

import numpy as np
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile, load_config

from oracles import SOUND
from rig import RunningServer, run, run_json
from spikeband import Session

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
METADATA = """
[metadata]
subject = 42
species = "human"
sex = "female"
age = "54 years"
experimenter = ["Doe, J.", "Roe, R."]
institution = "<i>An institute</i>"
"""


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("record")
    (folder / "day.toml").write_text(METADATA)
    with RunningServer(folder / "2031-05-06", ["--config", folder / "day.toml", "--set", "stall_s=100"]) as server:
        control = server.control
        server.send_rows(SOUND.position, kind="hand")
        place = {"epoch": 0, "start": [0, 0], "target": [1, 1], "radius": 0.1, "hold_s": 0.5, "source": "hand"}
        for number in range(5):
            server.send_rows(SOUND.features[200 * number :][:200], 200 * number)
            server.status_when(bins=200 * number + 200)
            control.request("task", state="reach", seq=200 * number + 1, block="first", target=[1, 1])
            span = {
                "start_seq": 200 * number,
                "end_seq": 200 * number + 9,
                "start_t": 10 * number,
                "end_t": 10 * number + 1,
            }
            own = {"settings": {"output.gain": 1}, "grip": {"force_n": number}, "name": "own"}
            control.request("trial", block="first", trial=number, outcome="timeout", **place, **span, **own)
            control.event("target", {"block": "first", "target": [1, 1]})
        control.request("task", state="done")
        for number in range(230):
            control.notify("event", name="sync", data={"pulse": number})
            control.notify("freeze", frozen=number % 2 == 0)
        control.mask([3])
        first = control.train(block="first")["decoder"]
        control.train_from(first, "first")
        control.alert("door", "the door is open")
        control.alert("door", None)
        control.event("reward", {"duration_s": 0.1, "free": True})
        control.set({"metadata.description": "a first try"})
        control.note("the last word")
        server.stop()
    return server.session


def test_the_report_leaves_out_nothing_that_a_person_did(day, tmp_path):
    (summary,) = run_json("report", day, "--out", tmp_path / "report.html")["sessions"]
    page = re.sub('src="data:[^"]*"', "", (tmp_path / "report.html").read_text("utf-8"))
    assert page.count("Output frozen") == page.count("Output resumed") == 115 and "pulse&quot;: 229" in page
    assert page.index("the last word") < page.index("Blocks") < page.index("the door is open")
    for text in ("&lt;i&gt;An institute", "a first try", "24 channels at 20 Hz", "only counted here"):
        assert text in page
    assert re.search(r"The free ones came at \d\d:\d\d:\d\d", page)
    first, second = summary["decoders"]
    assert (first["method"], first["blocks"], first["left_out"], first["parent"]) == ("kalman", ["first"], [3], None)
    assert second["parent"] == first["id"]
    (door,) = (each for each in summary["alerts"] if "door" in each["text"])
    assert re.fullmatch(r"[\d:]{8}", door["ended"]) and summary["started"] < summary["ended"]
    with Session(day) as session:
        stopped = session.events("stop")[0].unix_s
    assert f"{session.started + timedelta(seconds=stopped - session.started.timestamp()):%H:%M:%S}" in summary["ended"]


def test_with_metadata_dandi_finds_no_violation_and_the_dates_can_be_hidden(day, tmp_path):
    out = tmp_path / "day.nwb"
    assert run_json("export", day, "--out", out, "--shift-days", -4000)["warnings"] == []
    threshold = Importance.BEST_PRACTICE_VIOLATION
    assert list(inspect_nwbfile(out, config=load_config("dandi"), importance_threshold=threshold)) == []
    with pynwb.NWBHDF5IO(out) as io, Session(day) as session:
        nwb = io.read()
        subject = nwb.subject
        assert (subject.subject_id, subject.species, subject.sex, subject.age) == ("42", "Homo sapiens", "F", "P54Y")
        assert (nwb.experimenter, nwb.session_description) == (("Doe, J.", "Roe, R."), "a first try")
        assert nwb.session_start_time == nwb.file_create_date[0] == session.started - timedelta(days=4000)
        assert nwb.trials["grip_force_n"][:].tolist() == [0, 1, 2, 3, 4] and nwb.trials["name_"][0] == "own"
        assert np.nanmax(nwb.intervals["events"]["pulse"][:]) == 229
    for date in ("2031-05-06", f"{session.started:%Y-%m-%d}"):
        assert date.encode() not in out.read_bytes()
    assert "--shift-days" in run("export", day, "--out", tmp_path / "true.nwb").stderr


def test_an_export_that_dandi_would_refuse_warns(server, tmp_path):
    server.send_rows(SOUND.features[:5])
    server.status_when(bins=5)
    server.control.set({"metadata.age": "9"})
    server.stop()
    warnings = run_json("export", server.session, "--out", tmp_path / "day.nwb", "--subject", "N")["warnings"]
    assert len(warnings) == 2 and "species is not known" in warnings[0] and "age '9' is no age" in warnings[1]

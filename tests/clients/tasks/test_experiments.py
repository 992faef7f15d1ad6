"""A lab's protocols with a real server, task and subject, each of which may be killed."""

import csv
import re
import threading

import numpy as np
import pytest
from pynwb import NWBHDF5IO
from scipy import stats

from experiments import FIRST_FILTER, SHIPPED, SUBJECT, SUBJECT_FLAGS, TWO_GAINS, in_force, of, seen_in
from rig import TIMEOUT_S, error_of, run_json, take, until
from spikeband import Session, SpikebandError
from spikeband.protocol.messages import Plan
from spikeband.settings import Settings
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients import Control, Feed
from spikeband_clients.tasks.protocol_files import order, reading
from spikeband_clients.tasks.protocols import task_named


def shortened(name, tmp_path):
    """A shipped file with fewer trials."""
    counts = {"100": "30", "90": "30", "40": "14"}
    text = re.sub(r"trials = (\d+)", lambda found: f"trials = {counts[found[1]]}", (SHIPPED / name).read_text())
    return written(tmp_path, text, name)


def written(tmp_path, text, name="day.toml"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def start_task(server, file):
    return server.child("task", "--protocol", file, *server.flags("updates", "control"))


def start_subject(server, speed="max"):
    flags = ["--wait-for-task", "--speed", speed, *SUBJECT_FLAGS, *server.flags("ingest", "updates")]
    return server.child("simulate", *flags)


def reach(server, block, trials):
    """Wait until the block has had so many."""
    with Feed("trial", endpoint=server.endpoints["updates"]) as feed:
        while True:
            trial = feed.get(3 * TIMEOUT_S)
            assert trial, server.stderr
            if trial["block"] == block and trial["trial"] + 1 >= trials:
                return


def cut_twice(server, file, block):
    """The task is killed in mid-block, and then the server. Returns the session's trials and what was in force."""
    task, _ = start_task(server, file), start_subject(server, 20)
    reach(server, block, 3)
    task.kill()
    task.wait()
    task = start_task(server, file)
    reach(server, block, 8)
    server.crash()
    resumed = server.resumed()
    assert resumed.status_when(lambda status: status["task"], frozen=True)["progress"]["block"] == block
    resumed.control.freeze(False)
    assert task.wait(3 * TIMEOUT_S) == 0, server.stderr
    assert resumed.control.status()["progress"] is None
    resumed.stop()
    verified = run_json("verify", server.session)
    assert (verified["mismatches"], verified["missing"]) == (0, [])
    with Session(server.session) as session:
        [plan] = session.events("plan")
        return session.trials(), in_force(session), Plan(**plan.detail)


def test_refit_and_the_network_are_compared_though_the_task_and_the_server_are_killed(server, tmp_path):
    file = shortened("compare-decoders.toml", tmp_path)
    trials, bins, plan = cut_twice(server, file, "compare")
    block = reading.read(file, Settings()).steps[5]
    planned = [turn.condition for turn in order.turns(block, np.random.default_rng([plan.seed, 2, 6]))]
    assert [(each.trial, each.condition) for each in of(trials, "compare")] == list(enumerate(planned))
    refit, network = of(trials, "compare", "refit"), of(trials, "compare", "network")
    assert [each.target for each in refit] == [each.target for each in network]
    sources = [*seen_in(refit, bins, "source"), *seen_in(network, bins, "source")]
    assert [each.rsplit("-", 1)[0] for each in sources] == ["refit", "network-refit"]
    assert [path.read_text() for path in (server.session / "protocols").iterdir()] == [file.read_text()]

    [report] = run_json("report", server.session)["sessions"]
    [test] = report["comparisons"]
    pairs = [(a.bit_rate, b.bit_rate) for a, b in zip(refit, network, strict=True)]
    expected = stats.ttest_rel(*np.array([each for each in pairs if None not in each]).T)
    assert (test["a"], test["b"], test["measure"], report["t_tests"]) == ("refit", "network", "bit_rate", [])
    assert test["p"] == test["p_holm"] == pytest.approx(expected.pvalue)

    for name in ("trials.csv", "day.nwb"):
        run_json("export", server.session, "--out", tmp_path / name)
    rows = list(csv.DictReader((tmp_path / "trials.csv").read_text().splitlines()))
    assert [row["condition"] for row in rows] == [each.condition or "" for each in trials]
    with NWBHDF5IO(tmp_path / "day.nwb") as nwb:
        frame = nwb.read().trials.to_dataframe()
    assert list(frame[(frame.block == "compare") & (frame.outcome != "interrupted")].condition) == planned


def test_a_rotation_lasts_through_both_kills_and_ends_with_its_block(server, tmp_path):
    trials, bins, _ = cut_twice(server, shortened("rotation.toml", tmp_path), "rotation")
    blocks = [of(trials, name) for name in ("baseline", "rotation", "washout")]
    assert [seen_in(own, bins, "output.rotation_deg", 0) for own in blocks] == [{0}, {45}, {0}]
    assert [{each.settings["output.rotation_deg"] for each in own} for own in blocks] == [{0}, {45}, {0}]
    assert [[each.trial for each in own] for own in blocks] == [list(range(14))] * 3
    washout, rotation = run_json("report", server.session)["sessions"][0]["comparisons"]
    assert (washout["b"], rotation["b"], rotation["paired"]) == ("washout", "rotation", True)
    assert rotation["difference"] > 0 and rotation["p"] < 0.05


@pytest.mark.long
def test_a_seeded_demo_repeats_exactly(tmp_path):
    file = written(tmp_path, FIRST_FILTER + '[[step]]\nset = { "output.smoothing_s" = 0.1 }\n' + TWO_GAINS)
    first, second = (run_json("demo", "--protocol", file, *SUBJECT_FLAGS, "--out", tmp_path / out) for out in "ab")
    assert first["blocks"] == second["blocks"]
    assert [(each["name"], each["trials"]) for each in first["blocks"][1]["by_condition"]] == [
        ("slow", 6),
        ("usual", 6),
    ]


def test_an_external_decoder_is_a_condition_and_the_operator_cannot_mix_the_conditions_up(server, tmp_path):
    text = '[[step]]\nblock = "compare"\ntrials = 500\nset = { "task.timeout_s" = 1 }\n'
    text += 'conditions.hand = { source = "hand" }\n'
    text += 'conditions.mine = { source = "mine", set = { "output.gain" = 0.5 } }\n'
    is_over = threading.Event()

    def answer():
        with server.feed("features") as feed, Control(server.endpoints["control"]) as control:
            while not is_over.is_set():
                if update := feed.get(0.1):
                    control.notify("drive", name="mine", seq=update["seq"], velocity=[0.1, 0.1])

    (thread := threading.Thread(target=answer)).start()
    try:
        task, _ = start_task(server, written(tmp_path, text)), start_subject(server, 4)
        reach(server, "compare", 4)
        with pytest.raises(SpikebandError, match="the protocol sets the source of each trial in this block"):
            server.control.use("hand")
        with pytest.raises(SpikebandError, match=r"the protocol sets output\.gain in this block"):
            server.control.set({"output.gain": 3})
        server.control.set({"output.smoothing_s": 0.1})
        task.kill()
        server.status_when(lambda status: status["lost_task"])
    finally:
        is_over.set()
        thread.join()
    changed = written(tmp_path, 'task = "grid"\n' + text)
    flags = server.flags("updates", "control")
    assert "is not as it was when it was cut" in error_of("task", "--protocol", changed, *flags)
    server.control.request("progress", protocol=None)
    status = server.control.status()
    assert (status["source"], status["settings"]["output.gain"]) == ("hand", 1)
    assert status["settings"]["output.smoothing_s"] == 0.1
    server.stop()
    with Session(server.session) as session:
        trials, bins = session.trials(), in_force(session)
    assert [seen_in(of(trials, "compare", name), bins, "source") for name in ("hand", "mine")] == [{"hand"}, {"mine"}]
    assert run_json("verify", server.session)["mismatches"] == 0


def test_a_protocol_that_needs_the_hand_is_refused_where_none_arrives(server, tmp_path):
    server.send_rows(np.ones((40, 4)))
    server.status_when(bins=40)
    error = error_of("task", "--protocol", written(tmp_path, FIRST_FILTER), *server.flags("updates", "control"))
    assert "step 1: the hand should drive, but no hand position is arriving" in error


def test_a_protocol_waits_for_the_operator(server, tmp_path):
    with pytest.raises(SpikebandError, match="no protocol is waiting"):
        server.control.request("run", action="continue")
    file = written(tmp_path, '[[step]]\nwait = "Fill the bottle"\n[[step]]\nblock = "a"\ntrials = 1')
    task, _ = start_task(server, file), start_subject(server, 10)
    [alert] = until(lambda: [each for each in server.control.status()["alerts"] if each["key"] == "waiting"])
    bins = server.control.status()["bins"]
    assert "Fill the bottle" in alert["text"]
    assert server.status_when(lambda status: status["bins"] > bins + 40)["task_blocks"] == []
    server.control.request(**alert["choices"][0]["request"])
    assert task.wait(TIMEOUT_S) == 0
    assert server.control.status()["task_blocks"] == ["a"]


def test_the_misfit_alarms_button_interrupts_the_block_and_updates_the_decoder(start_server, tmp_path):
    settings = Settings(subject=SUBJECT)
    with local_link(settings, 0) as link:
        task_named(reading.parse(FIRST_FILTER, "a", settings), link, settings, 0).run_protocol()
    link.decoder.save(tmp_path / "other.npz")  # of another array than the subject's, which has the seed 1
    server = start_server("--decoder", tmp_path / "other.npz")
    server.child("task", "--on-request", *server.flags("updates", "control"))
    server.child("simulate", "--seed", 1, "--speed", "max", *SUBJECT_FLAGS, *server.flags("ingest", "updates"))
    server.status_when(lambda status: status["task"])
    server.control.request("run", action="block", trials=1000)

    def button(status):
        return [each["request"] for each in status["choices"] if each["label"] == "Recalibrate with assistance"]

    server.control.request(**button(server.status_when(lambda status: status["progress"] and button(status)))[0])
    server.status_when(lambda status: "assisted" in status["task_blocks"] and not status["progress"])
    feed = server.feed("trial")
    server.control.request("run", action="block", trials=10)
    assert [each["outcome"] for each in take(feed, 10)] == ["success"] * 10
    assert server.control.status()["decoder_ancestors"] == [link.decoder.id]
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0


def test_a_protocol_can_begin_with_a_rest_for_a_subject_who_cannot_move(tmp_path, monkeypatch):
    steps = '[[step]]\nrest_s = 1\n[[step]]\nblock = "watching"\nsource = "hand"\nassist = 1.0\ntrials = 3'
    (tmp_path / "watch.toml").write_text(steps)
    monkeypatch.chdir(tmp_path)
    run_json("demo", "--protocol", "watch.toml", *SUBJECT_FLAGS, "--set", "subject.can_move=false")
    with Session("spikeband-demo") as session:
        trials = session.trials()
    assert [each.outcome for each in trials] == ["success"] * 3
    assert trials[0].start_seq >= 20

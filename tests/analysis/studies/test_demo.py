import json

import pytest

from rig import run_json, run_process
from spikeband import Session
from spikeband.settings import Settings
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_analysis.studies.demo import prepared
from spikeband_clients.tasks.display import summaries
from spikeband_clients.tasks.movement import MovementTask

pytestmark = pytest.mark.slow


def in_process(settings, seed):
    with local_link(settings, seed) as link:
        task = MovementTask(link, settings, seed)
        task.run_protocol()
    return summaries(task.trials)


def test_the_demo_closes_the_loop_over_sockets_and_repeats_exactly(tmp_path):
    result = run_process("demo", "--seed", 1, "--json", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    hand, kalman, refit = report["blocks"]
    assert (hand["name"], kalman["name"], refit["name"]) == ("hand", "kalman", "refit")
    assert refit["success_rate"] >= 0.9
    assert 1 < refit["bit_rate"] < hand["bit_rate"]
    assert (tmp_path / report["plot"]).read_bytes().startswith(b"\x89PNG")
    assert report["blocks"] == in_process(prepared(Settings()), 1)

    session = tmp_path / report["session"]
    with Session(session) as opened:
        assert summaries(opened.trials()) == report["blocks"]
    trained = run_json("train", session, "--method", "refit", "--out", tmp_path / "refit.npz")
    assert trained["position_mode"] == "integrate"
    t_test = run_json("report", session)["sessions"][0]["t_tests"][0]
    assert (t_test["later"], t_test["earlier"]) == ("kalman", "hand")
    assert t_test["higher_bit_rate_p"] > 0.99


@pytest.mark.long
def test_untuned_neurons_score_near_zero():
    task = {"hand_trials": 40, "kalman_trials": 30, "refit_trials": 30}
    hand, kalman, refit = in_process(Settings(task=task, subject={"tuning": 0, "channels": 16}), 0)
    assert hand["bit_rate"] > 2
    assert max(kalman["bit_rate"], refit["bit_rate"]) < 0.1


@pytest.mark.long
def test_real_time_and_lockstep_give_the_same_trials(start_server):
    def trials(speed):
        server = start_server()
        task = server.child("task", "--trials", 3, "--json", *server.flags("updates", "control"))
        server.child(
            "simulate",
            "--wait-for-task",
            "--speed",
            speed,
            "--set",
            "subject.kind=band",
            "--set",
            "subject.channels=4",
            *server.flags("ingest", "updates"),
        )
        assert json.loads(task.stdout.read())["blocks"][0]["success_rate"] == 1
        server.stop()
        with Session(server.session) as session:
            last = session.trials()[-1].end_seq
            return session.trials(), [update.features.tolist() for update in session.updates(0, last)]

    assert trials("max") == trials(1)


def test_the_real_finger_table_reaches_its_baseline(real_data):
    report = run_json("evaluate", real_data / "fingers" / "two-fingers-2021-04-12.npz")
    assert report["position_r"][0] >= 0.66
    assert report["position_r"][1] >= 0.80
    assert report["velocity_r"] == pytest.approx([0.31, 0.59], abs=0.005)

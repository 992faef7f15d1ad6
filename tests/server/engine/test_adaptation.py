import numpy as np
import pytest

from oracles import tuned_table
from rig import TIMEOUT_S, run_json, take
from spikeband import Session, TrainingSettings, train
from spikeband.engine.changes import Use
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.monitor.baseline import Baseline
from spikeband.engine.recalibration import Batch, Recalibration
from spikeband.engine.update import BinInput
from spikeband.features.binner import Bin
from spikeband.settings import Settings
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_analysis.studies.demo import prepared
from spikeband_clients.tasks.display import summaries
from spikeband_clients.tasks.link import Stopped
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.protocols import task_named

TABLE = tuned_table(6000, channels=24)
DECODER = train(TABLE)
INTEGRATING = train(TABLE, settings=TrainingSettings(position_mode="integrate"))
VELOCITY = np.nan_to_num(TABLE.velocity())
BATCH = Batch(
    (TABLE.features - DECODER.mean) / DECODER.spread, TABLE.position, VELOCITY, TABLE.position + 100 * VELOCITY, 0.01
)


def driven(features, **adapt):
    loop = ClosedLoop(Settings(adapt=adapt))
    loop.apply(Use(DECODER))
    return [loop.step(BinInput(Bin(number, row, None, ()))) for number, row in enumerate(np.float32(features))]


def test_flat_railed_and_noisy_channels_are_dropped_within_two_seconds_and_come_back(start_server, tmp_path):
    DECODER.save(tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz", "--set", "adapt.drop_channels=true")
    feed, features = server.feed(), TABLE.features[:400].copy()
    features[40:80, 1], features[40:80, 2] = 0, np.nan
    features[40:80, 3] += np.random.default_rng(0).uniform(50, 200, 40)
    server.send_rows(features[:40])
    take(feed, 40)
    assert server.control.status()["dropped_channels"] == []
    server.send_rows(features[40:80], 40)
    status = server.status_when(dropped_channels=[1, 2, 3])
    assert (status["flat_channels"], status["noisy_channels"], status["source"]) == ([1, 2], [3], DECODER.id)
    server.send_rows(features[80:], 80)
    server.status_when(dropped_channels=[], bins=400)
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0


def test_the_output_holds_through_an_artefact_on_the_whole_array():
    features = TABLE.features[:120].copy()
    features[100:103] += 4.5 * DECODER.spread + np.abs(features[100:103] - DECODER.mean)
    updates = driven(features, artefact_sd=4)
    assert [each.quality for each in updates[99:104]] == ["ok", *["artefact,held"] * 3, "ok"]
    assert updates[102].position == updates[99].position != driven(features)[102].position


def test_a_drifting_baseline_is_followed():
    drift = np.linspace(0, 1, 6000)[:, None] * DECODER.spread * np.random.default_rng(1).normal(0, 2, 24)
    baseline = Baseline(INTEGRATING, 10, INTEGRATING.mean.copy())
    for row, position in zip(TABLE.features + drift, TABLE.position, strict=True):
        baseline.follow(Bin(0, row, None, ()), position.tolist(), DECODER.active)
    assert np.linalg.norm(baseline.mean - DECODER.mean - drift[-1]) < 0.15 * np.linalg.norm(drift[-1])


def test_a_long_hold_is_not_learned_away():
    design = np.column_stack([TABLE.position, np.ones(6000)])
    held = [0.8, 0.25, 1] @ np.linalg.lstsq(design, TABLE.features, rcond=None)[0]
    features = held + np.random.default_rng(0).normal(0, 0.5, (2400, 24))
    positions = [each.position for each in driven(features, baseline_half_life_s=10)]
    assert np.mean(positions[-200:], axis=0) == pytest.approx([0.8, 0.25], abs=0.05)


def test_recalibration_refuses_a_model_that_is_clearly_worse():
    recalibration = Recalibration(INTEGRATING, 10, "rotate")
    assert recalibration.update(BATCH, INTEGRATING).method == "recalibrated"
    recalibration.update(BATCH._replace(inputs=BATCH.inputs[:, ::-1]), INTEGRATING)
    assert recalibration.update(BATCH, INTEGRATING) is None


def test_recalibration_refuses_a_model_that_runs_away():
    recalibration = Recalibration(INTEGRATING, 10, "rotate")
    pulled = BATCH.inputs - 30 * (TABLE.position - 0.5) @ INTEGRATING.model.tuning[:, 2:].T / 100
    recalibration.update(BATCH._replace(inputs=pulled), INTEGRATING)
    assert recalibration.update(BATCH._replace(inputs=pulled), INTEGRATING) is None


@pytest.fixture(scope="module")
def yesterday():
    task = {"hand_trials": 60, "kalman_trials": 40, "refit_trials": 1}
    settings = prepared(Settings(subject={"channels": 32, "spike_uv": 100}, task=task))
    with local_link(settings, 0) as link:
        MovementTask(link, settings, 0).run_protocol()
    return link.decoder


def test_a_live_session_with_every_adaptation_verifies(yesterday, start_server, tmp_path):
    yesterday.save(tmp_path / "decoder.npz")
    adapt = ["drop_channels=true", "artefact_sd=4", "baseline_half_life_s=60", "recalibration_half_life_s=60"]
    faults = ["channels=32", "spike_uv=100", "dying_share=0.1", "faults_span_s=30", "artefacts_per_min=10"]
    flags = [part for each in [*adapt, "recalibration_every_s=5"] for part in ("--set", f"adapt.{each}")]
    server = start_server("--decoder", tmp_path / "decoder.npz", *flags)
    task = server.child("task", "--trials", 40, *server.flags("updates", "control"))
    subject = [part for each in faults for part in ("--set", f"subject.{each}")]
    server.child("simulate", "--wait-for-task", "--speed", "max", *subject, *server.flags("ingest", "updates"))
    assert task.wait(3 * TIMEOUT_S) == 0
    assert len(server.control.status()["dropped_channels"]) == 3
    server.stop()
    with Session(server.session) as session:
        assert any(each.detail["source"].startswith("recalibrated") for each in session.events("use"))
        assert any("artefact" in each.quality for each in session.updates())
    assert run_json("verify", server.session)["mismatches"] == 0


def test_an_earlier_days_decoder_needs_no_hand_block(yesterday):
    aged = {"tuning_turn_deg": 30, "baseline_drift": 0.3, "faults_span_s": 0.1}
    subject = {"channels": 32, "spike_uv": 100, "can_move": False, **aged}
    settings = Settings(subject=subject, task={"assisted_trials": 25, "refit_trials": 20})
    with local_link(settings, 0, yesterday) as link:
        (task := task_named("carry-over", link, settings, 0)).run_protocol()
    *assisted, last = summaries(task.trials)
    assert [(each["assisted"], each["bit_rate"]) for each in assisted] == [(25, None)] * 2
    assert last["success_rate"] >= 0.9
    assert link.decoder.ancestors == (yesterday.id,) and link.engine.loop.settings.adapt.align


@pytest.mark.long
def test_a_subject_who_cannot_move_calibrates_by_watching(tmp_path):
    counts = ["--set", "task.assisted_trials=20", "--set", "task.refit_trials=20", "--set", "subject.channels=48"]
    demo = run_json("demo", "--protocol", "observation", *counts, "--out", tmp_path / "demo")
    assert [(each["name"], each["bit_rate"] is None) for each in demo["blocks"]] == [
        ("watching", True),
        ("assisted", True),
        ("assisted-2", True),
        ("refit", False),
    ]
    assert demo["blocks"][-1]["success_rate"] >= 0.9
    assert run_json("verify", tmp_path / "demo")["mismatches"] == 0
    assert run_json("train", tmp_path / "demo", "--out", tmp_path / "kalman.npz")["fingers"] == 2


@pytest.fixture(scope="module")
def second_day():
    """A hand block and a closed-loop one on drifted neurons, and the first day's decoders."""
    subject = {"channels": 32, "kind": "features"}
    task = {"hand_trials": 60, "kalman_trials": 50, "refit_trials": 1, "method": "network-refit"}
    with local_link(settings := prepared(Settings(subject=subject, task=task)), 0) as link:
        (task := MovementTask(link, settings, 0)).run_protocol()
        decoders = {"network-refit": link.decoder}
        task.change("train", method="refit", block="kalman")
        decoders["refit"] = link.decoder
    return prepared(Settings(subject=subject | {"tuning_turn_deg": 60, "faults_span_s": 0.1})), decoders


@pytest.mark.parametrize("method", ["refit", "network-refit"])
@pytest.mark.parametrize("driver", ["hand", "assisted"])
@pytest.mark.slow
def test_a_refit_is_brought_up_to_date_by_a_minute_of_any_block(second_day, method, driver):
    settings, old = second_day[0], second_day[1][method]
    with local_link(settings, 0, old) as link:
        task = MovementTask(link, settings, 0)
        task.run_block("before", 60)
        if driver == "hand":
            task.change("use", source="hand")
        task.assist = 0.5 * (driver == "assisted")
        task.run_block("minute", 40)
        task.assist = 0
        task.change("train", **{"from": old.id})
        task.run_block("after", 60)
        assert (link.decoder.method, link.decoder.ancestors) == (method, (old.id,))
    before, _, after = summaries(task.trials)
    assert after["success_rate"] >= 0.9 and after["bit_rate"] > 1.2 * (before["bit_rate"] or 0)


@pytest.mark.parametrize("fault", ["shuffled", "noise"])
@pytest.mark.slow
def test_a_task_shows_what_the_samples_cannot_tell_from_rest(second_day, fault):
    old, rng = second_day[1]["refit"], np.random.default_rng(0)
    settings = prepared(Settings(subject={"channels": 32, "kind": "features"}, adapt={"align": True}))
    order, qualities = rng.permutation(32), []
    with local_link(settings, 0, old) as link:
        sound_step, next_position = link.subject.step, link.next_position

        def step(view):
            hand, neural = sound_step(view)
            if 800 < link.subject.bin <= 2400:
                rows = neural.samples[:, order] if fault == "shuffled" else rng.poisson(old.mean)[None]
                neural = neural._replace(samples=np.ascontiguousarray(rows, np.float32))
            return [hand, neural]

        def noted():
            qualities.append((shown := next_position()).quality)
            return shown

        link.subject.step, link.next_position, link.stop_s = step, noted, 300
        with pytest.raises(Stopped):
            MovementTask(link, settings, 0).run_block("test", 1000)
    assert not any(each.has("misfit") for each in qualities[:800] + qualities[-200:])
    assert "ok" not in qualities[1600:2400]

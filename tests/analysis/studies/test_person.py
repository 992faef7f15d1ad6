"""A simulated person, from nothing to free use."""

from contextlib import contextmanager

import numpy as np
import pytest

from rig import TIMEOUT_S
from spikeband import Session, Table, TrainingSettings, train
from spikeband.engine.changes import Adapt, CorrectBias, Use
from spikeband.engine.engine import Engine
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.service import adaptation_alerts
from spikeband.settings import Settings
from spikeband.store import decoder_files
from spikeband.store.session.verify import verify
from spikeband_analysis import simulate
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients.tasks.protocol_files import reading
from spikeband_clients.tasks.protocols import task_named
from spikeband_clients.tasks.scoring import summarise

pytestmark = pytest.mark.slow

SUBJECT = {"kind": "features", "can_move": False, "channels": 64, "click_within": 0.7, "click_strength": 1.5}
GRIDS = """
task = "grid"
step = [{ block = "click", trials = 40, set = { "cursor.select" = "click" } }, { block = "dwell", trials = 40 }]
"""


@pytest.fixture(scope="module")
def calibrated():
    """The loop as the protocol leaves it, and how long that took."""
    settings = Settings(subject=SUBJECT)
    with local_link(settings, 0) as link:
        task_named("person", link, settings, 0).run_protocol()
        return link.engine.loop, link.subject.bin * link.bin_s


@contextmanager
def in_use(calibrated, adapt, folder=None, **subject):
    state = calibrated[0].snapshot()
    settings = Settings(subject=SUBJECT | {"uses_computer": True} | subject, adapt=adapt)
    with local_link(settings, 0, decoder_files.savable(state.decoder), folder) as link:
        link.submit("load", file=decoder_files.to_bytes(state.click))
        link.submit("use", source=state.click.id)
        link.changes = []
        link.engine.loop.listen(link.changes.append)
        yield link


def alerts(link):
    return {each.key: each for each in adaptation_alerts.found(link.engine.loop, link._relay)}


def test_the_protocol_ends_in_free_use_within_five_minutes(calibrated):
    loop, seconds = calibrated
    assert seconds <= 300 and loop.settings.adapt.free_use
    assert loop.snapshot().click and loop.snapshot().decoder.is_refit


def test_a_clear_click_beats_dwelling_and_a_rest_has_no_click(calibrated):
    with in_use(calibrated, {}, uses_computer=False) as link:
        settings = link.engine.settings
        (task := task_named(reading.parse(GRIDS, "grids", settings), link, settings, 0)).run_protocol()
        resting = link.run_without_task(120)[40:]
    clicked, dwelt = (
        summarise("", [each for each in task.trials if each.block == name]) for name in ("click", "dwell")
    )
    assert clicked["achieved_bit_rate"] > dwelt["achieved_bit_rate"] > 0 and clicked["success_rate"] >= 0.9
    assert not any(each.click for each in resting)


def test_free_use_follows_a_drift_that_ruins_fixed_decoders_and_verifies(calibrated, tmp_path):
    drift, kept = {"tuning_turn_deg": 70, "baseline_shift_sd": 0.5, "faults_span_s": 720}, {}
    for free_use in (False, True):
        with in_use(calibrated, {"free_use": free_use}, tmp_path / str(free_use), **drift) as link:
            link.run_without_task(400)
            link.submit("set", settings={"output.gain": 1.05})
            link.run_without_task(440)
            kept[free_use] = link.subject.computer.net_clicks(720, 840) / link.subject.computer.net_clicks(0, 120)
    assert kept[True] > 0.7 > 0.5 > kept[False]
    assert {each.decoder.is_click for each in link.changes if isinstance(each, Adapt)} == {False, True}
    with Session(tmp_path / "True") as session:
        result = verify(session)
    assert (result.differences, result.missing) == ([], [])


def test_a_rest_changes_nothing(calibrated):
    with in_use(calibrated, {"free_use": True}, baseline_shift_sd=0.3, faults_span_s=1) as link:
        link.run_without_task(90)
        assert any(isinstance(each, CorrectBias) for each in link.changes)
        link.subject.computer.is_resting = True
        link.run_without_task(25)
        link.changes.clear()
        monitor, decoder = link.engine.loop._monitor, link.engine.loop.snapshot().decoder
        before = monitor.statistics_for(decoder).mean
        link.run_without_task(300)
        assert link.changes == [] and "free_use" not in alerts(link)
        np.testing.assert_array_equal(monitor.statistics_for(decoder).mean, before)


def test_clicks_that_stop_bring_back_the_proven_decoders_and_ask_for_a_calibration(calibrated):
    with in_use(calibrated, {"free_use": True}) as link:
        first = link.engine.loop.snapshot()
        while not any(isinstance(each, Adapt) for each in link.changes):
            link.run_without_task(1)
            assert link.subject.bin < 20_000
        link.submit("set", settings={"click.threshold": 1})
        while "free_use" not in alerts(link):
            link.run_without_task(10)
            assert link.subject.bin < 20_000
        now = link.engine.loop.snapshot()
        assert (now.decoder.id, now.click.id) == (first.decoder.id, first.click.id)
        assert "short calibration" in alerts(link)["free_use"].text
        settings, recovery = link.engine.settings, "recover-pointer"
        link.submit("set", settings={"click.threshold": 0.9})
        task_named(reading.parse(reading.shipped(recovery), recovery, settings), link, settings, 0).run_protocol()
        start = link.subject.bin * link.bin_s
        link.run_without_task(60)
        assert link.subject.computer.net_clicks(start, start + 60) > 15 and not alerts(link)


def test_recalibration_that_has_no_targets_says_so(calibrated):
    with in_use(calibrated, {"recalibration_half_life_s": 240}) as link:
        link.run_without_task(50)
        assert not alerts(link)
        link.run_without_task(15)
        assert [each.label for each in alerts(link)["recalibration"].choices] == ["Turn on free use"]


@pytest.mark.parametrize("free_use", [False, True])
def test_a_real_arrays_shifted_channels_raise_a_warning_or_are_corrected(real_data, free_use):
    table = Table.load(real_data / "fingers" / "two-fingers-2021-04-12.npz")
    decoder = train(table.rows(slice(12_000)), settings=TrainingSettings(position_mode="integrate"))
    rows, strongest = table.features[12_000:18_000].copy(), np.argsort(np.abs(decoder.model.gain[2]))[-3:]
    rows[:, strongest] += 0.5 * decoder.spread[strongest] * np.sign(decoder.model.gain[2, strongest])
    engine, stream = (
        Engine(Settings(adapt={"free_use": free_use})),
        StreamFormat("neural", "features", 20, 15, "float32"),
    )
    engine.loop.apply(Use(decoder))
    velocities = []
    for bin, row in enumerate(np.float32(rows)):
        velocities += [each.velocity for each in engine.process(Block(stream, bin, row[None]))]
        for job in engine.loop.due_jobs():
            list(map(engine.loop.apply, job.run()))
    speed = np.linalg.norm(np.mean(velocities[-2400:], axis=0))
    assert speed < 0.04 if free_use else speed > 0.1
    assert (engine.loop.snapshot().adaptation.lasting_bias is None) == free_use


def test_four_degrees_of_freedom_move_two_groups_of_three():
    trials = {"hand_trials": 60, "kalman_trials": 30, "refit_trials": 20}
    with simulate({"task": trials, "subject": {"kind": "features", "tuning": 2}}, protocol="four-dof") as session:
        refit = [each for each in session.trials() if each.block == "refit"]
    moved = np.diff([each.target for each in refit], axis=0) != 0
    assert (moved[:, 0] == moved[:, 1]).all() and (moved[:, 1:].sum(axis=1) == 2).all()
    assert summarise("refit", refit)["bit_rate"] > 0.5


def test_the_operator_starts_the_protocol_on_a_server_that_has_no_hand(start_server):
    server = start_server("--set", f"stall_s={TIMEOUT_S}")
    server.child("task", "--on-request", *server.flags("updates", "control"))
    server.status_when(lambda status: status["task"])
    subject = ["--set", "subject.kind=features", "--set", "subject.can_move=false"]
    server.child("simulate", "--speed", 20, *subject, *server.flags("ingest", "updates"))
    server.status_when(lambda status: status["bins"] > 20)
    server.control.request("run", action="protocol", protocol="person")
    server.status_when(lambda status: status["task_blocks"][:2] == ["watching", "assisted"])

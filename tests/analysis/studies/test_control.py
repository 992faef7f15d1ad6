"""A refit does no harm, a search finds the gain, and a decoder that has lost control comes back."""

import re
from contextlib import contextmanager, suppress
from statistics import fmean

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from oracles import SOUND
from spikeband import SpikebandError, train
from spikeband.decoders.kalman.training import Fit
from spikeband.decoders.model import Forecast
from spikeband.decoders.user_model import search, user
from spikeband.decoders.user_model.block import Performance, Seen
from spikeband.protocol.messages import Run
from spikeband.settings import Settings
from spikeband.store.session.reader import Session
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.simulation.user import User, View
from spikeband_clients.tasks.link import Stopped
from spikeband_clients.tasks.movement import MovementTask

ARRAY = {"kind": "features", "channels": 64, "tuning": 2}
SETS_OFF_AT_ONCE = {"visual_delay_s": 0.3, "target_delay_s": 0, "foresight": 0, "push_distance": 5}
INTEGRATE = {"position_mode": "integrate"}


@contextmanager
def with_a_first_filter(subject, **settings):
    settings = Settings(subject=ARRAY | subject, **settings)
    with local_link(settings, 0) as link:
        task = MovementTask(link, settings, 0)
        task.change("train", block=task.run_block("hand", 40), settings=INTEGRATE)
        yield link, task


def bit_rate(task, name, trials):
    name = task.run_block(name, trials)
    return fmean(each.bit_rate for each in task.trials if each.block == name and each.bit_rate is not None)


@pytest.mark.slow
def test_a_user_who_sets_off_at_once_and_sees_late_gains_from_refit_also_where_no_trials_are_sent():
    with with_a_first_filter(SETS_OFF_AT_ONCE, task={"target_width": 0.125, "decoder_hold_s": 0.7}) as (link, task):
        link.trial = lambda trial: None
        first = bit_rate(task, "kalman", 60)
        reply = task.change("train", method="refit")
        fitted = user.Loop.unpacked(link.decoder.model.user, 0.05)
        assert (fitted.delay_s, fitted.target_delay_s) == pytest.approx((0.3, 0), abs=0.11)
        measured = re.search(r"where (\S+) was measured", reply["notes"][-1])
        assert float(measured[1]) == pytest.approx(first, abs=0.06)
        assert bit_rate(task, "refit", 40) > 1.05 * first


@pytest.mark.slow
def test_a_decoder_that_is_expected_to_be_worse_is_not_put_to_use():
    with with_a_first_filter({}) as (link, task):
        first = link.status()["source"]
        task.run_block("kalman", 25)
        reply = task.change("train", method="refit", settings={"mask": list(range(3, 64))})
        assert "where the decoder in use gave" in reply["not_used_because"]
        assert (reply["seq"], link.status()["source"]) == (None, first)
        task.change("use", source=reply["decoder"])
        assert bit_rate(task, "worse", 10) < 0.8 * fmean(each.bit_rate for each in task.trials[40:65])


@pytest.mark.parametrize(("expected", "trials", "is_worse"), [(0.89, 150, True), (0.91, 150, False), (0.85, 12, False)])
def test_a_short_block_needs_a_larger_loss_to_refuse_a_decoder(expected, trials, is_worse):
    assert Forecast(expected, 1.0, trials).is_clearly_worse == is_worse


def test_the_consoles_refit_refuses_hand_control_and_a_few_bins():
    with with_a_first_filter({}) as (_, task):
        with pytest.raises(SpikebandError, match="a block in which a decoder drove"):
            task.change("train", method="refit", closed_loop_only=True)
        task.run_block("kalman", 2)
        with pytest.raises(SpikebandError, match=r"has \d\d bins with a target, and ReFIT needs 300"):
            task.change("train", method="refit", closed_loop_only=True)


def test_the_step_from_the_tried_speed_shrinks_with_the_trust():
    def allowed(bit_rate, orbiting_s):
        check = search.Check(Performance(2, 1, 0.5, 0.2, 1), Performance(bit_rate, 1, 0.5, orbiting_s, 1), speed=0.8)
        speeds = np.array(search.SPEEDS)
        return speeds[check.allows(speeds)][[0, -1]].tolist()

    assert allowed(2, 0.2) == [0.15, 2.6]
    assert allowed(0.5, 0.2) == allowed(2, 3.0) == [0.54, 1.0]


def test_a_block_is_scored_as_the_task_would_also_after_a_time_out_on_the_target():
    steps = [(0.5, 0.5, 5)] + [(0.5, 0.8, 4), (0.8, 0.8, 11), (0.8, 0.5, 4), (0.5, 0.5, 11)] * 2
    steps += [(0.5, 0.8, 200), (0.8, 0.5, 198), (0.5, 0.5, 12), (0.5, 0.2, 200), (0.5, 0.5, 1)]
    position, target = (np.repeat([each[part] for each in steps], [each[2] for each in steps]) for part in range(2))
    seen = Seen(position[:, None], 0 * position[:, None], target[:, None], 0.075, 0.05)
    assert (seen.rules.hold, seen.rules.timeout) == (10, 200)
    assert [each.success_rate for each in seen.scored_trials()][:5] == [1, 1, 1, 1, 0]
    assert max(each.bit_rate for each in seen.scored_trials()) == pytest.approx(np.log2(2.5) / 0.25)


def test_a_stored_user_with_one_delay_sees_the_target_as_late_as_the_cursor():
    loop = user.Loop.unpacked(np.array([0.3, 1, 0.1, 0, *np.linspace(0, 1, 6)]), 0.05)
    assert (loop.target_delay_s, len(loop.pushes)) == (0.3, 6)


@pytest.mark.long
def test_the_search_mends_a_gain_that_is_far_too_high():
    with with_a_first_filter({"visual_delay_s": 0.3}, output={"gain": 2.2}) as (link, task):
        before = bit_rate(task, "fast", 10)
        task.choose(Run(action="protocol", protocol="find-gain"))
        task.run_protocol()
        tried = [each for each in task.trials if each.is_search]
        assert len(tried) == 60 and len({each.settings["output.gain"] for each in tried}) > 3
        gain = link.engine.loop.settings.output.gain
        assert gain < 1.5 and bit_rate(task, "found", 20) > 1.5 * before
        assert {each.settings["output.gain"] for each in task.trials[-20:]} == {gain}


@pytest.mark.slow
def test_an_update_after_a_misfit_leaves_out_the_time_before_and_the_assisted_way_gives_control_back():
    with with_a_first_filter({}) as (link, task):
        before, old, step = bit_rate(task, "sound", 30), link.status()["source"], link.subject.step

        def shuffled(view):
            hand, neural = step(view)
            return [hand, neural._replace(samples=np.roll(neural.samples, 7, axis=1))]

        task.on_trial = lambda trial: trial.trial == 30 and setattr(link.subject, "step", shuffled)
        link.stop_s = link.subject.bin * 0.05 + 100
        with suppress(Stopped):
            task.run_block("lost", 100)
        link.stop_s, task.on_trial = np.inf, lambda trial: None
        assert task.shown.quality.has("misfit")
        link.log.flush()
        with Session(link.log.folder) as session:
            since, end = session.misfit_since(), session.extent("lost")[1]
        assert since > next(each.end_seq for each in task.trials if (each.block, each.trial) == ("lost", 30))
        try:
            link.submit("train", activate=False, **{"from": old})
            assert link.decoder.trained_bins <= end - since + 1
        except SpikebandError as error:
            assert "with assistance" in str(error)
        task.choose(Run(action="protocol", protocol="recover"))
        task.run_protocol()
        assert bit_rate(task, "again", 30) > 0.7 * before
        assert not task.shown.quality.has("misfit")


@pytest.mark.parametrize(("delays", "first_bins"), [({}, (4, 4)), ({"target_delay_s": 0}, (0, 4))])
def test_the_simulated_user_notices_the_target_and_the_cursor_each_after_its_delay(delays, first_bins):
    def first_push(view):
        subject, rest = User(SubjectSettings(fingers=1, **delays), 0.05, np.random.default_rng(0)), [0.5]
        views = [View(rest, [0], rest)] * (10 + subject.delay_bins) + [view] * 10
        return next(number for number, each in enumerate(views) if subject.step(each).any()) - 10

    assert (first_push(View([0.5], [0], [0.9])), first_push(View([0.9], [0], [0.5]))) == first_bins


def test_training_from_python_keeps_to_one_thread(monkeypatch):
    counts, fit = [], Fit.train

    def counting(*arguments):
        counts.extend(each["num_threads"] for each in threadpool_info())
        return fit(*arguments)

    monkeypatch.setattr(Fit, "train", counting)
    with threadpool_limits(2):
        train(SOUND)
    assert set(counts) == {1}

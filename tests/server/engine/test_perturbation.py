"""Rotation, mixing and delay, against positions worked out by hand."""

import numpy as np
import pytest

from spikeband import SpikebandError
from spikeband.engine import changes
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.monitor.control import Target
from spikeband.engine.sources.external import External
from spikeband.engine.update import Answer, BinInput
from spikeband.features.binner import Bin
from spikeband.settings import Settings

FEATURES = np.random.default_rng(0).uniform(2, 6, (700, 4)).astype(np.float32)


def driven(**output):
    loop = ClosedLoop(Settings(output=output))
    loop.apply(changes.Use(External("mine", 2)))
    return loop


def step(loop, values, is_position=False):
    given = BinInput(Bin(loop.seq, FEATURES[loop.seq], None, ()), hand=values)
    given.answer = values and Answer(values, is_position, 0.0)
    return loop.step(given)


@pytest.mark.parametrize(
    ("output", "moved"),
    [
        ({"rotation_deg": 90}, [0, 0.1]),
        ({"rotation_deg": -30, "gain": 2}, [0.1 * 3**0.5, -0.1]),
        ({"mixing": [[1, 0], [0.5, 1]]}, [0.1, 0.05]),
        ({"mixing": [[1, 0], [0.5, 1]], "rotation_deg": 90}, [-0.05, 0.1]),
    ],
)
def test_a_velocity_is_mixed_and_then_turned(output, moved):
    assert step(driven(**output), [2, 0]).position == pytest.approx(np.add(0.5, moved))


def test_a_position_and_the_hand_turn_about_the_centre():
    assert step(driven(rotation_deg=90), [0.8, 0.5], is_position=True).position == pytest.approx([0.5, 0.8])
    update = step(ClosedLoop(Settings(output={"rotation_deg": 180})), [0.8, 0.4])
    assert (update.position, update.hand) == (pytest.approx([0.2, 0.6]), [0.8, 0.4])


def test_a_delay_shows_the_same_path_later():
    velocities = np.random.default_rng(1).uniform(-1, 1, (20, 2)).tolist()
    now, later = ([step(loop, each).position for each in velocities] for loop in (driven(), driven(delay_s=0.15)))
    assert later == [[0.5, 0.5]] * 3 + now[:-3]


@pytest.mark.parametrize("how", ["freeze", "no answer"])
def test_a_delayed_movement_is_never_shown_after_a_stop(how):
    loop = driven(delay_s=0.2)
    for _ in range(4):
        step(loop, [2, 2])
    if how == "freeze":
        loop.apply(changes.Freeze(True))
    stopped = [step(loop, None) for _ in range(4)]
    if how == "freeze":
        loop.apply(changes.Freeze(False))
    assert all(each.quality.is_still for each in stopped)
    assert [step(loop, [0, 0]).position for _ in range(6)] == [[0.5, 0.5]] * 6


def test_a_mixing_that_does_not_fit_holds_the_output():
    update = step(driven(mixing=np.eye(3).tolist()), [2, 0])
    assert (update.position, update.quality) == ([0.5, 0.5], "held")


@pytest.mark.parametrize(("output", "is_doubted"), [({}, True), ({"rotation_deg": 180}, False)])
def test_misses_under_a_perturbation_are_not_held_against_the_decoder(output, is_doubted):
    loop = driven(**output)
    for _ in range(600):
        loop.note_target(Target(step(loop, [0, 0]).seq, [0.9, 0.9], 0.075))
    assert loop.snapshot().is_failing == is_doubted


def test_a_condition_begins_at_its_bin_and_its_end_brings_back_what_it_replaced():
    loop = driven(gain=2)
    with pytest.raises(SpikebandError, match=r"output\.gain"):
        loop.apply(changes.Condition("bad", None, {"output.gain": -1}))
    assert loop.apply(changes.Condition("other", External("other", 2), {"output.gain": 4}, 2)) == 2
    shown = [step(loop, [0.1, 0]) for _ in range(3)]
    loop.apply(changes.Condition("turned", None, {"output.rotation_deg": 180}))
    shown.append(step(loop, [0.1, 0]))
    loop.apply(changes.Condition())
    shown.append(step(loop, [0.1, 0]))
    assert [each.source for each in shown] == ["mine", "mine", "other", "mine", "mine"]
    assert [each.velocity[0] for each in shown] == pytest.approx([0.2, 0.2, 0.4, -0.2, 0.2])


def test_the_server_refuses_a_rotation_of_one_finger_and_warns_if_it_was_set_before(start_server):
    server = start_server("--set", "output.mixing=[[1,0],[0,1]]")
    server.control.request("drive", name="mine", seq=0, velocity=[0.0])
    server.control.use("mine")
    assert "output.mixing is for 2 finger groups, but there are 1" in server.control.status()["alarms"][0]
    server.control.set({"output.mixing": []})
    with pytest.raises(SpikebandError, match="needs two finger groups"):
        server.control.set({"output.rotation_deg": 30})
    assert server.control.status()["alarms"] == []

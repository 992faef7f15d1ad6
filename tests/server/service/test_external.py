"""A decoder in another process, over real sockets."""

import math
import subprocess
import sys

import numpy as np
import pytest

from installed import EXAMPLES
from oracles import SOUND
from rig import run_json, take
from spikeband import Session, SpikebandError

FEATURES = SOUND.features
PATIENT = "--set", "answer_wait_s=20"


class Loop:
    """Sends a bin, and answers it."""

    def __init__(self, server, fingers=2, bins=0):
        self.server, self.bin, self.control = server, bins, server.control
        if bins:
            server.send_rows(FEATURES[:bins])
            server.status_when(bins=bins)
        self.asked, self.shown = server.feed("features"), server.feed("position")
        assert not self.control.request("drive", name="my net", seq=0, velocity=[0] * fingers)["used"]
        self.control.use("my net")

    def step(self, row=None, **answer):
        self.server.send_rows([FEATURES[self.bin] if row is None else row], self.bin)
        self.bin += 1
        [self.last] = take(self.asked, 1)
        if answer:
            self.control.notify("drive", name="my net", seq=self.last["seq"], **answer)
        [shown] = take(self.shown, 1)
        assert (shown["seq"], shown["source"]) == (self.last["seq"], "my net")
        return shown


def verified(server):
    assert server.stop() == 0
    result = run_json("verify", server.session)
    assert (result["mismatches"], result["missing"]) == (0, [])
    return result


def test_answers_move_the_fingers_within_the_operators_rules(start_server):
    loop = Loop(server := start_server(*PATIENT))
    shown = loop.step(velocity=[1, -2])
    assert (shown["position"], shown["quality"], loop.last["awaits"]) == (pytest.approx([0.55, 0.4]), "ok", "my net")
    assert loop.step(velocity=[100, -100])["position"] == [1, 0]
    assert loop.step(position=[0.5, 7])["position"] == [0.5, 1]
    loop.control.set({"output.gain": 2})
    assert loop.step(velocity=[1, -1])["position"] == pytest.approx([0.6, 0.9])
    loop.control.freeze()
    assert loop.step(velocity=[1, 1])["quality"] == "frozen"
    loop.control.freeze(False)
    loop.control.set({"output.gain": 1, "output.smoothing_s": 0.05})
    assert loop.step(velocity=[1, 0])["velocity"] == pytest.approx([1 - 1 / math.e, 0])
    loop.control.request("task", state="reach", target=[0, 0], assist=1.0)
    shown = loop.step(velocity=[9, 9])
    assert (shown["quality"], shown["velocity"]) == ("assisted", [0, 0])
    assert verified(server)["positions"] == 7
    own = run_json("report", server.session, "--out", server.session / "report.html")
    assert own["sessions"][0]["outside_decoders"]["my net"]["answers"] == 6


@pytest.mark.parametrize("answer", [[math.nan, 0], [math.inf, 0], [1e300, 0], [1.0], [1.0] * 3])
def test_an_unusable_answer_holds(start_server, answer):
    loop = Loop(server := start_server(*PATIENT))
    before, shown = loop.step(velocity=[1, 1]), loop.step(velocity=answer)
    assert (shown["position"], shown["velocity"], shown["quality"]) == (before["position"], [0, 0], "no_answer,held")
    server.status_when(lambda status: "external decoder" in str(status["alarms"]))
    assert loop.step(velocity=[1, 1])["quality"] == "ok"
    verified(server)


def test_a_late_answer_is_never_used(server):
    loop = Loop(server)
    assert loop.step()["quality"] == "no_answer,held"
    assert not loop.control.request("drive", name="my net", seq=0, velocity=[5, 5])["used"]
    assert not loop.control.request("drive", name="my net", seq=1, velocity=[5, 5])["used"]  # nor an early one
    assert loop.step()["position"] == [0.5, 0.5]
    for name in ("hand", "assist"):
        with pytest.raises(SpikebandError, match="cannot be called"):
            loop.control.request("drive", name=name, seq=0, velocity=1)


@pytest.mark.parametrize("has_decoder", [False, True])
def test_the_guards_and_masks_apply(start_server, decoding_server, tmp_path, has_decoder):
    decoding_server.stop()
    server = start_server(*PATIENT, *["--decoder", tmp_path / "sound.npz"] * has_decoder)
    loop, go = Loop(server, bins=5 if has_decoder else 120), {"velocity": [0.01, 0.01]}
    assert {loop.step(**go)["quality"] for _ in range(150)} == {"ok"}
    for factor, flag in ((0, "silent"), (3, "artefact")):
        assert loop.step(factor * FEATURES[loop.bin], **go)["quality"].split(",")[::-1][0] == "held"
        assert flag in loop.step(factor * FEATURES[loop.bin], **go)["quality"]
        assert [loop.step(**go)["quality"] for _ in range(10)][-1] == "ok"
    loud = np.eye(24, dtype=np.float32)[3] * 1000
    assert loop.step(FEATURES[loop.bin] + loud, **go)["quality"] == "out_of_range,held"
    assert loop.step(FEATURES[loop.bin] + loud, **go)["quality"] == "out_of_range"
    assert loop.last["features"][3] == pytest.approx(FEATURES[:, 3].mean(), rel=0.1)
    loop.control.mask([3, 5])
    assert loop.step(FEATURES[loop.bin] + loud, **go)["quality"] == "ok"
    assert (loop.last["features"] != FEATURES[loop.bin - 1]).nonzero()[0].tolist() == [3, 5]
    assert {loop.step(3 * FEATURES[loop.bin], **go)["velocity"][0] for _ in range(30)} == {0}
    loop.control.request("accept")
    assert loop.step(3 * FEATURES[loop.bin], **go)["quality"] == "ok"
    verified(server)


def test_it_outlasts_a_crash_and_a_stop_loses_no_waiting_bin(start_server):
    loop = Loop(first := start_server(*PATIENT), fingers=1)
    loop.step(velocity=2)
    loop.control.note("on disk")
    first.crash()
    second = first.resumed()
    assert (second.control.status()["source"], second.control.status()["frozen"]) == ("my net", True)
    second.control.freeze(False)
    second.send_rows(FEATURES[:50])
    second.status_when(blocks=1)
    assert verified(second)["bins"] == 51


def test_the_example_keeps_up_with_any_speed_and_its_death_stops_the_fingers(start_server, tmp_path):
    server = start_server("--set", "answer_wait_s=1")
    SOUND.save(tmp_path / "table.npz")
    endpoints = [server.endpoints[name] for name in ("updates", "control")]
    with subprocess.Popen(
        [sys.executable, EXAMPLES / "external_decoder.py", tmp_path / "table.npz", *endpoints]
    ) as own:
        try:
            sent = iter(range(10_000))
            server.status_when(
                lambda status: (
                    "mine" in status["decoders"] or server.send_rows(FEATURES[(bin := next(sent)) % 2000, None], bin)
                )
            )
            first = server.status_when(bins=(start := next(sent)))["bins"]
            server.control.use("mine")
            feed = server.feed("position")
            for at in range(0, 1000, 100):
                server.send_rows(FEATURES[at : at + 100], start + at)
            shown = take(feed, 1000)
        finally:
            own.kill()
    assert [each["seq"] for each in shown] == list(range(first, first + 1000))
    decoded = np.array([each["velocity"] for each in shown])
    assert np.corrcoef(decoded[:, 0], SOUND.velocity()[:1000, 0])[0, 1] > 0.8
    assert not any("no_answer" in each["quality"] for each in shown)
    server.send_rows(FEATURES[1000:1003], start + 1000)
    assert [each["position"] for each in take(feed, 3)] == [shown[-1]["position"]] * 3
    verified(server)
    with Session(server.session) as session:
        assert sum(each.answer is not None for each in session.updates()) > 950


def test_matlabs_scalars_and_whole_floats_are_taken(server):
    server.send_rows(FEATURES[:3], 0.0, channels=24.0, sender=7.0, v=1.0)
    server.status_when(bins=3)
    server.control.request("mask", channels=2.0)
    server.control.request("task", state="go", seq=2.0, trial=1.0, target=0.5)
    status = server.control.status()
    assert (status["masked"], status["task"]["target"], status["task"]["state"]) == ([2], [0.5], "go")
    with pytest.raises(SpikebandError, match="channels"):
        server.control.request("mask", channels=2.5)

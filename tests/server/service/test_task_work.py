"""What the server does for a task that is under way: swaps that wait for it, and its settings and progress."""

import numpy as np
import pytest

from oracles import SOUND, noise
from rig import TIMEOUT_S, run_json, take
from spikeband import Session, SpikebandError


@pytest.mark.parametrize("between", ["trials", "blocks"])
def test_a_swap_waits_for_the_task_also_through_a_crash(decoding_server, between):
    server, decoder = decoding_server, decoding_server.control.status()["source"]
    server.control.request("progress", protocol=None, block="a")
    server.control.request("task", state="reach", block="a", trial=0)
    assert server.control.request("use", source="hand", between=between)["seq"] is None
    server.send_rows(SOUND.features[:5])
    server.status_when(bins=5, source=decoder, next_source={"source": "hand", "between": between})
    server.control.note("on disk")
    server.crash()
    server = server.resumed()
    server.control.request("task", state="reach", block="a", trial=0)
    assert server.control.status()["source"] == decoder
    server.control.request("task", state="rest")
    assert server.control.status()["source"] == ("hand" if between == "trials" else decoder)
    server.control.request("progress", protocol=None)
    server.control.request("task", state="idle")
    assert server.control.status()["source"] == "hand"
    assert server.control.request("use", source=decoder, between=between)["seq"] == 5
    server.send_rows(SOUND.features[:5])
    server.status_when(bins=10, source=decoder)
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0


def test_a_killed_block_goes_on_when_its_command_is_repeated(server):
    command = "task", "--trials", 3, "--set", "task.timeout_s=1", *server.flags("updates", "control")
    first = server.child(*command)
    server.status_when(lambda status: status["task"])
    server.send_rows(np.zeros((200, 2)), kind="hand")
    server.send_rows(np.ones((25, 4)))
    server.status_when(lambda status: status["task"]["trial"] == 1)
    first.kill()
    server.status_when(lambda status: "task" in [each["key"] for each in status["alerts"]])
    second = server.child(*command)
    server.status_when(lambda status: status["task"])
    server.send_rows(np.ones((60, 4)), 25)
    assert second.wait(TIMEOUT_S) == 0
    status = server.status_when(progress=None, lost_task=None)
    assert status["task_blocks"] == ["hand"]
    server.stop()
    with Session(server.session) as session:
        assert [each.trial for each in session.trials()] == [0, 1, 2]


def test_a_hold_must_be_shorter_than_the_time_out_that_the_task_really_has(server):
    server.control.set({"task.hand_hold_s": 20, "task.timeout_s": 30})
    with pytest.raises(SpikebandError, match="a hold of 20 s and a time-out of 15 s"):
        server.control.set({"task.timeout_s": 15})
    server.control.set({"task.hand_hold_s": 1, "task.timeout_s": 5})
    server.control.request("progress", protocol=None, block="a", settings={"task.decoder_hold_s": 3})
    with pytest.raises(SpikebandError, match="a hold of 3 s"):
        server.control.set({"task.timeout_s": 2})


def test_biofeedback_is_not_trained_on_the_bins_in_which_its_block_waited(start_server):
    server = start_server("--set", "features=lfp")
    feed, samples = server.feed("features"), noise(1500 * 12, 3)
    for seq in range(12):
        if seq in (4, 6):
            server.control.freeze(seq == 4)
        server.send(samples[1500 * seq :][:1500], 1500 * seq)
        take(feed, 1)
        block = None if seq in (4, 5, 8) else "calibration"
        server.control.request("task", state="reach", kind="cursor", seq=seq, block=block)
    server.stop()
    with Session(server.session) as session:
        assert session.training_data("normalise")[0].bin.tolist() == [1, 2, 3, 7, 8, 10, 11]

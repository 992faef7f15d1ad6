"""When two parties want the same thing, the right one has it, and the other is told."""

import signal
import time

import pytest
import zmq

from oracles import SOUND
from rig import run_process, take
from spikeband import Session, SpikebandError
from spikeband_clients import Control

FEATURES = SOUND.features


@pytest.mark.parametrize("pauses_server", [False, True])
def test_a_second_sender_stays_barred_until_it_is_admitted(pauses_server, server):
    for bin, sender in [(0, "first"), (500, "second"), (1, "first")]:
        server.send_rows(FEATURES[bin, None], bin, sender=sender)
    server.status_when(bins=2, rejected_blocks=1)
    server.process.send_signal(signal.SIGSTOP if pauses_server else 0)
    server.send_rows(FEATURES[:1], 501, sender="second")
    time.sleep(0.6)
    server.process.send_signal(signal.SIGCONT)
    server.send_rows(FEATURES[:1], 502, sender="second")
    status = server.status_when(lambda status: "barred" in "".join(status["alarms"]), bins=2, rejected_blocks=3)
    server.control.request(**status["choices"][0]["request"])
    server.send_rows(FEATURES[:1], 503, sender="second")
    server.send_rows(FEATURES[:1], 2, sender="first")
    server.status_when(bins=3, rejected_blocks=4)
    server.send_rows(FEATURES[:1], 0, sender="restarted")
    server.status_when(bins=4, epoch=1)


def test_the_operators_choice_outlasts_a_training(server):
    server.send_rows(SOUND.position, kind="hand")
    server.send_rows(FEATURES)
    server.status_when(bins=2000)
    ticket = server.control.submit("train")
    server.control.use("hand")
    reply = server.control.result(ticket, None)
    assert (reply["seq"], server.control.status()["source"]) == (None, "hand")
    assert "another source was chosen" in reply["notes"][-1]
    assert server.control.use(reply["decoder"]) == 2000


def test_an_excluded_channel_stays_out_until_the_operator_says_otherwise(start_server):
    server = start_server("--set", "training.mask=[1]")
    server.send_rows(SOUND.position, kind="hand")
    server.send_rows(FEATURES)
    server.status_when(bins=2000)

    def untrained(**settings):
        server.control.train(**settings)
        return server.control.status()["untrained_channels"]

    assert untrained(mask=[3]) == [1, 3]
    server.control.mask([7])
    assert untrained() == [1, 3, 7]
    server.control.mask([])
    assert untrained() == [1, 3]
    assert untrained(mask=[]) == []


def test_one_client_owns_the_task(decoding_server):
    server = decoding_server
    server.send_rows(FEATURES[:3])
    server.status_when(bins=3)
    with Control(server.endpoints["control"]) as first, Control(server.endpoints["control"]) as second:
        first.request("task", state="reach", seq=0, block="mine", target=[0.1, 0.1])
        with pytest.raises(SpikebandError, match=r"another task client owns the task \(block 'mine'"):
            second.request("task", state="reach", seq=1, block="other", target=[0.9, 0.9])
        second.request("task", state="done")
        assert server.control.status()["task"]["block"] == "mine"
        first.request("task", state="done")
        second.request("task", state="reach", seq=2, block="next", target=[0.5, 0.5])
    server.stop()
    with Session(server.session) as session:
        assert session.targets() == {1: [0.1, 0.1], 3: [0.5, 0.5]}


def test_a_second_task_command_says_why_it_does_not_run(decoding_server):
    flags = decoding_server.flags("updates", "control")
    first = decoding_server.child("task", *flags)
    decoding_server.status_when(lambda status: status["task"])
    second = run_process("task", *flags)
    assert (second.returncode, first.poll()) == (1, None)
    assert "another task client owns the task" in second.stderr


def test_a_task_may_connect_anew_for_each_report(decoding_server):
    for _ in range(20):
        with Control(decoding_server.endpoints["control"]) as control:
            assert control.request("task", state="rest")["ok"]


def test_a_repeated_block_does_not_cost_the_other_array(start_server):
    server = start_server("--set", 'streams=["a", "b"]', "--set", "join_wait_s=20")
    feed = server.feed("features")
    for bin in range(20):
        for name in ("a", "a", "b") if bin == 10 else ("a", "b"):
            server.send_rows(FEATURES[bin, None], bin, stream=name)
    assert [(each["bin"], each["quality"]) for each in take(feed, 20)] == [(bin, "ok") for bin in range(20)]


def test_subscribers_that_come_and_go_do_not_harm_the_server(server):
    """Setting a queue's length just as its subscriber left crashed ZeroMQ."""
    wide = FEATURES[:1].repeat(100, axis=1)
    with zmq.Context() as context:
        for bin in range(1500):
            server.send_rows(wide, bin)
            with context.socket(zmq.SUB) as subscriber:
                subscriber.linger = 0
                subscriber.subscribe(b"")
                subscriber.connect(server.endpoints["updates"])
                subscriber.poll(bin % 2)
    server.status_when(bins=1500)


def test_a_long_request_is_refused_or_served_while_bins_go_on(decoding_server):
    server, feed = decoding_server, decoding_server.feed()
    with pytest.raises(SpikebandError, match="channels = -1") as refusal:
        server.control.mask([-1] * 40_000)
    assert len(str(refusal.value)) < 200
    with pytest.raises(SpikebandError, match="over the limit"):
        server.control.request("status", more=[[]] * 100_000)
    server.control.mask([2] * 45_000)
    server.send_rows(FEATURES[:1])
    assert (take(feed, 1)[0]["quality"], server.control.status()["masked"]) == ("ok", [2])

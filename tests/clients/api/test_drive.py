"""An external decoder that is an object, and trains itself."""

import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from experiments import FIRST_FILTER, SUBJECT_FLAGS, of
from rig import TIMEOUT_S, run_json, take
from spikeband import Session, SpikebandError
from spikeband_clients import drive


class Ended(Exception):
    pass


class Regression:
    def __init__(self):
        self.weights, self.bins, self.resets, self.labels, self.is_over = None, [], [], [], False

    def step(self, bin):
        if self.is_over:
            raise Ended
        self.bins.append(bin)
        return [0, 0] if self.weights is None else np.append(bin.features, 1) @ self.weights

    def reset(self):
        self.resets.append(len(self.bins))

    def fit(self, labels):
        self.labels.append(labels)
        inputs = np.column_stack([labels.features, np.ones(len(labels.features))])
        self.weights = np.linalg.lstsq(inputs, labels.velocity)[0]


@contextmanager
def driving(server, decoder, wake):
    def run():
        with suppress(Ended):
            drive("mine", decoder, updates=server.endpoints["updates"], control=server.endpoints["control"])

    (thread := threading.Thread(target=run, daemon=True)).start()
    try:
        yield
    finally:
        decoder.is_over = True
        wake()
        thread.join(TIMEOUT_S)


def test_a_protocol_and_refit_retrain_it_in_its_own_process(start_server, tmp_path):
    text = FIRST_FILTER.replace('train = "kalman"\nname = "first"', 'update = "mine"')
    text += '[[step]]\nblock = "first"\ntrials = 16\n[[step]]\ntrain = "refit"\n[[step]]\nblock = "second"\ntrials = 10'
    (tmp_path / "day.toml").write_text(text)
    server, decoder = start_server("--set", "answer_wait_s=20"), Regression()
    with driving(server, decoder, lambda: None):
        task = server.child("task", "--protocol", tmp_path / "day.toml", *server.flags("updates", "control"))
        server.child("simulate", "--wait-for-task", "--speed", 20, *SUBJECT_FLAGS, *server.flags("ingest", "updates"))
        assert task.wait(3 * TIMEOUT_S) == 0, server.stderr
    server.stop()
    with Session(server.session) as session:
        trials, expected = session.trials(), [session.labels(name) for name in ("hand", "first")]
        assert [each.detail["trained_on"] for each in session.events("fitted")] == [["hand"], ["first"]]
    for given, wanted in zip(decoder.labels, expected, strict=True):
        np.testing.assert_array_equal(given.velocity, wanted.velocity)
    assert [(each.source, each.outcome) for each in of(trials, "second")] == [("mine", "success")] * 10
    assert decoder.resets == [0, next(number for number, bin in enumerate(decoder.bins) if bin.is_driving)]
    assert {bin.trial for bin in decoder.bins if bin.block == "second"} == set(range(10))
    assert run_json("verify", server.session)["mismatches"] == 0


def test_it_goes_on_driving_while_it_trains_and_after_that_fails(start_server):
    server, decoder, rows = start_server("--set", "answer_wait_s=20"), Regression(), np.random.default_rng(0).random
    has_begun, may_end, sent = threading.Event(), threading.Event(), iter(range(10**6))

    def fit(labels):
        has_begun.set()
        may_end.wait(TIMEOUT_S)
        raise MemoryError("no room")

    def send():
        server.send_rows(rows((1, 2)), bin := next(sent), kind="hand")
        server.send_rows(1 + rows((1, 4)), bin)

    decoder.fit = fit
    with driving(server, decoder, send):
        server.status_when(lambda status: send() or (status["external_fits"] and status["bins"] > 60))
        server.control.use("mine")
        ticket = server.control.submit("train", **{"from": "mine"})
        assert has_begun.wait(TIMEOUT_S)
        feed = server.feed()
        send()
        assert take(feed, 1)[0]["source"] == "mine" and decoder.bins[-1].is_driving
        may_end.set()
        with pytest.raises(SpikebandError, match="mine failed to train: MemoryError: no room"):
            server.control.result(ticket, TIMEOUT_S)
        send()
        assert "no_answer" not in take(feed, 1)[0]["quality"]


def test_the_controls_train_takes_the_protocols_own_fields(server):
    server.send_rows(np.random.default_rng(0).random((100, 2)), kind="hand")
    server.send_rows(np.random.default_rng(1).random((100, 4)))
    server.status_when(bins=100)
    assert server.control.train("kalman", settings={"lag_bins": 2}, between="trials")["lag_bins"] == 2

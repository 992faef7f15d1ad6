"""The hand's clock, events, a lab's own fields, loading a decoder, and training on several blocks."""

import time

import numpy as np
import pytest

from oracles import SOUND, noise, tuned_table
from rig import take
from spikeband import Session, SpikebandError, train
from spikeband_clients import Hand

FEATURES = SOUND.features


def test_a_hand_without_numbers_holds_from_its_arrival(server):
    feed = server.feed()
    with Hand(server.endpoints["ingest"]) as hand:
        assert hand.is_connected(10) and hand.send([0.25, 0.5])
        server.status_when(blocks=1)
    server.send_rows(FEATURES[:25], 7000)
    updates = take(feed, 25)
    assert [(each["position"], each["quality"]) for each in (updates[0], updates[-1])] == [
        ([0.25, 0.5], "ok"),
        ([0.25, 0.5], "no_hand"),
    ]


@pytest.mark.parametrize("offset", [40, -40, 0])
def test_a_numbered_hand_on_another_clock_is_ignored_under_an_alarm(offset, server):
    for bin in range(100, 150):
        server.send_rows([[0.5]], bin + offset, kind="hand")
        server.send_rows(FEATURES[:1], bin)
        time.sleep(0.05)
    status = server.status_when(bins=50, has_hand=not offset)
    assert any("hand's sample numbers are 2.0 s" in each for each in status["alarms"]) == bool(offset)


def test_a_protocol_without_a_hand_says_why_it_does_not_start(server):
    server.send_rows(FEATURES[:3])
    server.status_when(bins=3)
    server.control.request("task", state="idle", takes_requests=True)
    with pytest.raises(SpikebandError, match="no hand position"):
        server.control.request("run", action="protocol")
    server.control.request("run", action="protocol", protocol="observation")


def test_an_event_has_the_sample_time_and_a_trial_keeps_a_labs_own_fields(server):
    feed = server.feed("event")
    server.send(noise(30, 2))
    server.send(noise(1800, 2)[:1200], 30)
    server.status_when(samples=1230)
    server.control.event("camera", {"frame": 7, "raw": b"\xff"})
    assert take(feed, 1)[0].items() >= {"name": "camera", "seq": 0, "t": 0.041}.items()
    with pytest.raises(SpikebandError, match="over the limit"):
        server.control.event("long", "x" * 20_000)
    place = {"start": [0.5], "target": [0.9], "radius": 0.1, "hold_s": 0.5, "start_t": 0, "end_t": 1, "epoch": 0}
    labels = {"block": "a", "trial": 0, "outcome": "success", "source": "hand", "start_seq": 0, "end_seq": 1}
    server.control.request("trial", **place, **labels, juice_ml=0.2, cue={"colour": "red"})
    server.stop()
    with Session(server.session) as session:
        assert session.events("event")[0].detail == {
            "name": "camera",
            "data": {"frame": 7, "raw": "\\xff"},
            "epoch": 0,
            "t": 0.041,
        }
        assert session.trials()[0].model_extra == {"juice_ml": 0.2, "cue": {"colour": "red"}}


def test_a_large_decoder_is_loaded_in_parts_and_one_that_does_not_fit_is_refused(server, tmp_path):
    wide = tuned_table(channels=400)
    train(wide).save(tmp_path / "wide.npz")
    train(SOUND).save(tmp_path / "narrow.npz")
    (tmp_path / "text.npz").write_text("no decoder")
    server.send_rows(wide.features[:1])
    server.status_when(bins=1)
    for name, reason in [("narrow", "trained on 24 channels"), ("text", "decoder")]:
        with pytest.raises(SpikebandError, match=reason):
            server.control.load(tmp_path / f"{name}.npz")
    loaded = server.control.load(tmp_path / "wide.npz")
    assert (server.control.status()["source"], server.control.use(loaded)) == ("hand", 1)


def test_training_on_several_blocks_takes_those_and_no_other(server):
    server.send_rows(SOUND.position, kind="hand")
    server.send_rows(FEATURES)
    server.status_when(bins=2000)
    for block, first, last in [("a", 0, 300), ("b", 500, 900), ("c", 1000, 1200)]:
        for seq in (first, last):
            server.control.request("task", state="rest", seq=seq, block=block)
    reply = server.control.result(server.control.submit("train", blocks=["c", "a"]), None)
    with Session(server.session) as session:
        np.testing.assert_allclose(
            session.decoder(reply["decoder"]).mean, FEATURES[np.r_[1:302, 1001:1202]].mean(axis=0), rtol=1e-6
        )


def test_a_channels_samples_are_published_only_while_somebody_asks(server):
    feed, samples = server.feed("signal"), noise(12_000, 3)
    server.send(samples[:30], scale=0.5)
    server.status_when(blocks=1)
    server.control.request("watch", channel=2)
    for first in range(30, 6030, 30):
        server.send(samples[first : first + 30], first, scale=0.5)
    np.testing.assert_array_equal(np.frombuffer(take(feed, 1)[0]["samples"], "<f4"), 0.5 * samples[30:6030, 2])
    time.sleep(2.1)
    server.send(samples, 6030, scale=0.5)
    server.status_when(samples=18_030)
    assert feed.get(0.2) is None

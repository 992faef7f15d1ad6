import dataclasses

import msgpack
import numpy as np
import pytest
import zmq

from oracles import band_power, noise, tuned_table
from rig import take
from spikeband import Session, SpikebandError, train
from spikeband_clients import Source


def test_the_wire_protocol_with_plain_sockets(server):
    subscriber, request = server.socket(zmq.SUB, "updates"), server.socket(zmq.REQ, "control")
    subscriber.subscribe(b"")
    topic, status = subscriber.recv_multipart()
    assert (topic, msgpack.unpackb(status)["state"]) == (b"status", "waiting")

    samples = noise(1500, 3)
    server.send_rows([[0.25, 0.75]], kind="hand")
    server.send(samples, scale=0.25, sent_ns=123, unknown_key=[1, {"a": 2}])
    messages = []
    while len(messages) < 2:
        messages += [each for each in [subscriber.recv_multipart()] if each[0] != b"status"]
    common = {"v": 1, "seq": 0, "epoch": 0, "bin": 0, "t": 0.05, "quality": "ok", "sent_ns": 123}
    assert [each[0] for each in messages] == [b"position", b"features"]
    moved = {"position": [0.25, 0.75], "velocity": [0, 0], "source": "hand", "pressed": False, "click": False}
    assert msgpack.unpackb(messages[0][1]) == common | moved
    assert msgpack.unpackb(messages[1][1]) == common
    np.testing.assert_allclose(np.frombuffer(messages[1][2], "<f4"), band_power(samples)[0] / 4, rtol=1e-5)

    request.send(msgpack.packb({"v": 1, "op": "status"}))
    expected = {"v": 1, "ok": True, "blocks": 2, "bins": 1, "missing_samples": 0, "rejected_blocks": 0}
    assert expected.items() <= msgpack.unpackb(request.recv()).items()
    for body, reason in [
        (b"\xc1", "msgpack"),
        (msgpack.packb({"v": 2, "op": "status"}), "version"),
        (msgpack.packb({"v": 1, "op": "x"}), "unknown op"),
    ]:
        request.send(body)
        reply = msgpack.unpackb(request.recv())
        assert not reply["ok"]
        assert reason in reply["error"]


def test_the_python_api(server):
    feed, samples = server.feed("position", "features"), noise(3000, 4)
    with Source(30_000, scale=0.25, endpoint=server.endpoints["ingest"]) as source:
        source.send_hand([0.5])
        for piece in np.split(samples, 10):
            assert source.send(piece)
    updates = take(feed, 4)
    assert [update["position"] for update in updates[::2]] == [[0.5], [0.5]]
    np.testing.assert_allclose([update["features"] for update in updates[1::2]], band_power(samples) / 4, rtol=1e-5)


def test_training_swaps_in_without_losing_a_bin_and_the_log_says_where(server):
    table, feed = tuned_table(20_000), server.feed()
    server.send_rows(table.position, kind="hand")
    server.send_rows(table.features[:1000])
    updates = take(feed, 1000)
    ticket = server.control.submit("train", method="kalman")
    while not server.control.is_answered(ticket, 0.01):
        server.send_rows(table.features[len(updates) :][:1], len(updates))
        updates += take(feed, 1)
    reply = server.control.result(ticket, 0)
    server.send_rows(table.features[len(updates) :][:300], len(updates))
    updates += take(feed, 300)

    assert [update["seq"] for update in updates] == list(range(len(updates)))
    assert [update["source"] for update in updates] == ["hand"] * reply["seq"] + [reply["decoder"]] * (
        len(updates) - reply["seq"]
    )
    assert reply["seq"] > 1000, "bins were published while it trained"
    decoded = np.array([update["position"] for update in updates[-250:]])
    assert np.corrcoef(decoded[:, 0], table.position[: len(updates)][-250:, 0])[0, 1] > 0.9
    assert server.stop() == 0
    with Session(server.session) as session:
        assert [(event.seq, event.detail["source"]) for event in session.events("use")] == [
            (reply["seq"], reply["decoder"])
        ]
        assert [update.position for update in session.updates()] == [update["position"] for update in updates]
        assert session.decoder(reply["decoder"]).channels == 12
        assert session.versions["kernel"]


def test_masks_apply_live_and_come_off_again(start_server, tmp_path):
    table = tuned_table()
    decoder = train(table)
    decoder.save(tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz")
    feed, spoiled = server.feed(), dataclasses.replace(table, features=table.features.copy())
    spoiled.features[:, 3] += 5
    for channels, data, expected in [([3], spoiled, decoder.without([3])), ([], table, decoder)]:
        server.control.mask(channels)
        server.send_rows(data.features[:50])
        np.testing.assert_array_equal(
            [each["position"] for each in take(feed, 50)], expected.decode(table.features[:50])[0]
        )
    for channels, reason in [([12], "no channel 12"), (range(12), "every channel")]:
        with pytest.raises(SpikebandError, match=reason):
            server.control.mask(channels)


def test_a_channel_is_not_dropped_for_what_it_did_while_masked(start_server, tmp_path):
    table = tuned_table()
    train(table).save(tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz")
    rows = table.features[:100].copy()
    rows[:50, 3] += 50
    rows[50:60, 5] = np.nan  # once this channel is dropped, a review has looked back over the unmasking
    rows[60:, 3] += 50
    server.control.mask([3])
    server.send_rows(rows[:50])
    server.status_when(bins=50, noisy_channels=[3])
    server.control.mask([])
    server.send_rows(rows[50:60], 50)
    assert server.status_when(lambda status: status["dropped_channels"])["dropped_channels"] == [5]
    server.send_rows(rows[60:], 60)
    server.status_when(dropped_channels=[3, 5])

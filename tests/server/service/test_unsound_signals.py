"""With default settings, no unsound signal moves the fingers under `ok`."""

import dataclasses

import numpy as np
import pytest

from oracles import SOUND, noise, tuned_table
from rig import run_json, take
from spikeband import SpikebandError, SpikeBandPower, Table, train

FEATURES = SOUND.features
FAULTS = {
    "zeros": (lambda rows: 0 * rows, "silent"),
    "stuck": (lambda rows: np.broadcast_to(FEATURES[99], rows.shape), "silent"),
    "a tenth": (lambda rows: rows / 10, "silent"),
    "three times": (lambda rows: 3 * rows, "artefact"),
}


@pytest.mark.parametrize("method", ["kalman", "network"])
def test_a_fault_on_the_whole_array_holds_from_its_first_bin(method, start_server, tmp_path):
    train(SOUND.rows(slice(600)), method).save(tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz")
    feed = server.feed()
    for spoil, flag in FAULTS.values():
        server.send_rows(np.vstack([FEATURES[:100], spoil(FEATURES[100:130])]))
        updates = take(feed, 130)
        assert updates[99]["quality"] == "ok"
        assert all({flag, "held"} <= set(each["quality"].split(",")) for each in updates[100:])
        assert all(each["position"] == updates[99]["position"] for each in updates[100:])
        assert any("hold still" in alarm for alarm in server.control.status()["alarms"])
        server.send_rows(FEATURES[130:160], 130)
        assert take(feed, 30)[-1]["quality"] == "ok"
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0


def test_a_dead_amplifier_is_caught_in_raw_samples(start_server, tmp_path):
    samples = noise(1500 * 240, 16)
    train(Table(SpikeBandPower(16, 30_000).process(samples), 0.05, SOUND.position[:240])).save(tmp_path / "d.npz")
    server = start_server("--decoder", tmp_path / "d.npz")
    feed = server.feed()
    server.send(np.vstack([samples[:30_000], 0 * samples[:30_000]]))
    qualities = [each["quality"] for each in take(feed, 40)]
    assert (set(qualities[:20]), set(qualities[20:])) == ({"ok"}, {"silent,held"})


def test_a_noisy_channel_is_ignored_at_once_and_then_dropped(decoding_server):
    server, spoiled = decoding_server, FEATURES[:400].copy()
    feed = server.feed()
    spoiled[100:, 5] *= np.random.default_rng(0).uniform(2, 4, 300)
    server.send_rows(spoiled[:110])
    updates = take(feed, 110)
    assert {each["quality"] for each in updates[100:]} == {"out_of_range"}
    clean = train(SOUND).decode(FEATURES[:110])[0]
    assert np.abs([each["position"] for each in updates] - clean).max() < 0.1
    assert "channel 5" in server.control.status()["alarms"][0]
    server.send_rows(spoiled[110:140], 110)
    server.status_when(lambda status: "channel 5" in "".join(status["warnings"]), dropped_channels=[5])
    server.send_rows(spoiled[140:150], 140)
    assert take(feed, 40)[-1]["quality"] == "ok"


def test_a_lasting_change_of_level_ends_in_a_choice(decoding_server):
    server, feed = decoding_server, decoding_server.feed()
    with pytest.raises(SpikebandError, match="nothing to accept"):
        server.control.request("accept")
    server.send_rows(np.vstack([FEATURES[:100], 2.5 * FEATURES[100:200]]))
    (choice,) = server.status_when(lambda status: status["choices"])["choices"]
    assert server.control.request(**choice["request"])["seq"] == 200
    server.send_rows(2.5 * FEATURES[200:600], 200)
    updates = take(feed, 600)[220:]
    assert {each["quality"] for each in updates} == {"ok"}
    assert np.corrcoef([each["position"][0] for each in updates], SOUND.position[220:600, 0])[0, 1] > 0.9
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0


@pytest.mark.parametrize("stray", [1.3, -40])
def test_a_stray_hand_sample_leaves_the_decoder_bounded(stray, server):
    hand, feed = SOUND.position.copy(), server.feed()
    hand[700] = stray
    server.send_rows(hand, kind="hand")
    server.send_rows(FEATURES)
    take(feed, 2000)
    server.control.train(position_mode="integrate")
    server.send_rows(np.tile(FEATURES[1000:1010], (60, 1)), 2000)
    positions = np.array([each["position"] for each in take(feed, 600)])
    assert positions.min() == 0 or positions.max() == 1
    assert ((positions >= 0) & (positions <= 1)).all()
    assert train(dataclasses.replace(SOUND, position=hand)).is_bounded


def test_a_decoder_of_another_array_needs_the_operators_word(server, start_server):
    server.send_rows(SOUND.position, kind="hand")
    server.send_rows(FEATURES, stream="medial")
    server.status_when(bins=2000)
    file = server.session / "decoders" / f"{server.control.train()['decoder']}.npz"
    refusing, accepting = start_server("--decoder", file), start_server("--decoder", file, "--other-array")
    for each in (refusing, accepting):
        each.send_rows(FEATURES[:5], stream="lateral")
    assert "--other-array" in refusing.status_when(rejected_blocks=1, bins=0)["last_rejection"]
    accepting.status_when(bins=5)


def test_no_trial_is_scored_over_held_bins(decoding_server):
    server, feed = decoding_server, decoding_server.feed("task", "trial")
    server.child(
        "task", *server.flags("updates", "control"), "--set", "task.timeout_s=1", "--set", "task.target_width=0.01"
    )
    server.status_when(lambda status: status["task"])
    server.send_rows(np.vstack([FEATURES[:10], np.full((60, 24), np.nan), FEATURES[70:120]]))
    first, second = take(feed, 2, "trial")
    assert (first["outcome"], second["trial"], second["start_seq"]) == ("interrupted", 0, 70)


def test_assistance_ends_with_its_task(decoding_server):
    server, feed = decoding_server, decoding_server.feed()
    server.send_rows(FEATURES[:5])
    take(feed, 5)
    server.control.request("task", state="reach", seq=4, target=[0.9, 0.9], assist=1.0)
    server.send_rows(FEATURES[5:45], 5)
    assert [each["quality"] for each in take(feed, 40)] == ["assisted"] * 5 + ["ok"] * 35


def test_sound_real_recordings_are_seldom_held(real_data):
    for path, channels in [
        ("fingers/two-fingers-2021-04-12.npz", 15),
        ("wrist/2012-07-19.npz", 96),
        ("wrist/2012-07-19.npz", 15),
    ]:
        table = Table.load(real_data / path)
        table = dataclasses.replace(table, features=table.features[:, :channels])
        velocity = train(table.rows(slice(8000))).decode(table.features[8000:])[1]
        assert np.mean(~velocity.any(axis=1)) < 0.002


def test_sparse_counts_are_not_taken_for_a_dead_array():
    rates = 0.05 * tuned_table(20_000, 15).features / 20
    table = Table(np.random.default_rng(0).poisson(rates), 0.05, tuned_table(20_000, 15).position)
    velocity = train(table.rows(slice(6000))).decode(table.features[6000:])[1]
    assert np.mean(~velocity.any(axis=1)) < 0.002

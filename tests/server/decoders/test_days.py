"""Training over several days, and on from an earlier decoder."""

import dataclasses

import numpy as np
import pytest

from oracles import tuned_table
from rig import error_of, run_json
from spikeband import Decoder, SpikebandError, Table, TrainingSettings, train, train_from
from spikeband.decoders.training.pooling import Pooled
from spikeband_analysis.evaluation.days import r2

DAYS = tuned_table(6000, channels=24, noise_sd=2)
MONDAY = DAYS.rows(slice(3000))


def later(table):
    """A third of the channels have other neurons, and all have other levels."""
    features = table.features.copy()
    features[:, :8] = features[:, 7::-1]
    return Table(features * np.linspace(0.7, 1.4, 24) + 3, 0.05, table.position)


MINUTE, REST = later(DAYS.rows(slice(3000, 4200))), later(DAYS.rows(slice(4200, None)))


def score(decoder, table=REST):
    return r2(table.position, decoder.decode(table.features, guard=False)[0])


@pytest.mark.parametrize("method", ["kalman", "network"])
@pytest.mark.slow
def test_a_minute_brings_a_decoder_up_to_date(method, tmp_path):
    old = train(MONDAY, method, TrainingSettings(mask=(23,)))
    old.save(tmp_path / "old.npz")
    MINUTE.save(tmp_path / "minute.npz")
    found = run_json("train", tmp_path / "minute.npz", "--from", tmp_path / "old.npz", "--out", tmp_path / "new.npz")
    assert (found["method"], found["ancestors"], found["masked"]) == (method, [old.id], [23])
    new = Decoder.load(tmp_path / "new.npz")
    assert score(old) < 0.5 and score(new) > score(old, DAYS.rows(slice(3000, None))) - 0.05
    assert train_from(MINUTE, new).ancestors == (old.id, new.id)
    assert run_json("inspect", tmp_path / "new.npz")["ancestors"] == [old.id]


def test_a_refitted_network_that_estimates_position_keeps_its_scale():
    target = np.roll(MONDAY.position, -5, axis=0)
    closed_loop = dataclasses.replace(MONDAY, decoded_velocity=np.nan_to_num(MONDAY.velocity()), target=target)
    old = train(closed_loop, "network-refit", TrainingSettings(position_mode="estimate"))
    assert score(train_from(MINUTE, old)) > 0.8


def test_an_earlier_filter_helps_where_the_new_data_is_scarce():
    few, rest = DAYS.rows(slice(3000, 3060)), DAYS.rows(slice(3060, None))
    assert score(train_from(few, train(MONDAY)), rest) > score(train(few), rest) + 0.05


def test_a_channel_that_the_earlier_decoder_never_read_is_taken_up():
    features = MONDAY.features.copy()
    features[:, 3] = 0
    new = train_from(MINUTE, train(dataclasses.replace(MONDAY, features=features)))
    assert new.active.all() and score(new) > 0.8


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"features": MINUTE.features[:, :20]}, "24 channels"),
        ({"bin_s": 0.02}, "bin_s = 0.05"),
        ({"position": MINUTE.position[:, :1]}, "finger groups = 2"),
        ({"position": 0.5 + MINUTE.position * [1, 0.002] - [0.5, 0]}, "finger 1 hardly moves"),
        ({"position": None}, "no finger positions"),
    ],
)
def test_a_day_that_does_not_fit_the_earlier_decoder_is_refused(change, cause):
    with pytest.raises(SpikebandError, match=cause):
        train_from(dataclasses.replace(MINUTE, **change), train(MONDAY))


def test_what_conflicts_with_the_earlier_decoder_is_refused(tmp_path):
    train(MONDAY).save(old := tmp_path / "old.npz")
    MINUTE.save(tmp_path / "minute.npz")
    command = ["train", tmp_path / "minute.npz", "--from", old]
    assert "keeps its method" in error_of(*command, "--method", "network", "--out", tmp_path / "new.npz")
    assert "lag_bins = 0" in error_of(*command, "--lag", 2, "--out", tmp_path / "new.npz")
    assert "the input itself" in error_of(*command, "--out", old)


def test_a_live_server_goes_on_from_a_decoder_by_its_id(start_server, tmp_path):
    (old := train(MONDAY)).save(tmp_path / "old.npz")
    server = start_server()
    server.control.load(tmp_path / "old.npz")
    server.send_rows(MINUTE.position, kind="hand", stream="hand")
    server.send_rows(MINUTE.features)
    server.status_when(bins=1200)
    with pytest.raises(SpikebandError, match=f"choose from {old.id}"):
        server.control.train_from("yesterday")
    new = server.control.train_from(old.id)["decoder"]
    server.send_rows(REST.features[:10], 1200)
    assert server.status_when(source=new, bins=1210)["decoder_ancestors"] == [old.id]
    assert score(Decoder.load(server.session / "decoders" / f"{new}.npz")) > 0.8


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"position": 90 * MONDAY.position}, "from 0 to 1"),
        ({"position": None}, "having positions"),
        ({"features": 0 * MONDAY.features}, "monday: no channel is left"),
    ],
)
def test_a_day_that_cannot_be_pooled_is_refused(change, cause):
    with pytest.raises(SpikebandError, match=cause):
        train(Pooled([dataclasses.replace(MONDAY, **change), MINUTE], ["monday", "tuesday"], as_days=True))


def test_pooled_days_are_each_scored_by_their_own_levels():
    louder = dataclasses.replace(MONDAY, features=5 * MONDAY.features + 100)
    last, rest = DAYS.rows(slice(3000, 3300)), DAYS.rows(slice(3300, None))
    pooled, plain = (train(Pooled([first, last], "ab", as_days=True)) for first in (louder, MONDAY))
    assert pooled.trained_bins == 3298 and pooled.mean == pytest.approx(last.features.mean(axis=0), abs=1e-3)
    assert pooled.decode(rest.features)[0] == pytest.approx(plain.decode(rest.features)[0], abs=1e-3)


@pytest.mark.parametrize("method", ["kalman", "network"])
@pytest.mark.slow
def test_near_silent_channels_that_wake_do_not_wreck_a_decoder(method):
    rng = np.random.default_rng(0)
    rates = np.exp((DAYS.features - 20) / 6)
    counts = np.hstack([rng.poisson(rates), rng.poisson(np.repeat([0.002, 0.1], 3000)[:, None], (6000, 24))])
    table = Table(counts, 0.05, DAYS.position)
    sound = dataclasses.replace(table, features=counts[:, :24])
    with_them, without = (
        score(train(each.rows(slice(3000)), method), each.rows(slice(3000, None))) for each in (table, sound)
    )
    assert with_them > without - 0.05

import dataclasses
import itertools

import numpy as np
import pytest

from oracles import tuned_table
from rig import run_json, take
from spikeband import Decoder, Table, train
from spikeband.decoders.training import folds


@pytest.fixture(scope="module")
def table():
    """Each channel sees its mixture through a fold, which no linear filter can undo."""
    linear = tuned_table(4000, channels=24, noise_sd=0.1)
    return dataclasses.replace(linear, features=np.abs(linear.features - 19.85))


@pytest.fixture(scope="module")
def network(table):
    return train(table.rows(slice(3000)), "network")


def test_it_beats_the_kalman_filter_where_tuning_is_not_linear(table, network):
    held_out = table.rows(slice(3000, None))
    ours, linear = folds.score(network, held_out), folds.score(train(table.rows(slice(3000))), held_out)
    assert (ours[:2] > 0.85).all()
    assert (ours[:2] > linear[:2] + 0.1).all()


def test_the_kernel_gives_plain_numpys_answer(table, network):
    model, features = network.model, table.features[:200]
    scores = (features - network.mean) / network.spread
    newest_first = scores[::-1]
    values = np.concatenate([newest_first[a:b].mean(axis=0) for a, b in itertools.pairwise([0, *model.span_ends])])
    for layer in (model.first, model.second):
        values = np.maximum(values @ layer[:-1] + layer[-1], 0)
    expected = (values @ model.last[:-1] + model.last[-1])[2:] / 0.05
    np.testing.assert_allclose(network.decode(features)[1][-1], expected, rtol=1e-3, atol=1e-5)


def test_it_is_causal(table, network):
    changed = table.features[:200].copy()
    changed[100:] = table.features[1000:1100]
    np.testing.assert_array_equal(network.decode(changed)[0][:100], network.decode(table.features[:100])[0])


def test_the_same_data_gives_the_same_file(table, tmp_path):
    short = table.rows(slice(300))
    train(short, "network").save(tmp_path / "network.npz")
    loaded, again = Decoder.load(tmp_path / "network.npz"), train(short, "network")
    assert loaded.id == again.id
    np.testing.assert_array_equal(loaded.decode(short.features), again.decode(short.features))


def test_it_swaps_in_live_and_the_session_verifies(table, server):
    feed = server.feed()
    server.send_rows(table.position[:400], kind="hand")
    server.send_rows(table.features[:400])
    take(feed, 400)
    reply = server.control.train("network")
    server.send_rows(table.features[400:450], 400)
    assert {each["source"] for each in take(feed, 50)} == {reply["decoder"]}
    server.control.mask([3])
    server.send_rows(table.features[450:500], 450)
    take(feed, 50)
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0


@pytest.mark.long
def test_a_fold_of_the_real_table(real_data):
    table = Table.load(real_data / "fingers" / "two-fingers-2021-04-12.npz")
    training, test = folds.split(table, 3, 10)
    position_r, velocity_r = folds.score(train(training, "network"), test)[:2].mean(axis=1)
    assert position_r >= 0.80
    assert velocity_r >= 0.78

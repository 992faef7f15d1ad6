import dataclasses

import numpy as np
import pytest

from oracles import tuned_table
from spikeband import Decoder, SpikebandError, Table, TrainingSettings, train
from spikeband.decoders.training.folds import cross_validate
from spikeband.decoders.user_model.labels import intended_velocity


def textbook_filter(table, integrates):
    """The filter as published: an offset state, raw features, and a gain worked out at every bin."""
    fingers = table.position.shape[1]
    velocity = np.diff(table.position, axis=0).T
    state, y = (
        np.vstack([table.position[:-1].T, velocity, np.ones(len(table) - 1)]),
        table.features[:-1].T.astype(float),
    )
    decay = velocity[:, 1:] @ np.linalg.pinv(velocity[:, :-1])
    p, v = slice(0, fingers), slice(fingers, 2 * fingers)
    a, w = np.eye(2 * fingers + 1), np.zeros((2 * fingers + 1,) * 2)
    a[p, v], a[v, v] = np.eye(fingers), decay
    w[v, v] = np.cov(velocity[:, 1:] - decay @ velocity[:, :-1], bias=True)
    c = y @ np.linalg.pinv(state)
    q = np.cov(y - c @ state, bias=True)
    x, covariance, shown = np.r_[table.position.mean(0), np.zeros(fingers), 1], w, []
    display = x[p].copy()
    for features in table.features:
        x, covariance = a @ x, a @ covariance @ a.T + w
        if integrates:
            x[p] = display
            covariance[p] = covariance[:, p] = 0
        gain = covariance @ c.T @ np.linalg.inv(c @ covariance @ c.T + q)
        x, covariance = x + gain @ (features - c @ x), covariance - gain @ c @ covariance
        display = np.clip(display + x[v] if integrates else x[p], 0, 1)
        shown.append(np.r_[display, x[v] / table.bin_s])
    return np.array(shown)


def r_of(decoder, table):
    return np.corrcoef(decoder.decode(table.features)[0][:, 0], table.position[:, 0])[0, 1]


@pytest.mark.parametrize("fingers", [1, 2, 4])
@pytest.mark.parametrize("mode", ["estimate", "integrate"])
def test_equals_the_textbook_filter_once_that_has_settled(fingers, mode):
    table = tuned_table(4000, 16, fingers, noise_sd=1.5)
    decoded = np.hstack(train(table, settings=TrainingSettings(position_mode=mode)).decode(table.features))
    np.testing.assert_allclose(decoded[2000:], textbook_filter(table, mode == "integrate")[2000:], atol=4e-3)


def test_cross_validation_finds_the_lag():
    assert train(tuned_table(lag=3), settings=TrainingSettings(lag_bins="auto")).lag_bins == 3


def test_history_reads_earlier_bins_and_never_later_ones():
    table = tuned_table(lag=2)
    decoder = train(table, settings=TrainingSettings(history_bins=2))
    assert r_of(decoder, table) > r_of(train(table), table)
    np.testing.assert_array_equal(decoder.decode(table.features[:50])[0], decoder.decode(table.features)[0][:50])


def test_useless_channels_are_masked_and_named():
    table = tuned_table()
    extra = np.column_stack([np.full(len(table), 7.0), table.features[:, 0] * -3 + 1, np.full(len(table), np.nan)])
    spoiled = Table(np.hstack([table.features, extra]), 0.05, table.position)
    decoder = train(spoiled)
    assert sorted(decoder.notes) == [
        "masked channel 12: flat",
        "masked channel 13: duplicate of an earlier channel",
        "masked channel 14: often railed, missing or not finite",
    ]
    np.testing.assert_allclose(decoder.decode(spoiled.features)[0], train(table).decode(table.features)[0], atol=1e-3)


def test_the_scale_of_a_channel_does_not_matter():
    table = tuned_table()
    rescaled = Table(table.features * np.logspace(-9, 9, 12), 0.05, table.position)
    np.testing.assert_allclose(
        train(rescaled).decode(rescaled.features)[0], train(table).decode(table.features)[0], atol=1e-5
    )


def test_masking_later_equals_training_without_those_channels():
    table = tuned_table()
    later, asked = train(table).without([1, 5]), train(table, settings=TrainingSettings(mask=(1, 5)))
    features = table.features.copy()
    features[:, [1, 5]] = 1e9
    np.testing.assert_allclose(later.decode(features)[0], asked.decode(table.features)[0], atol=1e-9)


def test_fewer_bins_than_channels_gives_a_finite_decoder_and_a_note():
    table = tuned_table(60, 200)
    decoder = train(table)
    assert "little data" in decoder.notes[0]
    assert r_of(decoder, table) > 0.9


@pytest.mark.parametrize(
    ("table", "method", "message"),
    [
        (tuned_table(10), "kalman", "too little data"),
        (Table(np.ones((99, 3)), 0.05), "kalman", "no finger positions"),
        (Table(np.ones((99, 3)), 0.05, tuned_table(99).position), "kalman", "flat"),
        (Table(tuned_table(99).features, 0.05, np.ones((99, 1))), "kalman", "never move"),
        (tuned_table(), "refit", "needs targets"),
    ],
)
def test_hopeless_data_is_refused_with_the_reason(table, method, message):
    with pytest.raises(SpikebandError, match=message):
        train(table, method)


def test_nothing_is_fitted_across_a_gap():
    table = tuned_table()
    cut = table.rows(np.arange(2000) // 100 % 2 == 0)
    assert np.isnan(cut.velocity()[99::100]).all()
    np.testing.assert_allclose(
        np.diag(train(cut).model.velocity_decay), np.diag(train(table).model.velocity_decay), atol=0.02
    )


def test_positions_in_other_units_are_not_clipped():
    table = tuned_table()
    reaches = Table(table.features, 0.05, table.position * 200 - 100)
    assert train(reaches).decode(reaches.features)[0].min() < -50


@pytest.mark.parametrize(
    ("variant", "expected"), [("rotate", [[0.3, 0.4], [0, 0], [0, -0.5]]), ("flip", [[0.4, 0.3], [0, 0], [0, -0.3]])]
)
def test_intention_points_at_the_target_and_rests_inside_it(variant, expected):
    target = np.array([[0.8, 0.9], [0.55, 0.45], [0.5, 0.1]])
    intended = intended_velocity(np.full((3, 2), 0.5), np.tile([-0.4, 0.3], (3, 1)), target, 0.075, variant)
    np.testing.assert_allclose(intended, expected)


def test_published_refit_keeps_the_dynamics_and_knows_the_position():
    table = tuned_table()
    base, aimed = train(table), dataclasses.replace(table, target=np.roll(table.position, -8, axis=0))
    published = train(aimed, "refit", TrainingSettings(agility=1, speed="fitted"), base).model
    np.testing.assert_array_equal(published.velocity_noise, base.model.velocity_noise)
    assert published.integrates
    assert not published.gain[:2].any()
    assert not np.allclose(published.tuning, base.model.tuning, rtol=0.05)


def test_a_saved_decoder_decodes_the_same(tmp_path):
    table = tuned_table()
    decoder = train(table, settings=TrainingSettings(lag_bins=1, history_bins=2))
    decoder.save(tmp_path / "decoder")
    loaded = Decoder.load(tmp_path / "decoder")
    assert loaded.id == decoder.id
    np.testing.assert_array_equal(loaded.decode(table.features), decoder.decode(table.features))


def test_unrelated_positions_score_at_chance():
    table = Table(tuned_table(6000).features, 0.05, tuned_table(6000, seed=1).position)
    means = cross_validate(table, train).means()
    assert np.abs([means["position_r"], means["velocity_r"]]).max() < 0.15

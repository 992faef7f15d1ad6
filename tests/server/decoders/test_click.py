import dataclasses

import numpy as np
import pytest

from presses import CALIBRATION, CLICK, QUIET, cued, with_presses
from rig import error_of, run_json
from spikeband import Decoder, SpikebandError, Table, train
from spikeband.decoders.click.fitting import presses_of
from spikeband.decoders.training.clicks import button
from spikeband_analysis import evaluate


def presses(decoder, features):
    return presses_of(button(decoder.decode(features)[0].ravel(), 0.9))


@pytest.mark.parametrize("reaction_bins", [0, 7, 16])
def test_it_finds_the_reaction_time_and_then_each_click_drag_and_release(reaction_bins):
    decoder = train(cued(reaction_bins=reaction_bins)[0], "click")
    assert float(decoder.notes[-1].split()[7]) == pytest.approx(reaction_bins * 0.05, abs=0.051)
    spans = np.array([[100, 105], [300, 400], [430, 436], [448, 454]])
    found = presses(decoder, with_presses(QUIET, spans))
    assert found.shape == spans.shape
    assert ((found - spans >= 0) & (found - spans <= 4)).all()


def test_one_bin_alone_makes_no_click():
    features = QUIET[:200].copy()
    features[100] = with_presses(with_presses(features, [(100, 101)]), [(100, 101)])[100]
    assert not len(presses(CLICK, features))


def test_it_is_solved_again_under_a_mask_and_survives_its_file(tmp_path):
    features = with_presses(QUIET[:600], [(100, 110), (300, 340)])
    features[:, :6] = 20 + np.random.default_rng(0).normal(0, 3, (600, 6))
    CLICK.without(range(6)).save(tmp_path / "click.npz")
    loaded = Decoder.load(tmp_path / "click.npz")
    assert loaded.is_click and not loaded.model.readout[:, :6].any()
    assert presses(loaded, features)[:, 0] == pytest.approx([101, 301], abs=1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pressed": None}, "no presses"),
        ({"pressed": CALIBRATION.pressed & (np.arange(4000) < 400)}, "needs 8 presses"),
        ({"pressed": np.arange(4000) % 6 > 0}, "no bins between them"),
        ({"pressed": np.full(4000, 2)}, "one 0 or 1"),
    ],
)
def test_what_cannot_make_a_click_decoder_is_refused(change, cause):
    with pytest.raises(SpikebandError, match=cause):
        train(dataclasses.replace(CALIBRATION, **change), "click")


@pytest.mark.parametrize("seed", range(8))
def test_requests_that_the_subject_ignored_make_no_decoder(seed):
    with pytest.raises(SpikebandError, match="do not show in the features"):
        train(dataclasses.replace(cued(seed=seed)[0], features=QUIET), "click")


def test_the_commands_train_and_score_it(tmp_path):
    cued(reaction_bins=0)[0].save(path := tmp_path / "table.npz")
    run_json("train", path, "--method", "click", "--out", tmp_path / "click.npz")
    assert Decoder.load(tmp_path / "click.npz").is_click
    found = run_json("evaluate", path, "--method", "click")
    assert found["accuracy"] > 0.97 > found["chance"]
    assert (found["presses_found"], found["false_clicks_per_min"]) == (1, 0)
    assert evaluate(path, "click").frame().accuracy[0] == found["accuracy"]
    assert "only cross-validates" in error_of("evaluate", path, "--method", "click", "--search")
    assert "click decoder" in error_of("evaluate", tmp_path / "click.npz", "--on", path)


def test_a_labs_array_of_the_same_name_does_not_keep_its_table_from_opening(tmp_path):
    np.savez(tmp_path / "own.npz", features=QUIET, bin_s=0.05, pressed=[3.2, 7.9])
    assert Table.load(tmp_path / "own.npz").pressed is None


def test_a_monkeys_moving_is_told_from_its_holding(real_data):
    assert run_json("evaluate", real_data / "states" / "move-hold.npz", "--method", "click")["accuracy"] >= 0.82

"""The product from a notebook."""

import csv
import gc
import re
from pathlib import Path

import numpy as np
import pytest

import spikeband_analysis as analysis
from experiments import FIRST_FILTER, SUBJECT, TWO_GAINS
from oracles import SOUND, tuned_table
from rig import run_json
from spikeband import Decoder, SpikebandError, Table, train, train_from
from spikeband.decoders.plugin import DecoderPlugin
from spikeband.settings import Settings

ROOT = Path(__file__).parents[3]
RECORDING = ROOT / "replay_data" / "two-fingers.bin"


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    (file := tmp_path_factory.mktemp("day") / "day.toml").write_text(FIRST_FILTER + TWO_GAINS)
    with analysis.simulate({"subject": SUBJECT}, 3, protocol=file) as session:
        yield session


def test_reading_and_evaluating_give_what_the_commands_give(tmp_path):
    run_json("features", RECORDING, "--out", tmp_path / "table.npz", "--set", "bin_s=0.1")
    table = analysis.read(str(RECORDING)).features({"bin_s": 0.1})
    np.testing.assert_array_equal(table.features, Table.load(tmp_path / "table.npz").features)
    printed = run_json("evaluate", tmp_path / "table.npz", "--lag", 1)
    result = analysis.evaluate(table, "kalman", {"lag_bins": 1})
    for key in printed.keys() - {"name", "results"}:
        assert getattr(result, key) == pytest.approx(printed[key])
    assert list(result.frame().position_r) == printed["position_r"]
    assert "<table" in result._repr_html_() and result.plot()._repr_png_().startswith(b"\x89PNG")


def test_features_and_days_are_compared():
    result = analysis.compare_features(RECORDING, ["sbp", "power"], jobs=1)
    assert [each["name"] for each in result.results] == ["sbp", "power"] and len(result.comparisons) == 2
    table = tuned_table(1200)
    later = Table(table.features + 3, table.bin_s, table.position)
    days = analysis.across_days(train(table), [table, later], jobs=1)
    scores = days.frame().set_index(["name", "case"]).position_r2
    assert scores["day 2", "as trained"] < scores["day 2", "aligned"] and days.plot().axes


def test_a_simulated_day_verifies_and_its_frame_has_the_csvs_columns(session, tmp_path):
    assert run_json("verify", session.folder)["mismatches"] == 0
    run_json("export", session.folder, "--out", tmp_path / "trials.csv")
    rows, frame = list(csv.DictReader((tmp_path / "trials.csv").read_text().splitlines())), session.trials_frame()
    assert list(frame.columns) == list(rows[0]) and list(frame.bit_rate) == [float(row["bit_rate"]) for row in rows]
    assert "Simulated" in session._repr_html_() and session.plot().axes
    assert "The subject was simulated" in Path(run_json("report", session.folder)["out"]).read_text()


def test_a_sessions_bins_events_and_labels_agree_with_its_trials(session):
    bins, trials = session.bins_frame("hand"), [each for each in session.trials() if each.block == "hand"]
    assert list(bins.groupby("trial").seq.max()) == [each.end_seq for each in trials]
    assert list(bins.groupby("trial").target_1.first()) == [each.target[1] for each in trials]
    assert list(session.events_frame("trained").kind) == ["trained"]
    hand = session.labels("hand")
    assert list(hand.trial_starts) == [each.start_seq - trials[0].start_seq for each in trials]
    np.testing.assert_allclose(hand.velocity[:50], bins[["velocity_0", "velocity_1"]][1:51], atol=1e-5)
    meant, table = session.labels(), session.table("compare", closed_loop=True)
    way = np.nan_to_num(table.target - table.position)[1:]
    assert len(meant.features) == len(way) and np.corrcoef(meant.velocity.ravel(), way.ravel())[0, 1] > 0.5


def test_a_simulated_day_is_kept_only_where_a_folder_is_named(tmp_path):
    settings = {"subject": SUBJECT, "task": {"hand_trials": 20, "kalman_trials": 2, "refit_trials": 2}}
    with analysis.simulate(settings) as passing, analysis.simulate(Settings(**settings), out=tmp_path) as kept:
        assert passing.trials() == kept.trials()
    folder = passing.folder
    del passing, kept
    gc.collect()
    assert not folder.exists() and (tmp_path / "session.sqlite").exists()


def test_arguments_work_in_the_form_that_a_notebook_has_them_in():
    decoder = train(SOUND, settings={"lag_bins": 2})
    assert decoder.lag_bins == 2 and not train_from(SOUND, decoder, {"training.mask": [1]}).active[1]
    np.testing.assert_array_equal(decoder.decode(SOUND), decoder.decode(SOUND.features))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: train(SOUND, settings={"lag": 2}), "the nearest is 'lag_bins'"),
        (lambda: train(SOUND, settings=2), "should be a dictionary"),
        (lambda: train(SOUND.features), "needs a Table, not ndarray"),
        (lambda: train_from(SOUND, "old.npz"), "should be a Decoder"),
        (lambda: train(SOUND).decode("table.npz"), "a Table or an array"),
        (lambda: train(SOUND).decode(Table(SOUND.features, 0.02)), "bins of 0.02 s"),
        (lambda: Table(SOUND.features, SOUND.position), "the second argument is bin_s"),
        (lambda: Table.load(ROOT), "use spikeband_analysis.read"),
        (lambda: Table.load(RECORDING), "use spikeband_analysis.read"),
        (lambda: Table.load("lost.npz"), "there is no file"),
        (lambda: Decoder.load(ROOT), "is a folder"),
        (lambda: analysis.read("lost.rhd"), "there is no lost.rhd"),
        (lambda: analysis.read(RECORDING, chanels="0-3"), "the nearest is 'channels'"),
        (lambda: analysis.read(RECORDING, stop_s="10"), "should be a number"),
        (lambda: analysis.read(RECORDING).features({"bin": 1}), "the nearest is 'bin_s'"),
        (lambda: analysis.evaluate(SOUND, "kalmann"), "unknown method"),
        (lambda: analysis.evaluate(SOUND.features), "make a Table of an array"),
        (lambda: analysis.evaluate(Table(SOUND.features, 0.05)), "no finger positions"),
        (lambda: analysis.compare_features(SOUND), "needs a recording"),
        (lambda: analysis.simulate({"subject": {"chanels": 3}}), "the nearest is 'subject.channels'"),
        (lambda: analysis.simulate(protocol="finger"), "is no file, and not one of"),
        (lambda: analysis.simulate(seed=-1), "seed should be"),
    ],
    ids=lambda value: "",
)
def test_a_wrong_argument_is_named(call, words):
    with pytest.raises(SpikebandError, match=re.escape(words)):
        call()


def test_a_plug_ins_fit_gets_the_trials_and_the_earlier_arrays(session, monkeypatch):
    given = []

    class Keeper(DecoderPlugin):
        def fit(self, data, settings):
            given.append(data)
            return {"count": np.array(len(given))}

        def step(self, arrays, inputs, position, state):
            return 0 * position, None

    monkeypatch.setattr("spikeband.decoders.training.train.registry.made", lambda *_: Keeper())
    table = session.table("hand")
    train(table, base=train(table))
    _, _, velocity, _, _ = given[0]
    assert (given[0].earlier, given[1].earlier) == (None, {"count": 1})
    assert len(given[0].trial_starts) == 24 and len(velocity) == len(table) - 1


@pytest.mark.slow
def test_the_manuals_walk_through_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_json("init", ".")
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "notebook.md").read_text(), re.DOTALL):
        exec(code, names)
    names["session"].close()
    assert (tmp_path / "figure.png").stat().st_size
    by_command = run_json("evaluate", "replay_data/two-fingers.bin")
    assert names["scores"].position_r == pytest.approx(by_command["position_r"])

import dataclasses
import struct
from datetime import UTC, datetime

import numpy as np
import pynwb
import pytest
from distributed import LocalCluster
from scipy import stats

from oracles import tuned_table
from rig import error_of, run, run_json
from spikeband import Table, TrainingSettings, train
from spikeband.decoders.training import folds
from spikeband_analysis.evaluation import classification, statistics
from spikeband_analysis.evaluation.statistics import holm
from spikeband_clients.recordings import units as sorted_units

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "day.bin"
    run_json("simulate", "--out", path, "--seconds", 60, "--set", "subject.channels=16", "--set", "subject.tuning=2")
    return path


def saved(table, tmp_path):
    table.save(tmp_path / "table.npz")
    return tmp_path / "table.npz"


def test_features_are_compared_and_added_noise_costs_them(recording):
    report = run_json("evaluate", recording, "--compare", "sbp,tcr", "--noise", "--noise-step-uv", 30, "--jobs", 1)
    sbp, tcr = report["results"]
    assert (sbp["name"], tcr["name"]) == ("sbp", "tcr")
    assert sbp["position_r"] == run_json("evaluate", recording)["position_r"]
    assert min(sbp["position_r"] + tcr["position_r"]) > 0.5
    assert tcr["noise_uv"] == [0, 30]
    assert tcr["noise_r"][1] < 0.8 * tcr["noise_r"][0]
    assert 0 < tcr["tolerated_noise_uv"] < 30
    assert [(each["a"], each["b"], each["finger"]) for each in report["comparisons"]] == [
        ("sbp", "tcr", 0),
        ("sbp", "tcr", 1),
    ]


def test_the_threshold_is_chosen_in_each_fold(recording):
    report = run_json("evaluate", recording, "--compare", "tcr", "--search", "--lag", 0, "--history", 0, "--jobs", 1)
    assert len(report["threshold_rms"]) == 10
    assert set(report["threshold_rms"]) <= {-3, -3.75, -4.5}


def test_the_search_finds_the_lag(tmp_path):
    path = saved(tuned_table(1000, lag=3), tmp_path)
    assert run_json("evaluate", path, "--search", "--history", 0, "--jobs", 1)["lag_bins"] == [3] * 10


def test_the_loss_of_a_channel_is_that_of_training_without_it(tmp_path):
    table = tuned_table(1000, channels=5)
    loss = run_json("evaluate", saved(table, tmp_path), "--channel-loss", "--jobs", 1)["channel_loss"]
    whole, without = (
        folds.cross_validate(table, lambda part, mask=mask: train(part, settings=TrainingSettings(mask=mask)))
        for mask in ((), (int(np.argmax(loss)),))
    )
    assert max(loss) == pytest.approx(whole.position_r.mean() - without.position_r.mean(), rel=0.05)


def test_shuffled_positions_give_chance(tmp_path):
    table = tuned_table(8000)
    shuffled = dataclasses.replace(table, features=np.random.default_rng(0).permutation(table.features))
    report = run_json("evaluate", saved(shuffled, tmp_path))
    assert report["position_r"] + report["velocity_r"] == pytest.approx([0] * 4, abs=0.1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.long
def test_one_core_all_cores_and_a_cluster_agree(tmp_path):
    arguments = "evaluate", saved(tuned_table(500, channels=4), tmp_path), "--channel-loss"
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        on_cluster = run_json(*arguments, "--scheduler", cluster.scheduler_address)
    assert on_cluster == run_json(*arguments, "--jobs", 1) == run_json(*arguments, "--jobs", 2)


def test_features_cannot_be_compared_on_a_table(tmp_path):
    assert "takes raw samples" in error_of("evaluate", saved(tuned_table(), tmp_path), "--compare", "tcr")


def test_the_statistics():
    assert statistics.fisher_z_p(0.5, 0.3, 103, 103) == pytest.approx(2 * stats.norm.sf(0.23979 / 0.02**0.5), rel=1e-3)
    errors = np.random.default_rng(0).normal(size=(2, 1000))
    assert statistics.smaller_error_p(errors[0], 1.3 * errors[1]) < 0.001
    assert statistics.smaller_error_p(1.3 * errors[0], errors[1]) > 0.999


def flexions(count=120):
    """One of three fingers flexes every 2 s, and its own channel rises with it."""
    rng = np.random.default_rng(0)
    fingers, bump = rng.integers(3, size=count), np.interp(range(100), (20, 40, 60, 80), (0, 1, 1, 0))
    bump = (1 - np.cos(np.pi * bump)) / 2
    position = 0.3 + 0.4 * np.vstack([np.outer(bump, np.eye(3)[finger]) for finger in fingers])
    features = np.maximum(np.gradient(position, axis=0), 0) * 100 + rng.normal(size=position.shape)
    return Table(features, 0.02, position), fingers


def test_classify_names_the_finger_that_moved(tmp_path):
    table, fingers = flexions()
    found = classification.movements(table)
    assert [finger for _, finger in found] == fingers.tolist()
    assert {row % 100 for row, _ in found} <= set(range(14, 23))
    report = run_json("classify", saved(table, tmp_path))
    assert report["accuracy"] > 0.95
    assert np.sum(report["confusion"], axis=1).tolist() == np.bincount(fingers).tolist()


def test_classify_gives_chance_on_shuffled_labels():
    inputs, labels = classification.examples(flexions()[0])
    rng = np.random.default_rng(0)
    accuracies = [classification.classify(inputs, rng.permutation(labels)).accuracy for _ in range(10)]
    assert np.mean(accuracies) == pytest.approx(1 / 3, abs=0.05)


SPIKES = {1: [0.01, 0.05, 0.07, 0.16], 0: [0.11], 255: [0.02]}  # a unit, the hash and noise


def write_nwb_units(path):
    nwb = pynwb.NWBFile("units", "units", datetime(2020, 1, 1, tzinfo=UTC))
    nwb.add_unit_column("quality", "the sorter's verdict")
    for times, quality in zip(SPIKES.values(), ("good", "mua", "noise"), strict=True):
        nwb.add_unit(spike_times=times, quality=quality)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwb)


def write_nev(path):
    """File specification 2.3, with one electrode."""
    start = struct.pack("<8H", 2020, 1, 3, 1, 0, 0, 0, 0)
    header = struct.pack("<8s2BH4I16s32s256sI", b"NEURALEV", 2, 3, 1, 432, 104, 30_000, 30_000, start, b"", b"", 3)
    header += struct.pack("<8sH2B2H2h2BH8x", b"NEUEVWAV", 1, 1, 1, 250, 0, 0, -50, 1, 2, 48)
    header += struct.pack("<8sH22s", b"NEUEVLBL", 1, b"one") + struct.pack("<8sH22x", b"NEUEVFLT", 1)
    spikes = sorted((round(time * 30_000), unit) for unit, times in SPIKES.items() for time in times)
    path.write_bytes(header + b"".join(struct.pack("<IHB97x", stamp, 1, unit) for stamp, unit in spikes))


@pytest.mark.parametrize(("name", "write"), [("units.nwb", write_nwb_units), ("units.nev", write_nev)])
def test_sorted_units_with_and_without_the_remainder(tmp_path, recording, name, write):
    write(tmp_path / name)
    alone, with_hash = (sorted_units.rates(tmp_path / name, np.arange(4), 0.05, each) for each in (False, True))
    assert alone.T.tolist() == [[20, 40, 0, 20]]
    assert sorted(with_hash.T.tolist()) == [[0, 0, 20, 0], [20, 40, 0, 20]]


def test_sorted_units_need_their_file(recording):
    result = run("evaluate", recording, "--compare", "units")
    assert result.exit_code == 1
    assert "name one with --units" in result.stderr


def test_holms_correction_follows_a_worked_example():
    np.testing.assert_allclose(holm([0.01, 0.04, np.nan, 0.03, 0.005]), [0.03, 0.06, np.nan, 0.06, 0.02])

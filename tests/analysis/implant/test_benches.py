"""Icarus Verilog and the C file equal the integer model, bit for bit."""

import numpy as np
import pytest

import circuits
from spikeband_analysis.implant import folder, sources
from spikeband_analysis.implant.filter import LARGEST

pytestmark = pytest.mark.slow
SIMULATORS = (circuits.compiled_c, circuits.icarus)


def check(circuit, vectors, tmp_path):
    folder.save(sources.files(circuit, vectors), tmp_path)
    for simulate in SIMULATORS:
        done = simulate(tmp_path)
        assert (done.returncode, done.stdout) == (0, f"PASS: {len(vectors.position)} bins equal the integer model\n")


@pytest.mark.parametrize("kind", circuits.EXTRACTORS)
def test_on_real_tissue(kind, real_data, tmp_path):
    circuit, vectors, scores = circuits.on_tissue(real_data, kind)
    assert len(np.unique(vectors.position)) > 25
    assert min(scores["position_r"]) > 0.5
    check(circuit, vectors, tmp_path)


@pytest.mark.parametrize("kind", circuits.EXTRACTORS)
def test_at_both_rails(kind, tmp_path):
    circuit, vectors = circuits.at_the_rails(kind)
    assert (vectors.features.min(), vectors.features.max()) == (0, LARGEST)
    assert (vectors.position.min(), vectors.position.max()) == (-LARGEST, LARGEST)
    assert circuit.filter.run(vectors.features).overflows > 10
    check(circuit, vectors, tmp_path)


@pytest.mark.parametrize("seed", range(12))
def test_on_random_features(seed, tmp_path):
    circuit, vectors = circuits.on_random_features(seed)
    assert len(np.unique(vectors.position)) > 5
    check(circuit, vectors, tmp_path)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", circuits.EXTRACTORS)
def test_on_random_samples(kind, seed, tmp_path):
    circuit, vectors = circuits.on_random_samples(kind, seed)
    assert vectors.features.std() > 0
    check(circuit, vectors, tmp_path)


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_a_wrong_short_or_missing_vector_fails_the_bench(simulate, tmp_path):
    folder.save(sources.files(*circuits.on_random_samples("sbp", 0)), tmp_path)
    expected = tmp_path / "expected.hex"
    right = expected.read_text()
    for spoil in (
        lambda: circuits.flip_a_bit(expected, 0),
        lambda: circuits.flip_a_bit(expected, -1),
        lambda: expected.write_text(right[:-5]),
        expected.unlink,
    ):
        expected.write_text(right)
        spoil()
        done = simulate(tmp_path)
        assert (done.returncode, "FAIL" in done.stdout, "PASS" in done.stdout) == (1, True, False)


def test_a_wrong_feature_fails_the_bench_of_the_whole_chain(tmp_path):
    folder.save(sources.files(*circuits.on_random_samples("tcr", 0)), tmp_path)
    circuits.flip_a_bit(tmp_path / "features.hex", 0)
    assert "FAIL: bin 0, feature 0" in circuits.icarus(tmp_path).stdout

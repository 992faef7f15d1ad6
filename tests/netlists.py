"""`make netlist`: the synthesised netlists equal the integer model, and their power follows their activity."""

import numpy as np
import pytest

import circuits
from oracles import tuned_table
from rig import error_of, run_json
from spikeband import train
from spikeband_analysis.implant import folder, sources, synthesis


def check_netlist(circuit, vectors, tmp_path):
    made = synthesis.synthesise(circuit, vectors, synthesis.checked_liberty(None), 0.6)
    folder.save(sources.files(circuit, vectors) | made.netlist, tmp_path)
    passed = circuits.icarus(tmp_path, "bench.v", "netlist/*.v")
    assert (passed.returncode, f"PASS: {len(vectors.position)} bins" in passed.stdout) == (0, True), passed.stdout
    circuits.flip_a_bit(tmp_path / "expected.hex", -1)
    assert circuits.icarus(tmp_path, "bench.v", "netlist/*.v").returncode == 1


@pytest.mark.parametrize("kind", circuits.EXTRACTORS)
def test_on_real_tissue(kind, real_data, tmp_path):
    check_netlist(*circuits.on_tissue(real_data, kind)[:2], tmp_path)


@pytest.mark.parametrize("kind", circuits.EXTRACTORS)
def test_at_both_rails(kind, tmp_path):
    check_netlist(*circuits.at_the_rails(kind), tmp_path)


@pytest.mark.parametrize("kind", circuits.EXTRACTORS)
def test_on_random_samples(kind, tmp_path):
    check_netlist(*circuits.on_random_samples(kind, 0), tmp_path)


@pytest.mark.parametrize("seed", range(4))
def test_on_random_features(seed, tmp_path):
    check_netlist(*circuits.on_random_features(seed), tmp_path)


def test_a_netlist_that_differs_from_the_model_gives_no_figures():
    circuit, vectors = circuits.at_the_rails("sbp")
    with pytest.raises(ValueError, match="FAIL: bin 0, position 0"):
        synthesis.synthesise(circuit, vectors._replace(position=vectors.position ^ 1), synthesis.SYSTEM_LIBERTY, 0.6)


def test_silent_channels_take_less_power():
    circuit, busy = circuits.on_random_samples("sbp", 0)
    _, silent = circuits.driven(circuit.filter, circuit.extractor, np.zeros_like(busy.samples))
    made = [synthesis.synthesise(circuit, each, synthesis.SYSTEM_LIBERTY, 0.6) for each in (busy, silent)]
    more, less = (each.values["parts"]["extractor"] for each in made)
    assert less["activity"] < more["activity"] / 4
    assert less["library_dynamic_uw"] < 0.8 * more["library_dynamic_uw"]
    assert less["library_leakage_uw"] == more["library_leakage_uw"]


def test_the_command_takes_a_users_own_cells(tmp_path):
    (table := tuned_table(channels=3, fingers=1)).save(tmp_path / "table.npz")
    train(table).save(tmp_path / "kalman.npz")
    own = tmp_path / "my [cells]; $1.lib"
    own.write_text(synthesis.SYSTEM_LIBERTY.read_text().replace("nom_voltage : 1.8", "nom_voltage : 1.2"))
    command = ["implant", tmp_path / "kalman.npz", "--on", tmp_path / "table.npz", "--out", tmp_path / "my chip"]
    report = run_json(*command, "--synthesise", "--liberty", own)
    part = report["parts"]["filter"]
    assert report["digital_uw"] == pytest.approx(part["library_dynamic_uw"] / 4 + part["library_leakage_uw"] / 2)
    assert circuits.icarus(tmp_path / "my chip", "bench.v", "netlist/*.v").returncode == 0
    own.write_text("library(broken) { nom_voltage : 1.2; cell (")
    assert "yosys failed" in error_of(*command, "--synthesise", "--liberty", own)
    run_json(*command)
    assert not list((tmp_path / "my chip").glob("netlist/*"))

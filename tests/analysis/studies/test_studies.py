import numpy as np
import pytest

from rig import error_of, run_json

pytestmark = pytest.mark.slow


@pytest.fixture
def study(tmp_path):
    def run(*arguments):
        report = run_json("study", *arguments, "--out", tmp_path / "figure.png")
        assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
        return report

    return run


def test_single_unit_is_within_a_tenth_of_the_paper(study):
    weak, strong = (study("single-unit", "--snr", snr, "--rate", 20, "--repeats", 40) for snr in (2.25, 10))
    assert [weak["sbp"], weak["lbtcr"], weak["tcr"], strong["sbp"]] == pytest.approx([0.62, 0.69, 0.34, 0.95], abs=0.1)


def test_sbp_follows_the_largest_active_unit(study):
    arrangements = study("multi-unit", "--repeats", 10, "--jobs", 1)["arrangements"]
    assert [np.argmax(each["sbp"]) for each in arrangements.values()] == [0, 0, 0, 1]


def test_the_spectrum_of_a_users_own_waveform(study, tmp_path):
    np.save(tmp_path / "tone.npy", np.hanning(300) * np.sin(2 * np.pi * 650 * np.arange(300) / 30_000))
    assert study("spectrum", "--waveform", tmp_path / "tone.npy")["broad"]["300-1000"] > 0.99
    usual = study("spectrum")
    assert 0.25 < usual["narrow"]["300-1000"] < usual["broad"]["300-1000"] < 0.5
    np.save(tmp_path / "flat.npy", np.zeros(48))
    assert "spike shapes" in error_of("study", "spectrum", "--waveform", tmp_path / "flat.npy")


def test_power_gives_the_papers_figures_and_scales_with_channels(study):
    usual, wide = study("power"), study("power", "--channels", 960)
    assert (usual["sbp_mw"], usual["tcr_mw"]) == pytest.approx((1.1, 11), rel=0.04)
    assert wide["sbp_mw"] == pytest.approx(10 * usual["sbp_mw"], rel=1e-3)


FEW = [f"--set=task.{name}_trials={count}" for name, count in (("hand", 30), ("kalman", 8), ("refit", 4))]
FEW += ["--set=subject.channels=16", "--set=task.timeout_s=3", "--set=subject.tuning=3", "--seeds=1", "--jobs=1"]


def test_closed_loop_covers_each_feature_on_each_array(study):
    results = study("closed-loop", *FEW)["results"]
    assert set(results) == {f"{name}, {array}" for name in ("sbp", "wsbp", "tcr") for array in ("good", "low SNR")}
    assert results["sbp, good"]["bit_rate"][0] > 0.5


def test_drift_hurts_the_fixed_decoder(study):
    results = study("drift", "--minutes", 1, *FEW)["results"]
    assert results["fixed, no drift"]["kept"] == 1
    assert results["fixed, drift"]["kept"] < 0.9

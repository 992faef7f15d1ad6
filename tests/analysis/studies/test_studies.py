import numpy as np
import pytest

from file_writers import write_nev, write_nsx
from oracles import SOUND, noise
from rig import error_of, run_json
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import Settings
from spikeband_analysis.implant import front_end, sweep
from spikeband_clients.recordings.recording import Stretch, Track, sliced
from spikeband_clients.simulation.neurons import waveform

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


def test_power_has_every_figure_of_table_s5_and_ours_agree_where_we_calculate_them(study):
    table = study("power")["table_s5"]
    pairs = [each for row in table.values() for each in row.values()]
    assert (len(pairs), sum(each["paper"] is None for each in pairs)) == (30, 0)
    ours, papers = zip(*((each["here"], each["paper"]) for each in pairs if each["here"]), strict=True)
    assert (len(ours), ours) == (15, pytest.approx(papers, rel=0.04))
    assert table["extractor at 40 nm, µW"]["lbtcr"] == {"here": None, "paper": 0.05}
    assert study("power", "--channels", 32)["table_s5"]["ADCs, mW"]["sbp"]["paper"] is None


def test_the_implant_study_marks_the_cheapest_design_that_still_decodes(study, tmp_path):
    subject = ["--seconds=20", "--set=subject.channels=8", "--set=subject.tuning=3"]
    grid = [
        "--band-hz",
        300,
        1000,
        "--adc-rate-hz=2000",
        "--adc-bits=10",
        *(f"--noise-uv={uv}" for uv in (0.01, 3, 300)),
    ]
    found = study("implant", *subject, *grid, "--jobs=1")
    assert found["simulated"]
    assert found["crossings"]["paper"]["total_mw"] == pytest.approx(11.3 * 8 / 96, rel=0.01)
    sbp = {each["noise_uv"]: each for each in found["sbp"]["designs"]}
    assert (found["sbp"]["paper"], found["sbp"]["cheapest"]) == (sbp[2], sbp[3])
    assert sbp[3]["amplifier_mw"] == pytest.approx(0.64 * 8 / 96 * (2 / 3) ** 2, rel=0.01)
    # A front end that spoils nothing decodes as the server's own features do.
    run_json("simulate", "--out", tmp_path / "day.bin", *subject)
    served = np.mean(run_json("evaluate", tmp_path / "day.bin", "--set=keep_hz=2000")["position_r"])
    assert sbp[0.01]["position_r"] == pytest.approx(served, abs=0.005)
    assert sbp[300]["position_r"] < served / 2


def test_the_sweeps_noise_has_the_stated_size_within_the_band():
    silence = np.zeros((60_000, 4), np.int16)
    track = Track(
        StreamFormat("neural", "broadband", 30_000, 4, "int16", 0.25), [Stretch(0, 0, 60_000, sliced(silence))]
    )
    design = sweep.Design("sbp", (300, 1000), 2000, 5.0, 16)
    _, sums = sweep.extracted(track, Settings(), [design], seed=0)
    assert sums.mean() / 100 / front_end.STEPS_PER_RMS == pytest.approx(np.sqrt(2 / np.pi), rel=0.03)


def test_the_implant_study_needs_samples_with_positions(tmp_path):
    SOUND.save(tmp_path / "table.npz")
    assert "needs raw samples" in error_of("study", "implant", tmp_path / "table.npz")
    write_nsx(tmp_path / "day.ns6", [(0, noise(90_000, 2))])
    assert "no finger positions" in error_of("study", "implant", tmp_path / "day.ns6")


def test_sbp_follows_the_larger_of_a_recordings_sorted_units(study, tmp_path):
    samples, rng = noise(300_000, 3) / 4, np.random.default_rng(1)
    stamps = rng.choice(np.arange(100, 299_000, 60), (3, 200), replace=False)
    for own, channel, trough_uv in zip(stamps, (2, 2, 0), (30, 120, 80), strict=True):
        samples[own[:, None] + np.arange(-14, 46), channel] += 4 * trough_uv * waveform(0.4)
    write_nsx(tmp_path / "day.ns6", [(0, samples.astype("<i2"))])
    write_nev(tmp_path / "day.nev", stamps.ravel(), np.repeat([3, 3, 1], 200), np.repeat([1, 2, 1], 200))
    alone, large, small = study("multi-unit", tmp_path / "day.ns6")["units"]
    assert [each["channel"] for each in (alone, large, small)] == [0, 2, 2]
    assert [each["amplitude_uv"] for each in (alone, large, small)] == pytest.approx(
        np.ptp(waveform(0.4)) * np.array([80, 120, 30]), rel=0.1
    )
    assert [each["rate_hz"] for each in (alone, large, small)] == pytest.approx([20] * 3)
    assert min(alone["r"], large["r"]) > 0.9 > 0.3 > small["r"]


FEW = [f"--set=task.{name}_trials={count}" for name, count in (("hand", 30), ("kalman", 8), ("refit", 4))]
FEW += ["--set=subject.channels=16", "--set=task.timeout_s=3", "--set=subject.tuning=3", "--seeds=1", "--jobs=1"]


def test_closed_loop_covers_each_feature_on_each_array(study):
    results = study("closed-loop", *FEW)["results"]
    assert set(results) == {f"{name}, {array}" for name in ("sbp", "wsbp", "tcr") for array in ("good", "low SNR")}
    assert results["sbp, good"]["bit_rate"][0] > 0.5


@pytest.mark.long
def test_drift_hurts_the_fixed_decoder(study):
    results = study("drift", "--minutes", 1, *FEW)["results"]
    assert results["fixed, no drift"]["kept"] == 1
    assert results["fixed, drift"]["kept"] < 0.9

import json

import numpy as np
import pynwb
import pytest
from scipy import signal, stats

from oracles import noise
from rig import run_json, run_process
from spikeband import Session, SpikebandError, Table, TrainingSettings, train
from spikeband.decoders.biofeedback.cursor import band_bins
from spikeband.engine.engine import Engine
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.settings import Settings
from spikeband_analysis.evaluation.biofeedback import control, spikes
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_analysis.studies.demo import prepared
from spikeband_clients.simulation.field import GAMMA_HZ
from spikeband_clients.simulation.subject import Subject
from spikeband_clients.tasks.biofeedback import TARGETS, BiofeedbackTask

pytestmark = pytest.mark.slow

LFP = Settings(features=["lfp"], bin_s=0.02)


def updates_of(samples, decoder=None):
    format = StreamFormat("neural", "broadband", 30_000, samples.shape[1], "int16", 0.25)
    return Engine(LFP, decoder).process(Block(format, 0, samples))


@pytest.mark.parametrize(("window", "steps"), [(256, 40), (128, 20)])
def test_the_cursor_matches_the_papers_steps_in_plain_scipy(window, steps):
    samples, line = noise(30_000 * 6, 8), np.sin(2 * np.pi * 60 * np.arange(30_000 * 6) / 30_000)
    samples[:, 4:] += (300 * line[:, None]).astype("int16")
    table = Table(np.array([each.features for each in updates_of(samples)]), 0.02, settings=LFP.feature_settings())
    chosen = {"electrodes": [5], "lfp_band_hz": (45, 200), "window_s": window / 1000, "smoothing_s": steps * 0.02}
    decoder = train(table, "biofeedback", TrainingSettings(**chosen))
    assert decoder.model.reference.tolist() == [True] * 4 + [False] * 4

    halved = samples[::2] / 4
    referenced = halved[:, 5] - halved[:, :4].mean(axis=1)
    lfp = signal.lfilter(signal.firwin(30, 400, fs=15_000), 1, referenced)[::15]
    ends = np.arange(260, len(lfp) + 1, 20)
    spectra = np.abs(np.fft.rfft([lfp[end - window : end] * np.hamming(window) for end in ends]))
    hertz = np.fft.rfftfreq(window, 0.001)
    amplitude = np.log((spectra / spectra.mean(axis=0))[:, (hertz >= 45) & (hertz <= 200)].mean(axis=1))
    feature = np.convolve(amplitude, np.arange(steps, 0, -1), "valid") / np.arange(steps + 1).sum()
    # Training also saw the first few windows, so its own means and percentiles are checked loosely, and then used.
    np.testing.assert_allclose(decoder.model.normal[0], spectra.mean(axis=0), rtol=0.05)
    low, high = decoder.model.low[0], decoder.model.high[0]
    np.testing.assert_allclose([low, high], np.percentile(feature, (5, 95)), atol=0.2 * (high - low))
    amplitude = np.log((spectra / decoder.model.normal[0])[:, (hertz >= 45) & (hertz <= 200)].mean(axis=1))
    feature = np.convolve(amplitude, np.arange(steps, 0, -1), "valid") / np.arange(steps + 1).sum()
    cursor = [each.position[0] for each in updates_of(samples, decoder)]
    np.testing.assert_allclose(cursor[-200:], np.clip((feature - low) / (high - low), 0, 1)[-200:], atol=1e-4)


def test_a_later_days_settings_win_over_the_saved_cursor():
    table = Table(np.random.default_rng(0).normal(size=(300, 80)), 0.02, settings=LFP.feature_settings())
    saved = train(table, "biofeedback", TrainingSettings(electrodes=[1], lfp_band_hz=(60, 200)))
    kept = train(table, "normalise", base=saved).model
    short = train(table, "normalise", TrainingSettings(window_s=0.128, smoothing_s=0.4), saved).model
    assert (kept.window, kept.smoothing_bins, kept.low) == (256, 40, saved.model.low)
    assert (short.window, short.smoothing_bins, short.electrodes.tolist()) == (128, 20, [1])
    with pytest.raises(SpikebandError, match="on 4 channels, but the input has 6"):
        updates_of(noise(600, 6), saved)


def test_the_papers_band_limits_are_edges_of_bins():
    assert band_bins((44.92, 373.05), 256) == slice(12, 96)
    assert band_bins((42.97, 371.09), 128) == slice(6, 48)


@pytest.mark.parametrize(("window_s", "steps", "paper_s"), [(0.256, 40, 0.348), (0.128, 20, 0.174)])
def test_the_delay_is_within_a_step_of_the_papers(window_s, steps, paper_s):
    assert control.processing_delay_s(window_s, steps, 0.02) == pytest.approx(paper_s, abs=0.02)


def wandering_block(rng, follows=0.0):
    targets = rng.permutation(TARGETS)
    wander = signal.lfilter([0.06], [1, -0.97], rng.normal(size=1010)).reshape(10, 101, 1)
    return [
        control.Attempt(np.array([target]), np.clip(0.5 + follows * (target - 0.5) + trace, 0, 1), 0)
        for target, trace in zip(targets, wander, strict=True)
    ]


def test_without_control_p_values_are_small_no_more_often_than_chance(monkeypatch):
    monkeypatch.setattr(control, "REPEATS", 500)
    rng = np.random.default_rng(0)
    runs = [control.measure([wandering_block(rng), wandering_block(rng)], 0.02, seed) for seed in range(200)]
    assert np.mean([each["ric"] for each in runs]) == pytest.approx(0, abs=0.02)
    for key in ("p_value", "path_p_value", "time_p_value"):
        assert stats.kstest([each[key] for each in runs], "uniform").pvalue > 0.01
    steered = control.measure([wandering_block(rng, follows=1), wandering_block(rng, follows=1)], 0.02)
    assert steered["p_value"] < 0.01 < steered["ric_interval"][0] < steered["ric"] < steered["ric_interval"][1]


@pytest.mark.long
def test_a_subject_with_no_control_gives_a_ric_near_zero():
    plan = {"test_targets": 40, "target_s": 2, "cues": 4, "exploration_s": 5, "calibration_s": 3, "test_blocks": 1}
    settings = prepared(Settings(subject={"channels": 4, "gamma_control": 0}, biofeedback=plan), "biofeedback")
    with local_link(settings, 0) as link:
        BiofeedbackTask(link, settings, 0).run_protocol()
        link.log.flush()
        with Session(link.log.folder) as session:
            measured = control.measure(list(control.scored_blocks(session).values()), 0.02)
    assert measured["ric_interval"][0] < 0 < measured["ric_interval"][1]
    assert measured["p_value"] > 0.05


def test_the_amplitude_limit_uses_the_variance_of_the_minimum_itself():
    draws = np.random.default_rng(0).normal(size=20_000_000)
    troughs = draws[draws < -3.5]
    expected = np.sqrt(2 / np.pi) - troughs.mean() + np.sqrt((troughs.var() + 1 - 2 / np.pi) / 100) * 1.66
    assert spikes.amplitude_limit_sd(100) == pytest.approx(expected, abs=0.02)
    assert spikes.amplitude_limit_sd(100, as_published=True) > expected + 0.5


def test_noise_lies_at_the_limit_and_spikes_are_found_and_subtracted():
    voltage = np.random.default_rng(0).normal(size=30_000 * 40).astype("float32")
    (chance,) = spikes.find_units(voltage, 30_000)
    assert chance["amplitude_sd"] == pytest.approx(chance["limit_sd"], abs=0.3)
    rows = np.arange(3000, len(voltage) - 3000, 2999)
    for offset, height in enumerate(-8 * np.sin(np.linspace(0, 2 * np.pi, 24))):
        voltage[rows + offset] += height
    found = [unit for unit in spikes.find_units(voltage, 30_000) if unit["amplitude_sd"] > 6]
    assert sum(unit["crossings"] for unit in found) == pytest.approx(len(rows), rel=0.1)
    for unit in found:
        spikes.subtract_mean_spike(voltage, unit["rows"], 30_000)
    assert abs(voltage[rows + 6].mean()) < 0.8


@pytest.mark.filterwarnings("ignore")
@pytest.mark.long
def test_the_demo_finds_the_electrode_and_its_session_verifies_exports_and_reports(tmp_path):
    flags = ["--protocol", "biofeedback", "--seed", 2, "--set", "subject.channels=9", "--record-raw", "--json"]
    result = run_process("demo", *flags, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    demo = json.loads(result.stdout)
    subject = Subject(prepared(Settings(subject={"channels": 9}), "biofeedback").subject, 0.02, 2)
    assert demo["electrodes"] == [subject.field.centre]
    assert np.ptp(np.clip(demo["band_hz"], *GAMMA_HZ)) > np.ptp(GAMMA_HZ) / 2
    assert demo["ric"] > 0.1
    assert demo["p_value"] < 0.01

    session = tmp_path / demo["session"]
    verified = run_json("verify", session)
    assert (verified["mismatches"], verified["bins_from_raw"]) == (0, verified["bins"])
    report = run_json("report", session)["sessions"][0]
    assert report["ric"] == demo["ric"]
    assert "The subject had control" in (session / "report.html").read_text("utf-8")
    assert np.argmax(report["electrode_r"]) == subject.field.centre
    assert [each["r_by_distance"][0] for each in report["array_maps"][:3]] == pytest.approx([1, 1, 1])
    assert report["spikes"]["ric_without_spikes"] > 0.1
    for raw in (session / "raw").iterdir():
        raw.unlink()
    run_json("export", session, "--out", tmp_path / "session.nwb")
    assert pynwb.validate(path=tmp_path / "session.nwb") == []
    trained = run_json("train", session, "--method", "biofeedback", "--out", tmp_path / "cursor.npz")
    assert trained["notes"] == [demo["control"]]
    rescaled = run_json("train", session, "--method", "rescale", "--out", tmp_path / "cursor.npz")
    assert (session / "decoders" / f"{rescaled['decoder']}.npz").exists()

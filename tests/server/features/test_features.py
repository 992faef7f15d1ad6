"""Every feature against a plain SciPy version, however the stream is cut."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from oracles import band_power, bin_edges, noise, settled, tuned_table
from spikeband import Decoder, SpikebandError, Table, train
from spikeband.engine.engine import Engine
from spikeband.features.bank import binner_for
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.settings import Settings
from spikeband_kernels.accumulator import PATHS

ALL = ("sbp", "wsbp", "tcr", "lbtcr")
HIGH_PASS = signal.butter(2, 250, "highpass", fs=30_000, output="sos")
BAND_PASS = signal.butter(2, (300, 1000), "bandpass", fs=30_000, output="sos")


def extracted(samples, cuts=(), path=None, rate_hz=30_000, scale=1.0, kind="broadband", **settings):
    format = StreamFormat("neural", kind, rate_hz, samples.shape[1], samples.dtype.name, scale)
    binner, edges = binner_for(format, Settings(**settings), path=path), [0, *sorted(cuts), len(samples)]
    return np.array([each.values for a, b in zip(edges, edges[1:]) for each in binner.add(a, samples[a:b])])  # noqa: B905, RUF007


def levels(channels, rms_uv=40.0):
    return [{"stream": "neural", "feature": name, "rms_uv": [rms_uv] * channels} for name in ("tcr", "lbtcr")]


def rises(is_over):
    starts = is_over & ~np.vstack([0 * is_over[:1], is_over[:-1]]).astype(bool)
    return starts.reshape(-1, 1500, starts.shape[1]).sum(axis=1)


def plain(samples, rms_uv=40.0):
    return {
        "sbp": band_power(samples),
        "wsbp": band_power(samples, band_hz=(300, 6000)),
        "tcr": rises(settled(HIGH_PASS, samples) < -4.5 * rms_uv),
        "lbtcr": rises(np.abs(settled(BAND_PASS, samples)) > 0.5 * rms_uv),
    }


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_each_matches_scipy_alone_and_side_by_side(path, dtype):
    samples = noise(6000, 37, dtype, offset=5000)
    settings = {"path": path, "calibrations": levels(37), "lbtcr_threshold_rms": 0.5}
    expected, alone = plain(samples), {name: extracted(samples, features=[name], **settings) for name in ALL}
    for name in ("sbp", "wsbp"):
        np.testing.assert_allclose(alone[name], expected[name], rtol=1e-4)
    for name in ("tcr", "lbtcr"):
        assert expected[name].mean() > 10
        np.testing.assert_array_equal(alone[name], expected[name])
    np.testing.assert_array_equal(extracted(samples, features=ALL, **settings), np.hstack(list(alone.values())))


def test_the_common_average_is_taken_by_array():
    samples = noise(3000, 10) + noise(3000, 1, seed=1) * np.repeat([5, -3], [6, 4]).astype("int16")
    referenced = np.hstack([part - part.mean(axis=1, keepdims=True) for part in np.split(samples, [6], axis=1)])
    np.testing.assert_allclose(
        extracted(samples, reference="average", array_channels=6), band_power(referenced), rtol=1e-4
    )


def test_a_negative_scale_counts_the_same_spikes():
    samples, settings = noise(3000, 3), {"features": ["tcr"], "calibrations": levels(3)}
    np.testing.assert_array_equal(extracted(-samples, scale=-1.0, **settings), extracted(samples, **settings))


@given(st.lists(st.integers(0, 6000), max_size=12))
def test_no_feature_depends_on_the_cuts(cuts):
    samples = noise(6000, 5)
    for settings in (
        {"features": ALL, "reference": "average", "calibration_s": 0.1, "tcr_threshold_rms": -2},
        {"features": ["lfp"], "bin_s": 0.02},
    ):
        np.testing.assert_array_equal(extracted(samples, cuts, **settings), extracted(samples, **settings))


def test_thresholds_are_calibrated_and_then_travel_with_the_decoder(tmp_path):
    samples, format = noise(1500 * 60, 4), StreamFormat("neural", "broadband", 30_000, 4, "int16", 0.25)
    engine = Engine(Settings(features=["tcr"], calibration_s=0.5, tcr_threshold_rms=-2.5))
    updates = engine.process(Block(format, 0, samples))
    assert [each.quality for each in updates] == ["calibrating"] * 10 + ["ok"] * 50
    rms_uv = np.sqrt((settled(HIGH_PASS, samples[:15_000]) ** 2).mean(axis=0)) / 4
    np.testing.assert_allclose(engine.settings.calibrations[0].rms_uv, rms_uv, rtol=1e-4)

    counts = np.array([each.features for each in updates[10:]])
    table = Table(counts, 0.05, tuned_table(50).position, settings=engine.settings.feature_settings())
    train(table).save(tmp_path / "decoder.npz")
    later_day = Engine(Settings(), Decoder.load(tmp_path / "decoder.npz"))
    louder = later_day.process(Block(format, 0, 2 * samples))
    np.testing.assert_array_equal(
        [each.features for each in louder], rises(settled(HIGH_PASS, samples) / 2 < -2.5 * rms_uv)
    )


def test_a_band_limited_stream_cannot_give_wideband_features():
    with pytest.raises(SpikebandError, match="tcr needs a broadband stream"):
        extracted(noise(100, 2), kind="band", rate_hz=2000, features=["sbp", "tcr"])


@pytest.mark.parametrize("rate_hz", [1000, 2000, 24414.0625, 30_000, 40_000])
def test_the_field_potential_keeps_its_band_at_any_rate(rate_hz):
    t = np.arange(bin_edges(int(rate_hz), rate_hz, 0.02)[-1])[:, None] / rate_hz
    samples = (100 * np.sin(2 * np.pi * t * [40, 0.4 * rate_hz])).astype("float32")
    lfp = np.hstack(list(extracted(samples, rate_hz=rate_hz, features=["lfp"], bin_s=0.02).reshape(-1, 2, 20)))
    assert np.fft.rfftfreq(lfp.shape[1], 0.001)[np.abs(np.fft.rfft(lfp[0])).argmax()] == pytest.approx(40, abs=1)
    assert lfp[0].std() == pytest.approx(100 / np.sqrt(2), rel=0.02)
    # It lets no more of a high tone through than the paper's filter does.
    papers_gain = abs(signal.freqz(signal.firwin(30, 400, fs=15_000), worN=[min(0.4 * rate_hz, 1500)], fs=15_000)[1])
    assert lfp[1, 20:].std() < 100 / np.sqrt(2) * (1.01 if rate_hz == 1000 else papers_gain[0])

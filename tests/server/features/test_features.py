"""Every feature against a plain SciPy version, however the stream is cut."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from oracles import band_power, bin_edges, noise, settled, tuned_table
from spikeband import Decoder, SpikebandError, Table, train
from spikeband.engine import changes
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


def shared_artefacts(count, channels, dtype="float32"):
    """Three sources that reach each channel by its own factor."""
    return (
        noise(count, channels, "float32")
        + 5 * noise(count, 3, "float32", seed=1) @ noise(3, channels, "float32", seed=2) / 100
    ).astype(dtype)


@pytest.mark.parametrize("path", PATHS)
def test_power_and_its_decibels(path):
    samples = noise(6000, 37, offset=5000)
    power = (settled(BAND_PASS, 0.25 * samples) ** 2).reshape(4, 1500, 37).mean(axis=1)
    found = extracted(samples, path=path, scale=0.25, features=["power", "log_power"])
    np.testing.assert_allclose(found, np.hstack([power, 10 * np.log10(power)]), rtol=1e-4)
    assert np.isfinite(extracted(0 * samples, features=["log_power"])).all()


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("scale", [1, -1])
def test_a_look_ahead_filters_forward_and_backward(path, scale):
    samples, wide = noise(9120, 70, offset=5000), signal.butter(2, (250, 5000), "bandpass", fs=30_000, output="sos")

    def both_ways(sections):
        taps = signal.sosfilt(sections, signal.unit_impulse(121))
        return signal.lfilter(taps[::-1], 1, settled(sections, scale * samples), axis=0)[120:]

    settings = {"path": path, "scale": scale, "lookahead_s": 0.004, "calibrations": levels(70, 15.0)}
    sbp = extracted(samples, **settings)
    np.testing.assert_allclose(sbp, np.abs(both_ways(BAND_PASS)).reshape(6, 1500, 70).mean(axis=1), rtol=1e-4)
    ideal = np.abs(signal.sosfiltfilt(BAND_PASS, samples, axis=0))[:9000].reshape(6, 1500, 70).mean(axis=1)
    np.testing.assert_allclose(sbp[1:], ideal[1:], rtol=0.01)
    for sections, more in [(HIGH_PASS, {}), (wide, {"tcr_low_pass_hz": 5000})]:
        counts = extracted(samples, features=["tcr"], **settings, **more)
        assert np.abs(counts - rises(both_ways(sections) < -4.5 * 15)).sum() <= 2 < counts.mean()
    causal = extracted(samples, features=["tcr"], tcr_low_pass_hz=5000, **settings | {"lookahead_s": 0})
    assert np.abs(causal - rises(settled(wide, scale * samples)[:9000] < -4.5 * 15)).sum() <= 2


def least_squares_residuals(samples, fitted_rows, predictors):
    band = settled(BAND_PASS, samples[:fitted_rows])
    residuals = samples.astype(float)
    for channel in range(samples.shape[1]):
        others = [each for each in predictors if each != channel]
        residuals[:, channel] -= samples[:, others] @ np.linalg.lstsq(band[:, others], band[:, channel])[0]
    return residuals


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_the_regression_reference_is_each_channels_least_squares_residual(dtype):
    samples = shared_artefacts(30_000, 40, dtype) + noise(1, 40, dtype) * 20
    arrays = [least_squares_residuals(part, 15_000, range(part.shape[1])) for part in np.split(samples, [33], axis=1)]
    found = extracted(samples, reference="regression", array_channels=33, calibration_s=0.5)
    assert not found[:15].any()
    np.testing.assert_allclose(found[16:], band_power(np.hstack(arrays))[16:], rtol=1e-3)


@pytest.mark.parametrize("fault", ["railed", "nan", "flat", "masked"])
def test_a_bad_channel_does_not_leak_into_the_reference(fault):
    sound = shared_artefacts(45_000, 12) + 20 * noise(1, 12, "float32")
    spoiled, engine = sound.copy(), Engine(Settings(reference="regression", calibration_s=0.5, rail_uv=20_000))
    bad = {
        "railed": 30_000 * np.sign(noise(1, 1, "float32")),
        "nan": np.nan,
        "flat": sound[30_099, 3],
        "masked": 30 * sound[30_100:, 3] % 9000,
    }
    spoiled[30_100:, 3] = bad[fault]
    format = StreamFormat("neural", "broadband", 30_000, 12, "float32")
    updates = engine.process(Block(format, 0, spoiled[:28_000]))
    if fault == "masked":
        engine.loop.apply(changes.Mask((3,), ()))
    updates += engine.process(Block(format, 28_000, spoiled[28_000:]))
    others = [each for each in range(12) if each != 3]
    expected = band_power(least_squares_residuals(sound, 15_000, others))[:, others]
    found = np.array([each.features[others] for each in updates])
    np.testing.assert_allclose(found[23:], expected[23:], rtol=1e-3)
    if fault != "flat":  # it takes a whole bin to know that. The others leave no trace even where the weights change
        np.testing.assert_allclose(found[20:23], expected[20:23], rtol=0.1)


def test_a_masked_channel_leaves_the_common_average_and_returns_to_it():
    samples, engine = noise(45_000, 12, "float32"), Engine(Settings(reference="average"))
    samples[:, 3] *= 20
    format, others, updates = StreamFormat("neural", "broadband", 30_000, 12, "float32"), np.arange(12) != 3, []
    for start, mask in ((0, ()), (15_000, (3,)), (30_000, ())):
        engine.loop.apply(changes.Mask(mask, ()))
        updates += engine.process(Block(format, start, samples[start : start + 15_000]))
    found = np.array([each.features[others] for each in updates])
    for bins, members in ((slice(2, 10), slice(None)), (slice(12, 20), others), (slice(22, 30), slice(None))):
        expected = band_power(samples - samples[:, members].mean(axis=1, keepdims=True))[:, others]
        np.testing.assert_allclose(found[bins], expected[bins], rtol=1e-3)


@given(st.lists(st.integers(0, 21_000), max_size=12))
def test_the_human_chain_does_not_depend_on_the_cuts(cuts):
    samples = shared_artefacts(21_000, 7)
    samples[16_000, 2], samples[19_000:19_500, 4] = np.nan, 0
    settings = {"features": ["tcr", "log_power"], "reference": "regression", "lookahead_s": 0.004, "calibration_s": 0.1}
    settings |= {"bin_s": 0.02, "tcr_threshold_rms": -2}
    whole = extracted(samples, **settings)
    assert whole[-1, :7].sum() > 7 < whole[-1, 7:].min()
    np.testing.assert_array_equal(extracted(samples, cuts, **settings), whole)


def test_regression_takes_added_artefacts_out_of_a_real_recording(real_data):
    file = next((real_data / "recordings" / "open-ephys").rglob("continuous.dat"))
    clean = 0.05 * np.fromfile(file, "<i2").reshape(-1, 16).astype("float32")
    sources = noise(len(clean), 3, "float32") @ np.random.default_rng(0).normal(1, 0.5, (3, 16)).astype("float32")

    def rise(reference):
        settings = {"rate_hz": 40_000, "reference": reference, "calibration_s": 1}
        return np.median(extracted(clean + sources, **settings)[30:] / extracted(clean, **settings)[30:])

    assert rise("regression") < 1.25 < rise("average") < rise("none")

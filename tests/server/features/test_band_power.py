import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oracles import band_power, noise
from spikeband import SpikebandError, SpikeBandPower
from spikeband_kernels.accumulator import PATHS

every_path = pytest.mark.parametrize("path", PATHS)


@every_path
@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize("offset", [0, 20_000])
@pytest.mark.parametrize("channels", [1, 7, 16, 33, 96])
def test_matches_scipy(path, dtype, offset, channels):
    samples = noise(6000, channels, dtype, offset)
    bins = SpikeBandPower(channels, 30_000, kernel=path).process(samples)
    np.testing.assert_allclose(bins, band_power(samples), rtol=1e-5)


@every_path
@pytest.mark.parametrize(
    ("rate_hz", "bin_s", "band_hz", "order"),
    [
        (24414.0625, 0.05, (300, 1000), 2),
        (40_000, 0.032, (300, 6000), 4),
        (2500, 0.02, (300, 1000), 1),
        (30_000, 1, (70, 200), 3),
    ],
)
def test_other_rates_bands_and_orders(path, rate_hz, bin_s, band_hz, order):
    samples = noise(61_000, 5, offset=20_000)
    sbp = SpikeBandPower(5, rate_hz, bin_s=bin_s, band_hz=band_hz, filter_order=order, kernel=path)
    np.testing.assert_allclose(sbp.process(samples), band_power(samples, rate_hz, bin_s, band_hz, order), rtol=1e-4)


@every_path
def test_keeps_every_fifteenth_sample_as_the_paper_did(path):
    samples = noise(6000, 9)
    bins = SpikeBandPower(9, 30_000, keep_hz=2000, scale=0.25, kernel=path).process(samples)
    np.testing.assert_allclose(bins, band_power(samples, keep_every=15) / 4, rtol=1e-5)


@every_path
def test_band_limited_input_is_only_rectified(path):
    samples = noise(400, 19)
    bins = SpikeBandPower(19, 2000, band_limited=True, kernel=path).process(samples)
    np.testing.assert_allclose(bins, np.abs(samples).reshape(4, 100, 19).mean(axis=1), rtol=1e-6)


@every_path
@given(cuts=st.lists(st.integers(0, 4000), max_size=40), keep_hz=st.sampled_from([None, 2000]))
def test_block_cuts_change_nothing(path, cuts, keep_hz):
    samples = noise(4000, 37, offset=3000)
    whole, cut = (SpikeBandPower(37, 24414.0625, keep_hz=keep_hz, kernel=path) for _ in range(2))
    pieces = [cut.process(piece) for piece in np.split(samples, sorted(cuts))]
    np.testing.assert_array_equal(np.concatenate(pieces), whole.process(samples))


@pytest.mark.parametrize(
    "convert", [np.asfortranarray, np.ndarray.tolist, lambda a: a.astype(float), lambda a: a.astype(">i2")]
)
def test_any_real_array_is_accepted(convert):
    samples = noise(3000, 3)
    np.testing.assert_allclose(SpikeBandPower(3, 30_000).process(convert(samples)), band_power(samples), rtol=1e-5)


def test_a_wrong_shape_is_refused_and_changes_nothing():
    sbp, samples = SpikeBandPower(4, 30_000), noise(1500, 4)
    with pytest.raises(SpikebandError, match=r"shape \(samples, 4\)"):
        sbp.process(samples.T)
    np.testing.assert_allclose(sbp.process(samples), band_power(samples), rtol=1e-5)


def test_a_band_above_nyquist_is_refused():
    with pytest.raises(SpikebandError, match=r"band_hz.*Nyquist"):
        SpikeBandPower(4, 2000)


@every_path
def test_a_channel_that_goes_flat_decays_to_zero_and_leaves_denormals_working(path):
    sbp = SpikeBandPower(2, 30_000, kernel=path)
    sbp.process(noise(1500, 2))
    assert sbp.process(np.zeros((30_000, 2), np.int16))[-1].max() < 1e-30
    assert np.float32(1e-38) / np.float32(10) > 0

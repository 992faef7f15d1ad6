import numpy as np
import pytest
from scipy import signal

from spikeband import SpikebandError, Table
from spikeband.decoders.biofeedback.cursor import Cursor
from spikeband.settings import FeatureSettings
from spikeband_analysis.evaluation.biofeedback import electrodes, maps
from spikeband_analysis.reports import array_maps

CONTROL = 4  # the middle of three rows of three


@pytest.fixture(scope="module")
def found():
    """Effort raises gamma, less with distance; it raises 2 to 8 Hz in the top row, and lowers 20 to 30 Hz below."""
    rng, samples = np.random.default_rng(0), 60_000
    effort = np.sin(2 * np.pi * 0.2 * np.arange(samples) / 1000)

    def rhythm(band_hz, depth):
        sections = signal.butter(4, band_hz, "bandpass", fs=1000, output="sos")
        return 5 * signal.sosfilt(sections, rng.normal(size=samples)) * np.exp(depth * effort)

    depths = [0, 0.12, 0, 0.12, 0.7, 0.12, 0, 0.12, 0]
    lfp = rng.normal(size=(9, samples)) + [rhythm((70, 200), each) for each in depths]
    lfp[:3] += [rhythm((2, 8), 1) for _ in range(3)]
    lfp[6:] += [rhythm((20, 30), -1) for _ in range(3)]
    features = lfp.reshape(9, -1, 20).transpose(1, 0, 2).reshape(-1, 180)
    table = Table(features, 0.02, settings=FeatureSettings(features=["lfp"], bin_s=0.02))
    unused = np.ones(1)
    cursor = Cursor(np.zeros(9, bool), np.array([CONTROL]), np.array([70, 200]), 20, 256, 40, unused, unused, unused)
    return maps.correlation_maps([table], cursor)


def summary_of(found, places_mm):
    summary = {}
    return summary, "".join(array_maps.parts(found, CONTROL, places_mm, summary))


def test_correlation_falls_with_distance_and_rises_with_smoothing(found):
    summary, html = summary_of(found, None)
    plain, short, long = summary["array_maps"][:3]
    assert plain["distance_mm"] == pytest.approx([0, 0.4, 0.4 * np.sqrt(2)])
    assert plain["r"] == pytest.approx(summary["electrode_r"])
    assert plain["r_by_distance"][1] == pytest.approx(plain["r"][1::2].mean())
    assert abs(plain["r_by_distance"][2]) < 0.1 < 0.4 < plain["r_by_distance"][1]
    assert plain["r_by_distance"][1] < short["r_by_distance"][1] < long["r_by_distance"][1]
    assert "assume that the channels lie in order" in html


def test_the_low_and_the_intermediate_band_are_found_and_mapped(found):
    low, intermediate = found.array_maps[3:]
    assert low.band_hz[0] < 5 < low.band_hz[1] < 20
    assert 14 < intermediate.band_hz[0] < 25 < intermediate.band_hz[1] < 38
    assert np.flatnonzero(low.r > 0.5).tolist() == [0, 1, 2]
    assert np.flatnonzero(intermediate.r < -0.5).tolist() == [6, 7, 8]


def test_a_labs_own_places_give_the_distances(found, tmp_path):
    rows = "".join(f"{channel + 1};0,5;{channel},0\n" for channel in reversed(range(9)))
    (tmp_path / "shank.csv").write_text("Channel;X (mm);Y (mm)\n" + rows)
    places_mm = electrodes.read(tmp_path / "shank.csv")
    assert places_mm.tolist() == [[0.5, channel] for channel in range(9)]
    summary, html = summary_of(found, places_mm)
    assert summary["array_maps"][0]["distance_mm"].tolist() == [0, 1, 2, 3, 4]
    assert "assume" not in html
    with pytest.raises(SpikebandError, match="places 8 channels, but the session has 9"):
        summary_of(found, places_mm[:8])


@pytest.mark.parametrize(
    ("text", "message"),
    [("x,y\n0,0\n0,1\n", "x_mm"), ("channel,x_mm,y_mm\n1,0,0\n1,0,1\n", "once"), ("x_mm,y_mm\n0,0\n0,nan\n", "line 3")],
)
def test_unclear_places_are_refused(text, message, tmp_path):
    (tmp_path / "places.csv").write_text(text)
    with pytest.raises(SpikebandError, match=message):
        electrodes.read(tmp_path / "places.csv")

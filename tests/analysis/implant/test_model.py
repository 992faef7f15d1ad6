"""The integer model against the float decoder, and its front end against SciPy."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from oracles import noise, settled, tuned_table
from spikeband import Decoder, Table, TrainingSettings, train
from spikeband.decoders.output_filter import OutputFilter
from spikeband.features.filters import band_pass
from spikeband.protocol.wire import StreamFormat
from spikeband_analysis.implant import circuit, front_end, scaling, synthesis
from spikeband_analysis.implant.extractor import Extractor
from spikeband_analysis.implant.filter import LARGEST
from spikeband_analysis.implant.front_end import Adc
from spikeband_clients.recordings.recording import Track, numbered, sliced

FORMATS = Path(__file__).parents[2] / "formats"
OLD = ["1/kalman", "1/refit", "1/recalibrated", "2/kalman", "2/refit", "3/recalibrated"]


def largest_error(decoder, table):
    """Against the float decoder, as a share of the range that it covers."""
    filter = scaling.integer_filter(decoder)
    decoded = filter.run(filter.words(table.features, table.faults))
    expected, _ = decoder.decode(table, guard=False)
    assert decoded.overflows == 0
    return (np.abs(filter.position(decoded.position) - expected).max(axis=0) / np.ptp(expected, axis=0)).max()


def like_training(decoder):
    """Noisy features of a subject who pushes to and fro, by the decoder's own tuning."""
    model, rng = decoder.model, np.random.default_rng(0)
    push = model.label_speed * np.cos(np.outer(np.arange(300), 0.2 + 0.07 * np.arange(decoder.fingers)))
    state = np.hstack([np.broadcast_to(decoder.rest_position, push.shape), push])
    z_scores = (state @ model.tuning.T + model.baseline)[:, : decoder.channels]
    return Table(decoder.mean + decoder.spread * rng.normal(z_scores), decoder.bin_s)


@pytest.mark.parametrize("fingers", [1, 2, 3, 4])
@pytest.mark.parametrize("settings", [{}, {"lag_bins": 2, "history_bins": 3, "mask": (0, 5)}])
def test_it_follows_the_float_decoder_on_other_data(fingers, settings):
    table = tuned_table(bins=900, fingers=fingers, noise_sd=2)
    decoder = train(table.rows(slice(600)), settings=TrainingSettings(**settings))
    assert largest_error(decoder, table.rows(slice(600, None))) < 0.003


@pytest.mark.parametrize("bin_s", [0.01, 1.0])
def test_each_feature_and_finger_may_have_units_of_its_own(bin_s):
    table = tuned_table(bins=600, noise_sd=2)
    table = Table(
        table.features * np.logspace(-7, 4, 12) * np.resize([1, -1], 12), bin_s, table.position * [900, 0.01] + 50
    )
    assert largest_error(train(table), table) < 0.003


def test_missing_faulty_and_wild_features_are_left_out_and_most_of_them_hold_the_fingers():
    table = tuned_table(bins=600, noise_sd=2)
    features, faults = table.features.copy(), np.zeros(table.features.shape, np.uint8)
    features[50:70, 0], features[80:90, 1], features[100:120, 2], features[130:150, 3] = np.nan, np.inf, 1e30, -500
    features[200:230, :7], features[300:330, :6], faults[400:430, 4:8] = np.nan, np.nan, 1
    assert largest_error(train(table), dataclasses.replace(table, features=features, faults=faults)) < 0.003


@pytest.mark.parametrize("name", OLD)
def test_decoders_of_older_formats(name):
    decoder = Decoder.load(FORMATS / f"{name}.npz")
    assert largest_error(decoder, like_training(decoder)) < 0.01


@pytest.mark.parametrize("is_bounded", [True, False])
@pytest.mark.parametrize("output", [OutputFilter(2.5, 0.0), OutputFilter(0.6, 0.27), OutputFilter(1.5, 0.1, knee=0.2)])
def test_refits_fitted_gain_smoothing_and_knee(output, is_bounded):
    plain = dataclasses.replace(Decoder.load(FORMATS / "2/refit.npz"), shaping=None, is_bounded=is_bounded)
    decoder, table = dataclasses.replace(plain, shaping=output), like_training(plain)
    shaped, unshaped = decoder.decode(table)[0], plain.decode(table)[0]
    assert np.abs(shaped - unshaped).max() > 0.1
    assert largest_error(decoder, table) < 0.01


def test_a_state_that_runs_away_saturates_is_counted_and_comes_back():
    decoder = dataclasses.replace(Decoder.load(FORMATS / "2/refit.npz"), shaping=OutputFilter(30), is_bounded=False)
    filter = scaling.integer_filter(
        dataclasses.replace(decoder, model=dataclasses.replace(decoder.model, tuning=0 * decoder.model.tuning))
    )
    push = np.sign(filter.coefficients[0, : filter.features]) * filter.limit
    decoded = filter.run(filter.mean + np.repeat([push, -push], 200, axis=0))
    first = decoded.position[:, 0]
    assert (np.diff(first[:200]) >= 0).all()
    assert (first[199], first[-1]) == (LARGEST, -LARGEST)
    assert decoded.overflows > 200


def test_the_real_finger_data_loses_little_position_r(real_data):
    table = Table.load(real_data / "fingers" / "two-fingers-2021-04-12.npz")
    scores = circuit.on_table(train(table.rows(slice(40_000))), table.rows(slice(70_000, None)), 1).scores
    assert min(scores["float_position_r"]) > 0.5
    assert abs(scores["position_r_lost"]) < 0.005
    assert max(scores["guarded_position_r"] - scores["position_r"]) < 0.005


def test_the_extractors_follow_a_worked_example():
    samples = np.array([[-8, -5, 7, -4, -6, 0]]).T
    assert Extractor(4, 6, shift=2).step(samples, None) == 30 // 4
    falls, both = (Extractor(4, 6, -1, np.array([4]), rectifies) for rectifies in (False, True))
    assert [falls.step(samples, None), falls.step(samples, np.array([-5]))] == [2 * 2, 2 * 1]
    assert [both.step(-samples, None), both.step(samples, np.array([5]))] == [2 * 2, 2 * 1]


def test_the_adc_clips_at_its_rails_and_counts_that():
    counts, railed = Adc.suiting(np.array([10.0]), 4).convert(np.array([[-1e9, -80, -14, 16, 70, 76]]).T)
    assert (counts.ravel().tolist(), railed) == ([-8, -8, -1, 2, 7, 7], 2)


def test_sampling_equals_scipy_and_leaves_out_the_bins_that_a_gap_cuts():
    samples, numbers = noise(30_000, 2, offset=500), np.r_[0:20_000, 23_000:33_000]
    track = Track(StreamFormat("neural", "broadband", 30_000, 2, "int16", 0.25), numbered(numbers, sliced(samples)))
    found = dict(front_end.sampled_bins(track, band_pass((300, 1000), 2, 30_000), 0.05, 100))
    assert list(found) == [*range(13), *range(16, 22)]
    sections = signal.butter(2, (300, 1000), "bandpass", fs=30_000, output="sos")
    before, after = settled(sections, samples[:19_500])[::15], settled(sections, samples[20_000:])[1000::15]
    np.testing.assert_allclose(np.concatenate(list(found.values())), 0.25 * np.vstack([before, after]), atol=1e-8)


def test_switching_is_counted_by_module_and_once_for_a_net_with_two_names(tmp_path):
    header = "$scope module bench $end\n$scope module filter $end\n$var wire 1 ! a $end\n$var wire 1 ! b $end\n"
    header += "$var wire 1 !! c $end\n$var wire 8 # bus [7:0] $end\n$upscope $end\n$enddefinitions $end\n"
    (tmp_path / "dump.vcd").write_text(header + "#0\n0!\n0!!\nb0 #\n#1\n1!\nb1 #\n#2\n0!\n1!!\n")
    assert synthesis.mean_switches(tmp_path / "dump.vcd") == {"filter": 1.5}

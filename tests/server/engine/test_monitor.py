"""The monitor's statistics, against NumPy."""

import numpy as np
import pytest

from oracles import tuned_table
from spikeband import train
from spikeband.decoders.stats import pca
from spikeband.decoders.stats.window import Window, segments
from spikeband.engine.monitor.control import ControlWatch, Target
from spikeband.engine.monitor.feature_match import FeatureMatch
from spikeband.engine.monitor.first_bins import FirstBins
from spikeband.engine.monitor.running_statistics import RunningStatistics
from spikeband.engine.update import Update
from spikeband.features.binner import MISSING, Bin
from spikeband.protocol.quality import OK

TABLE = tuned_table(6000, channels=16, noise_sd=1.0)
ROWS, DECODER, ALL = TABLE.features.astype(float), train(TABLE), np.ones(16, bool)


def bins(rows):
    return [Bin(number, row, None, ()) for number, row in enumerate(np.float32(rows))]


def window(rows, faults=None):
    return Window(*segments(rows.reshape(40, 5, -1), faults if faults is None else faults.reshape(40, 5, -1)))


def test_a_windows_moments_are_numpys_without_the_segments_that_have_a_fault():
    faults = np.zeros((200, 16), np.uint8)
    faults[12, 3] = MISSING
    found, kept = window(ROWS[:200], faults), np.delete(ROWS[:200, 3], range(10, 15))
    assert found.moments.mean[4:] == pytest.approx(ROWS[:200, 4:].mean(axis=0))
    assert found.moments.sd[4:] == pytest.approx(ROWS[:200, 4:].std(axis=0))
    assert (found.moments.mean[3], found.moments.sd[3], found.weight[3]) == pytest.approx(
        (kept.mean(), kept.std(), 0.975)
    )


def test_the_autocorrelation_is_that_of_the_segments_means_over_the_bins_variance():
    centred = ROWS[:200].reshape(40, 5, 16).mean(axis=1) - ROWS[:200].mean(axis=0)
    expected = np.mean((centred[1:] * centred[:-1]).sum(axis=0) / 40 / ROWS[:200].var(axis=0))
    assert window(ROWS[:200]).autocorrelation(ALL) == pytest.approx(expected) and expected > 0.2
    noise = np.random.default_rng(0).normal(20, 2, (200, 16))
    assert abs(window(noise).autocorrelation(ALL)) < 0.03


def test_the_principal_components_are_the_covariances_eigenvectors():
    z_scores = np.array([window(rows).z_scores for rows in ROWS.reshape(-1, 200, 16)])
    own = z_scores - z_scores.mean(axis=2, keepdims=True)
    lasting = (own[:, 1:] + own[:, :-1]).reshape(-1, 16)
    eigenvectors = np.linalg.eigh(lasting.T @ lasting)[1][:, ::-1][:, :4]
    assert np.abs(pca.principal_components(z_scores, ALL) @ eigenvectors) == pytest.approx(np.eye(4), abs=1e-6)


def test_the_first_bins_give_numpys_mean_and_sd_whenever_they_have_doubled():
    first, renewed = FirstBins(1), []
    for bin in bins(ROWS[:450]):
        first.add(bin)
        renewed += [bin.number + 1] * first.renew()
    assert renewed == [100, 200, 400]
    assert first.statistics.mean == pytest.approx(ROWS[:400].mean(axis=0))
    assert first.statistics.sd == pytest.approx(ROWS[:400].std(axis=0))


def test_the_running_statistics_are_a_weighted_mean_of_the_active_windows_but_the_last():
    activity = []
    running = RunningStatistics(16, 0.05, lambda window, is_active: activity.append(is_active))
    running.compare_with(DECODER.statistics, ALL)
    rest = np.random.default_rng(0).normal(ROWS.mean(axis=0), 1, (600, 16))
    for bin in bins(np.vstack([ROWS[:2000], rest])):
        running.add(bin)
    assert activity == [True] * 10 + [False] * 3
    weights = np.repeat(0.5 ** (np.arange(9)[::-1] / 12), 200)
    mean = np.average(ROWS[:1800], axis=0, weights=weights)
    assert running.moments.mean == pytest.approx(mean)
    assert running.moments.variance == pytest.approx(np.average((ROWS[:1800] - mean) ** 2, axis=0, weights=weights))


def test_the_guards_z_scores_and_array_level_are_numpys():
    checked = DECODER.new_guard()(bins(ROWS[:1])[0])
    assert checked.z_scores == pytest.approx((ROWS[0] - ROWS.mean(axis=0)) / ROWS.std(axis=0), abs=1e-5)
    level, weights = ROWS.mean(axis=0), (ROWS.mean(axis=0) / ROWS.std(axis=0)) ** 2
    expected = np.average(1.3 * ROWS[0] / level, weights=weights)
    assert DECODER.statistics.ranges.array_level(1.3 * ROWS[0]) == pytest.approx(expected, rel=1e-5)


def test_means_that_are_off_by_four_tenths_of_an_sd_halve_the_match():
    components = DECODER.statistics.active_periods.components
    basis = np.linalg.svd(np.vstack([components, np.ones(16)]))[2]
    offsets = 0.4 * 4 * basis[-1]  # beside the components and what all share, with a mean square of 0.4²
    match = FeatureMatch()
    for rows in (ROWS + offsets * DECODER.spread).reshape(-1, 200, 16)[:3]:
        match.add(window(rows), is_active=True)
    assert match.judge(DECODER, ALL, follows_means=False).of_means == pytest.approx(0.5, abs=0.06)
    assert match.judge(DECODER, ALL, follows_means=True).score > 0.9


def test_reaching_targets_pays_off_the_time_spent_far_from_them():
    watch, seqs = ControlWatch(0.05), iter(range(10_000))

    def show(position, target, count):
        for seq in (next(seqs) for _ in range(count)):
            watch.add(Update(seq, 0, seq, 0, OK, None, None, "a", [position], [0], None, None), "a")
            is_failing = watch.note(Target(seq, [target], 0.05), "a")
            if is_failing != watch.is_failing("a"):
                watch.set_verdict("a", is_failing)
        return watch.is_failing("a")

    assert [show(0.2, 0.8, 390), show(0.2, 0.8, 12)] == [False, True]
    assert watch.is_failing("another")
    verdicts = []
    for start, target in [(0.8, 0.2), (0.2, 0.8)] * 2:  # each leaves exp(-0.6 / 1.2) of it
        show(start, target, 2)
        verdicts.append(show(target, target, 2))
    assert verdicts == [True, False, False, False] and not watch.is_failing("another")

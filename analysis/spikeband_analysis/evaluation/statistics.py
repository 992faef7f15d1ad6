"""Significance tests and intervals: those of Nason et al. 2020, and those for a lab's own comparisons."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

ERROR_RUN_BINS = 10


def fisher_z_p(r_a: float, r_b: float, bins_a: int, bins_b: int) -> float:
    """Two-tailed. Like the paper's, it takes bins as independent, so with smooth movement it is optimistic."""
    if min(bins_a, bins_b) <= 3 or not max(abs(r_a), abs(r_b)) < 1:
        return math.nan
    z = (math.atanh(r_a) - math.atanh(r_b)) / math.sqrt(1 / (bins_a - 3) + 1 / (bins_b - 3))
    return float(2 * stats.norm.sf(abs(z)))


def smaller_error_p(errors_a: np.ndarray, errors_b: np.ndarray) -> float:
    """One-tailed rank-sum test that a's root-mean-square error, over runs of ten bins, is below b's."""

    def runs(errors: np.ndarray) -> np.ndarray:
        whole = errors[: len(errors) // ERROR_RUN_BINS * ERROR_RUN_BINS].reshape(-1, ERROR_RUN_BINS)
        return np.sqrt((whole**2).mean(axis=1))

    return float(stats.ranksums(runs(errors_a), runs(errors_b), alternative="less", nan_policy="omit").pvalue)


def greater_p(a: Sequence[float], b: Sequence[float]) -> float:
    """One-tailed two-sample t-test that a's mean is the greater."""
    if min(len(a), len(b)) < 2:
        return math.nan
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return float(stats.ttest_ind(a, b, alternative="greater").pvalue)


class Difference(NamedTuple):
    """Between the means of a and b. Whatever too few values leave unknown is NaN."""

    n_a: int
    n_b: int
    mean_a: float
    mean_b: float
    difference: float  # a less b
    interval: tuple[float, float]  # its 95% confidence interval
    t: float
    df: float
    p: float  # two-sided


def difference(a: Sequence[float], b: Sequence[float], is_paired: bool) -> Difference:
    """A paired t-test, or Welch's."""
    mean_a, mean_b = (float(np.mean(each)) if len(each) else math.nan for each in (a, b))
    described = len(a), len(b), mean_a, mean_b, mean_a - mean_b
    has_spread = len(a) > 1 and len(b) > 1 and (np.ptp(np.subtract(a, b)) if is_paired else np.ptp(a) + np.ptp(b)) > 0
    if not has_spread:
        return Difference(*described, (math.nan, math.nan), math.nan, math.nan, math.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # one of the two may be constant
        test = stats.ttest_rel(a, b) if is_paired else stats.ttest_ind(a, b, equal_var=False)
    low, high = test.confidence_interval()
    return Difference(*described, (float(low), float(high)), float(test.statistic), float(test.df), float(test.pvalue))


def mean_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """The mean, and the ends of its 95% interval by Student's t. One value has none."""
    mean, half = float(np.mean(values)), math.nan
    if len(values) > 1:
        half = float(stats.t.ppf(0.975, len(values) - 1) * np.std(values, ddof=1) / math.sqrt(len(values)))
    return mean, mean - half, mean + half


def share_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """The share of ones among zeros and ones, and the ends of its 95% interval (Wilson 1927)."""
    test = stats.binomtest(round(sum(values)), len(values))
    low, high = test.proportion_ci(method="wilson")
    return float(test.statistic), float(low), float(high)


def holm(p_values: Sequence[float]) -> list[float]:
    """Corrected for being tested together (Holm 1979). NaN stays, and is no test."""
    values = np.array(p_values, float)
    order = np.argsort(values)[: np.isfinite(values).sum()]
    values[order] = np.minimum(np.maximum.accumulate(values[order] * np.arange(len(order), 0, -1)), 1)
    return values.tolist()

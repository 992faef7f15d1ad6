"""The significance tests of Nason et al. 2020."""

import math
import warnings
from collections.abc import Sequence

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


def holm(p_values: Sequence[float]) -> list[float]:
    """Corrected for being tested together (Holm 1979). NaN stays, and is no test."""
    values = np.array(p_values, float)
    order = np.argsort(values)[: np.isfinite(values).sum()]
    values[order] = np.minimum(np.maximum.accumulate(values[order] * np.arange(len(order), 0, -1)), 1)
    return values.tolist()

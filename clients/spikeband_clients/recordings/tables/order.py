"""Tables whose rows were written twice or out of turn, as their time column shows."""

import numpy as np

from spikeband_clients.recordings.steps import Say


def tidied(time: np.ndarray, features: np.ndarray, say: Say) -> np.ndarray:
    """The rows to read, in the order in which to read them."""
    rows = np.arange(len(time))
    if not np.isfinite(time).all() or (time[1:] > time[:-1]).all():
        return rows
    by_time = np.argsort(time, kind="stable")
    is_copy = np.r_[False, _are_equal(time[by_time]) & _are_equal(features[by_time])]
    # Stamps with few digits, or of a clock that restarts, are equal by right, and sparse counts are so by chance.
    if not _is_regular(time[by_time[~is_copy]]):
        return rows
    by_time = by_time[~is_copy]
    if is_copy.any():
        say(f"repeat in {is_copy.sum():,} of its rows, as do the features; those copies are left out")
    if (np.diff(by_time) < 0).any():
        say("are out of order; the rows are sorted by them")
    return by_time


def _are_equal(values: np.ndarray) -> np.ndarray:
    """Each row and the next."""
    values = values.reshape(len(values), -1)
    return np.isclose(values[1:], values[:-1], rtol=0, atol=0, equal_nan=True).all(axis=1)


def _is_regular(time: np.ndarray) -> bool:
    """Whether rising times are a bin apart, but for some gaps. Sorting stamps that only jitter leaves them uneven."""
    steps = np.diff(time.astype(float))
    if len(steps) < 2:
        return False
    usual = np.median(steps)
    return bool(steps.min() > usual / 2 and (steps < 1.5 * usual).mean() > 0.75)

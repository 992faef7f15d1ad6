"""Which channels rise and fall together. That outlasts a change of levels, but not a change of neurons or of cables."""

import numpy as np

PATTERNS = 4
FEWEST_CHANNELS = 8
LEAST_STRENGTH = 0.25  # weaker patterns cannot be told from chance in a minute


def found(scores: np.ndarray, active: np.ndarray) -> np.ndarray:
    """(patterns, channels) from (windows, blocks, channels): the directions in which most variance lasts."""
    own = _without_common(scores, active)
    lasting = (own[:, 1:] + own[:, :-1]).reshape(-1, len(active))
    return np.linalg.svd(lasting, full_matrices=False)[2][: min(PATTERNS, active.sum() // 4)].copy()


def variances(patterns: np.ndarray, scores: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The variance along the patterns, and what it would be with the channels in any order."""
    own, patterns = _without_common(scores, active), _without_common(patterns, active)
    chance = (own**2).sum() * (patterns**2).sum() / max(1, active.sum() - 1)
    return np.array([((own @ patterns.T) ** 2).sum(), chance])


def beside(patterns: np.ndarray | None, scores: np.ndarray, active: np.ndarray) -> np.ndarray:
    """What a change of behaviour would not explain of these scores."""
    own = _without_common(scores, active)
    return own if patterns is None else own - own @ patterns.T @ patterns


def strength(variances: np.ndarray) -> float:
    """The share of the variance along the patterns that is not chance."""
    return float(1 - variances[1] / variances[0]) if variances[0] > 0 else 0.0


def measured(scores: np.ndarray, active: np.ndarray) -> tuple[np.ndarray | None, float | None]:
    """The patterns, and their strength in windows that they were not found from. None if there are none to speak of."""
    if len(scores) < 4 or active.sum() < FEWEST_CHANNELS:
        return None, None
    halves = scores[::2], scores[1::2]
    held_out = strength(np.sum([variances(found(a, active), b, active) for a, b in (halves, halves[::-1])], axis=0))
    return (found(scores, active), held_out) if held_out >= LEAST_STRENGTH else (None, None)


def _without_common(rows: np.ndarray, active: np.ndarray) -> np.ndarray:
    """What all channels share says nothing of which is which."""
    return (rows - (rows @ active / max(1, active.sum()))[..., None]) * active

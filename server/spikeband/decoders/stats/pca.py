"""Principal component analysis (PCA): which features rise and fall together.

That outlasts a change of their means and SDs, but not a change of neurons or of cables.
"""

import numpy as np

COMPONENTS = 4
FEWEST_CHANNELS = 8
LEAST_STRENGTH = 0.25  # weaker components cannot be told from chance in a minute


def principal_components(z_scores: np.ndarray, is_read: np.ndarray) -> np.ndarray:
    """(components, channels) from (windows, segments, channels): the directions in which most variance lasts."""
    own = _without_common(z_scores, is_read)
    lasting = (own[:, 1:] + own[:, :-1]).reshape(-1, len(is_read))
    return np.linalg.svd(lasting, full_matrices=False)[2][: min(COMPONENTS, is_read.sum() // 4)].copy()


def variances(components: np.ndarray, z_scores: np.ndarray, is_read: np.ndarray) -> np.ndarray:
    """The variance along the components, and what it would be with the channels in any order."""
    own, components = _without_common(z_scores, is_read), _without_common(components, is_read)
    chance = (own**2).sum() * (components**2).sum() / max(1, is_read.sum() - 1)
    return np.array([((own @ components.T) ** 2).sum(), chance])


def beside(components: np.ndarray | None, z_scores: np.ndarray, is_read: np.ndarray) -> np.ndarray:
    """What a change of behaviour would not explain of these z-scores."""
    own = _without_common(z_scores, is_read)
    return own if components is None else own - own @ components.T @ components


def strength(variances: np.ndarray) -> float:
    """The share of the variance along the components that is not chance."""
    return float(1 - variances[1] / variances[0]) if variances[0] > 0 else 0.0


def measured(z_scores: np.ndarray, is_read: np.ndarray) -> tuple[np.ndarray | None, float | None]:
    """The components, and their strength in held-out windows. None if there are none to speak of."""
    if len(z_scores) < 4 or is_read.sum() < FEWEST_CHANNELS:
        return None, None
    even, odd = z_scores[::2], z_scores[1::2]
    in_odd = variances(principal_components(even, is_read), odd, is_read)
    in_even = variances(principal_components(odd, is_read), even, is_read)
    held_out = strength(in_odd + in_even)
    if held_out < LEAST_STRENGTH:
        return None, None
    return principal_components(z_scores, is_read), held_out


def _without_common(rows: np.ndarray, is_read: np.ndarray) -> np.ndarray:
    """What all channels share says nothing of which is which."""
    return (rows - (rows @ is_read / max(1, is_read.sum()))[..., None]) * is_read

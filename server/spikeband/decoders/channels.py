"""Which channels a decoder can learn from, and their features as scores of unit variance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spikeband.decoders.table import Table
from spikeband.errors import SpikebandError

FAULTY_SHARE = 0.05  # a channel with more faulty bins than this is masked
DUPLICATE_R = 0.9999
OUTLIER_MARGIN = 10  # times the furthest that a channel strayed in training


@dataclass(frozen=True)
class Scores:
    values: np.ndarray  # (bins, channels); 0 where masked or faulty, as in the running decoder
    usable: np.ndarray  # (bins,)
    mean: np.ndarray
    spread: np.ndarray
    limit: np.ndarray
    active: np.ndarray
    notes: tuple[str, ...]


def score(table: Table, mask: Sequence[int]) -> Scores:
    channels = table.features.shape[1]
    if mask and max(mask) >= channels:
        raise SpikebandError(f"the mask names channel {max(mask)}, but the channels are 0 to {channels - 1}")
    faulty = ~np.isfinite(table.features)
    if table.faults is not None:
        faulty |= table.faults != 0
    is_dead = faulty.all(axis=0)
    usable = 2 * np.count_nonzero(faulty, axis=1) <= channels + is_dead.sum()
    faulty[~usable] = True
    counts = len(table) - np.count_nonzero(faulty, axis=0)

    values = table.features.astype(np.float64)
    values[faulty] = 0
    mean = values.sum(axis=0) / np.maximum(counts, 1)
    values -= mean
    values[faulty] = 0
    spread = np.sqrt(np.einsum("ij,ij->j", values, values) / np.maximum(counts, 1))

    active, notes = np.ones(channels, bool), []

    def drop(which: np.ndarray, reason: str) -> None:
        if (dropped := np.flatnonzero(which & active)).size:
            notes.append(f"masked {listed(dropped)}: {reason}")
            active[dropped] = False

    drop(np.isin(np.arange(channels), mask), "as asked")
    drop(counts < (1 - FAULTY_SHARE) * max(1, usable.sum()), "often railed, missing or not finite")
    drop(spread <= 1e-6 * np.abs(mean) + 1e-30, "flat")
    spread[~active] = 1
    values *= active / spread
    drop(_duplicates(values, usable), "duplicate of an earlier channel")
    values[:, ~active] = 0
    if not active.any():
        raise SpikebandError(f"no channel is left to train on ({'; '.join(notes)})")
    limit = OUTLIER_MARGIN * np.maximum(values.max(axis=0), -values.min(axis=0))
    return Scores(values, usable, mean, spread, limit, active, tuple(notes))


def listed(channels: Sequence[int] | np.ndarray) -> str:
    more = f" and {len(channels) - 32} more" if len(channels) > 32 else ""
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels[:32]))}{more}"


def _duplicates(scores: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The channels that repeat an earlier one, at any scale and offset."""
    rows = np.flatnonzero(usable)
    sample = scores[rows[:: max(1, len(rows) // 256)]].astype(np.float32)
    sample -= sample.mean(axis=0)
    sample /= np.maximum(np.linalg.norm(sample, axis=0), 1e-20)
    repeats = np.zeros(scores.shape[1], bool)
    for start in range(0, len(repeats), 1024):
        likeness = np.abs(sample[:, start : start + 1024].T @ sample[:, : start + 1024])
        for offset, alike in enumerate(np.tril(likeness > DUPLICATE_R, start - 1)):
            if alike.any():
                # One shared artefact also correlates channels; only copies rise and fall together too.
                pair = scores[:, [start + offset, int(alike.argmax())]]
                together = abs(np.corrcoef(np.sign(np.diff(pair, axis=0)).T)[0, 1])
                repeats[start + offset] = together > 0.9 and abs(np.corrcoef(pair.T)[0, 1]) > DUPLICATE_R
    return repeats

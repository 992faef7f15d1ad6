"""Which channels a decoder can learn from, and their features as scores of unit variance."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spikeband.decoders.stats.ranges import OUTLIER_MARGIN, Ranges
from spikeband.decoders.stats.window import steadied
from spikeband.decoders.table import Rows, Table
from spikeband.errors import SpikebandError

FAULTY_SHARE = 0.05  # a channel with more faulty bins than this is masked
DUPLICATE_R = 0.9999
SAMPLE_VALUES, FEWEST_SAMPLED = 1_000_000, 1000  # the bins from which the guard learns what is usual


@dataclass(frozen=True)
class ZScoring:
    mean: np.ndarray
    spread: np.ndarray
    lacking: np.ndarray  # by how much a near-silent channel's scores fall short of unit variance
    limit: np.ndarray
    active: np.ndarray
    dead: int  # how many channels are faulty throughout
    usual: Ranges
    notes: tuple[str, ...]

    def kept(self) -> dict[str, Any]:
        """What a decoder keeps of it."""
        return {name: getattr(self, name) for name in ("mean", "spread", "limit", "active", "usual")}

    def usable(self, table: Table) -> np.ndarray:
        return _unusable(table, self.dead)[1]

    def of(self, table: Table, rng: np.random.Generator) -> np.ndarray:
        """The scores, which are 0 where masked or faulty, as in the running decoder.

        Noise fills a near-silent channel up to unit variance, or a model would take its silence for precision.
        """
        with np.errstate(invalid="ignore"):
            scores = (table.features - self.mean) * (self.active / self.spread)
        quiet = np.flatnonzero(self.lacking * self.active)
        scores[:, quiet] += np.sqrt(self.lacking[quiet]) * rng.standard_normal((len(table), len(quiet)))
        scores[_unusable(table, self.dead)[0]] = 0
        return scores


def z_scoring(rows: Rows, mask: Sequence[int]) -> ZScoring:
    is_dead: Any = functools.reduce(np.logical_and, (_faulty(piece).all(axis=0) for piece in rows.pieces()))
    channels, dead = len(is_dead), int(is_dead.sum())
    if mask and max(mask) >= channels:
        raise SpikebandError(f"the mask names channel {max(mask)}, but the channels are 0 to {channels - 1}")
    counts, mean, squares = np.zeros((3, channels))
    least, most = np.full(channels, np.inf), np.full(channels, -np.inf)
    usable_bins, sample, step = 0, [], math.ceil(len(rows) / max(FEWEST_SAMPLED, SAMPLE_VALUES // channels))
    for piece in rows.pieces():
        faulty, usable = _unusable(piece, dead)
        values = np.where(faulty, np.float32("nan"), piece.features)
        sample.append(values[usable][-usable_bins % step :: step].copy())
        least, most = np.fmin(least, np.fmin.reduce(values)), np.fmax(most, np.fmax.reduce(values))
        # Each piece is centred on its own mean, so that a large offset costs no precision.
        count = len(piece) - np.count_nonzero(faulty, axis=0)
        centre = np.nansum(values, axis=0, dtype=float) / np.maximum(count, 1)
        share = count / np.maximum(counts + count, 1)
        squares += np.nansum((values - centre) ** 2, axis=0) + (centre - mean) ** 2 * counts * share
        mean += (centre - mean) * share
        counts += count
        usable_bins += int(usable.sum())
    spread = np.sqrt(squares / np.maximum(counts, 1))
    features = np.concatenate(sample)
    np.copyto(features, mean, "same_kind", where=np.isnan(features))

    active, notes = np.ones(channels, bool), []

    def drop(which: np.ndarray, reason: str) -> None:
        if (dropped := np.flatnonzero(which & active)).size:
            notes.append(f"masked {listed(dropped)}: {reason}")
            active[dropped] = False
        if not active.any():
            raise SpikebandError(f"no channel is left to train on ({'; '.join(notes)})")

    drop(np.isin(np.arange(channels), mask), "as asked")
    drop(counts < (1 - FAULTY_SHARE) * max(1, usable_bins), "often railed, missing or not finite")
    drop(spread <= 1e-6 * np.abs(mean) + 1e-30, "flat")
    size = np.maximum(np.abs(features).mean(axis=0, dtype=float), np.abs(mean))
    own, spread = spread, np.where(active, steadied(spread**2, size), 1)
    lacking = np.where(spread > 1.001 * own, 1 - (own / spread) ** 2, 0)
    drop(_duplicates((features - mean) * (active / spread)), "duplicate of an earlier channel")
    limit = OUTLIER_MARGIN * np.where(active, np.maximum(most - mean, mean - least) / spread, 0)
    return ZScoring(mean, spread, lacking, limit, active, dead, Ranges.measured(features, active), tuple(notes))


def _faulty(table: Table) -> np.ndarray:
    return ~np.isfinite(table.features) | (False if table.faults is None else table.faults != 0)


def _unusable(table: Table, dead: int) -> tuple[np.ndarray, np.ndarray]:
    """Which values to leave out, and which bins have most of their live channels."""
    faulty = _faulty(table)
    usable = 2 * np.count_nonzero(faulty, axis=1) <= faulty.shape[1] + dead
    faulty[~usable] = True
    return faulty, usable


def listed(channels: Sequence[int] | np.ndarray) -> str:
    more = f" and {len(channels) - 32} more" if len(channels) > 32 else ""
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels[:32]))}{more}"


def _duplicates(scores: np.ndarray) -> np.ndarray:
    """The channels that repeat an earlier one, at any scale and offset."""
    sample = scores[:: max(1, len(scores) // 256)].astype(np.float32)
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

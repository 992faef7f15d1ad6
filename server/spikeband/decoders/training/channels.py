"""Which channels a decoder can learn from, and their features as z-scores."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spikeband.decoders.stats.ranges import OUTLIER_MARGIN, Ranges
from spikeband.decoders.stats.window import floored_sd
from spikeband.decoders.table import Rows, Table
from spikeband.errors import SpikebandError

FAULTY_SHARE = 0.05  # a channel with more faulty bins than this is masked
DUPLICATE_R = 0.9999
SAMPLE_VALUES, FEWEST_SAMPLED = 1_000_000, 1000  # the bins from which the guard learns its ranges


@dataclass(frozen=True)
class ZScoring:
    mean: np.ndarray
    sd: np.ndarray
    lacking: np.ndarray  # by how much a near-silent channel's z-scores fall short of unit variance
    limit: np.ndarray
    active: np.ndarray
    dead: int  # how many channels are faulty throughout
    ranges: Ranges
    notes: tuple[str, ...]

    def kept(self) -> dict[str, Any]:
        """What a decoder keeps of it."""
        return {"mean": self.mean, "spread": self.sd, "limit": self.limit, "active": self.active, "usual": self.ranges}

    def usable(self, table: Table) -> np.ndarray:
        return _unusable(table, self.dead)[1]

    def of(self, table: Table, rng: np.random.Generator) -> np.ndarray:
        """The z-scores, which are 0 where masked or faulty, as in the running decoder.

        Noise fills a near-silent channel up to unit variance, or a model would take its silence for precision.
        """
        with np.errstate(invalid="ignore"):
            z_scores = (table.features - self.mean) * (self.active / self.sd)
        quiet = np.flatnonzero(self.lacking * self.active)
        z_scores[:, quiet] += np.sqrt(self.lacking[quiet]) * rng.standard_normal((len(table), len(quiet)))
        z_scores[_unusable(table, self.dead)[0]] = 0
        return z_scores


def z_scoring(rows: Rows, mask: Sequence[int], keeps_duplicates: bool = False) -> ZScoring:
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
    sd = np.sqrt(squares / np.maximum(counts, 1))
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
    drop(sd <= 1e-6 * np.abs(mean) + 1e-30, "flat")
    size = np.maximum(np.abs(features).mean(axis=0, dtype=float), np.abs(mean))
    own, sd = sd, np.where(active, floored_sd(sd**2, size), 1)
    lacking = np.where(sd > 1.001 * own, 1 - (own / sd) ** 2, 0)
    if not keeps_duplicates:
        drop(_duplicates((features - mean) * (active / sd)), "duplicate of an earlier channel")
    limit = OUTLIER_MARGIN * np.where(active, np.maximum(most - mean, mean - least) / sd, 0)
    return ZScoring(mean, sd, lacking, limit, active, dead, Ranges.measured(features, active), tuple(notes))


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


def _duplicates(z_scores: np.ndarray) -> np.ndarray:
    """The channels that repeat an earlier one, at any scale and offset."""
    sample = z_scores[:: max(1, len(z_scores) // 256)].astype(np.float32)
    sample -= sample.mean(axis=0)
    sample /= np.maximum(np.linalg.norm(sample, axis=0), 1e-20)
    repeats = np.zeros(z_scores.shape[1], bool)
    for start in range(0, len(repeats), 1024):
        likeness = np.abs(sample[:, start : start + 1024].T @ sample[:, : start + 1024])
        for offset, alike in enumerate(np.tril(likeness > DUPLICATE_R, start - 1)):
            if alike.any():
                # One shared artefact also correlates channels; only copies rise and fall together too.
                pair = z_scores[:, [start + offset, int(alike.argmax())]]
                together = abs(np.corrcoef(np.sign(np.diff(pair, axis=0)).T)[0, 1])
                repeats[start + offset] = together > 0.9 and abs(np.corrcoef(pair.T)[0, 1]) > DUPLICATE_R
    return repeats

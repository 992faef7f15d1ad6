"""How well the cursor was controlled (Milekovic et al. 2019), against the same traces with shuffled targets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from spikeband.decoders.biofeedback.cursor import smoothing_weights
from spikeband.store.session.reader import Session
from spikeband_clients.tasks.biofeedback import RADIUS, TARGETS, edge_distance
from spikeband_clients.tasks.scoring import by_block

REPEATS = 10_000


class Attempt(NamedTuple):
    """One target's time on the screen."""

    target: np.ndarray  # (cursors,)
    cursor: np.ndarray  # (steps, cursors), from the moment that the target appeared
    first_seq: int


def scored_blocks(session: Session) -> dict[str, list[Attempt]]:
    """The whole trials of every block with cursor targets, apart from practice."""
    trials = (each for each in session.trials() if each.distance is not None and not each.block.startswith("practice"))
    return {
        name: [
            Attempt(
                np.array(each.target),
                np.array([update.position for update in session.updates(each.start_seq, each.end_seq)]),
                each.start_seq,
            )
            for each in block
        ]
        for name, block in by_block(trials).items()
    }


def _pairings(block: Sequence[Attempt], bin_s: float) -> np.ndarray:
    """Distance, normalised path and normalised time of each trace against each target: (3, traces, targets).

    Path and time are NaN where the target appeared within a radius of the cursor. A target that
    was never touched counts its whole trial, or a cursor that misses far targets would look good.
    """
    targets, measures = np.array([each.target for each in block]), []
    for attempt in block:
        distance = edge_distance(attempt.cursor[:, None], targets).mean(axis=2)
        touch = np.where((distance == 0).any(axis=0), (distance == 0).argmax(axis=0), len(distance) - 1)
        start, columns = np.where(distance[0] > RADIUS, distance[0], np.nan), np.arange(len(targets))
        path = np.cumsum(np.abs(np.diff(distance, axis=0, prepend=distance[:1])), axis=0)[touch, columns]
        measures.append([distance[1:].mean(axis=0), path / start, touch * bin_s / start])
    return np.array(measures).transpose(1, 0, 2)


def measure(blocks: Sequence[Sequence[Attempt]], bin_s: float, seed: int = 0) -> dict[str, Any]:
    """The blocks as one group. Targets are shuffled within each block, and whole trials are resampled."""
    rng = np.random.default_rng(seed)
    actual_parts, shuffled_parts, chance_parts = [], [], []
    for block in blocks:
        pairs, traces = _pairings(block, bin_s), np.arange(len(block))
        actual_parts.append(pairs[:, traces, traces])
        shuffled_parts.append(pairs[:, traces, rng.permuted(np.tile(traces, (REPEATS, 1)), axis=1)])
        chance_parts.append(pairs[0].mean(axis=1))
    actual, chance = np.hstack(actual_parts), np.concatenate(chance_parts)
    means, shuffled = _mean(actual), _mean(np.concatenate(shuffled_parts, axis=2))
    p_values = np.where(np.isnan(means), np.nan, ((shuffled <= means[:, None] + 1e-12).sum(axis=1) + 1) / (REPEATS + 1))
    picks = rng.integers(len(chance), size=(REPEATS, len(chance)))
    distances, baseline = actual[0][picks].mean(axis=1), float(shuffled[0].mean())
    return {
        "targets": len(chance),
        "distance": means[0],
        "distance_interval": np.percentile(distances, (2.5, 97.5)),
        "shuffled_distance": baseline,
        "shuffled_interval": np.percentile(shuffled[0], (2.5, 97.5)),
        "ric": 1 - means[0] / baseline if baseline else np.nan,
        "ric_interval": np.percentile(
            resampled := 1 - distances / np.maximum(chance[picks].mean(axis=1), 1e-12), (2.5, 97.5)
        ),
        "ric_error": resampled.std(),
        "p_value": p_values[0],
        "normalised_path": means[1],
        "path_p_value": p_values[1],
        "normalised_time_s": means[2],
        "time_p_value": p_values[2],
    }


def _mean(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values).sum(axis=-1)
    return np.where(known, np.nansum(values, axis=-1) / np.maximum(known, 1), np.nan)


def halves(blocks: Sequence[Sequence[Attempt]]) -> tuple[Sequence[Sequence[Attempt]], Sequence[Sequence[Attempt]]]:
    if len(blocks) == 1:
        middle = len(blocks[0]) // 2
        return [blocks[0][:middle]], [blocks[0][middle:]]
    return blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]


def change_p(earlier: dict[str, Any], later: dict[str, Any]) -> float:
    """Two-tailed, for a difference in RIC, from the two bootstrap errors."""
    if min(earlier["targets"], later["targets"]) < len(TARGETS):  # too few to resample
        return np.nan
    error = np.hypot(earlier["ric_error"], later["ric_error"])
    return float(2 * stats.norm.sf(abs(later["ric"] - earlier["ric"]) / error)) if error else np.nan


def processing_delay_s(window_s: float, smoothing_bins: int, bin_s: float, blocks: int = 100) -> float:
    """The paper's way: half the window, plus the shift that best aligns smoothed targets with the targets."""
    rng, shifts = np.random.default_rng(0), []
    for _ in range(blocks):
        targets = np.repeat(rng.permutation(np.tile(TARGETS, 5)), round(12 / bin_s))
        targets -= targets.mean()
        smoothed = np.convolve(targets, smoothing_weights(smoothing_bins))
        shifts.append(np.argmax([targets @ smoothed[shift : shift + len(targets)] for shift in range(smoothing_bins)]))
    return window_s / 2 + float(np.mean(shifts)) * bin_s

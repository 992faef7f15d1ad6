"""Fits the click model to bins whose labels say only roughly when each press began and ended."""

import dataclasses

import numpy as np
from scipy import signal

from spikeband.decoders.click.model import HOLD, IDLE, ONSET, RELEASE, SMOOTHING_S, STATES, Click, readout_of
from spikeband.decoders.output_filter import kept_share
from spikeband.decoders.stats.covariance import solve_positive
from spikeband.decoders.user_model.reading import harmful_noise
from spikeband.errors import SpikebandError

FEWEST_PRESSES = 8
BURST_S = 0.2
REACTIONS_S = (-0.4, 1.0)  # a label that was measured from the movement comes after the activity
RELEASE_WITHIN_S = 0.2  # of the onset's reaction time lies the release's, whose burst is weaker and harder to find
LAG_S = 0.05  # of the filter. A measured label is learnt only so much early, since its own time is the true one
JITTER_SHARE = 0.4  # the SD of one reaction time, over the usual one
NEAR_S = 5.0  # idle bins count as the baseline only so near to a press, since signals drift
SMOOTHED_PRESSES = 60  # with fewer, the smoothed inputs are trusted less than half
# One more of each passage that can happen, from the state of a row to that of a column.
PASSAGES = np.array([[1, 1, 0, 0], [0.1, 1, 1, 1], [0.1, 0, 1, 1], [1, 1, 0, 1]])
FOLDS = 5
LEAST_T = 4.0  # of the presses' held-out readings. Below this they do not show in the features


def presses_of(pressed: np.ndarray) -> np.ndarray:
    """(presses, 2): the first bin of each run of True, and the bin after its last."""
    return np.flatnonzero(np.diff(pressed, prepend=False, append=False)).reshape(-1, 2)


def fit(z_scores: np.ndarray, pressed: np.ndarray, is_read: np.ndarray, bin_s: float) -> tuple[Click, float]:
    """The model, and the usual time from a label's start to the activity's, in seconds."""
    asked = presses_of(pressed)
    if len(asked) < FEWEST_PRESSES:
        raise SpikebandError(
            f"a click decoder needs {FEWEST_PRESSES} presses to learn from, and there are {len(asked)}"
        )
    delays = np.maximum(reaction_bins(z_scores, asked, bin_s), -round(LAG_S / bin_s))
    inputs, presses = _inputs(z_scores, bin_s), asked + delays
    states = states_of(presses, len(inputs), bin_s)
    if min(np.count_nonzero(states == each) for each in (IDLE, ONSET, RELEASE)) < FEWEST_PRESSES:
        raise SpikebandError("the presses leave no bins between them; ask the subject to let go for half a second")
    model, readings = _calibrated(inputs, states, is_read, bin_s)
    _check_shows(readings, presses, states)
    if delays[0] > 0:
        evidence = dataclasses.replace(model, idle=np.zeros(3), readout=np.eye(3)).log_likelihoods(readings)
        presses = _realigned(presses, evidence, JITTER_SHARE * delays[0], bin_s)
        model, _ = _calibrated(inputs, states_of(presses, len(inputs), bin_s), is_read, bin_s)
    return model, float(delays[0] * bin_s)


def states_of(presses: np.ndarray, bins: int, bin_s: float) -> np.ndarray:
    states, burst = np.full(bins, IDLE), _burst_bins(bin_s)
    for start, end in np.maximum(presses, 0).tolist():
        end = max(end, start + 1)
        states[start:end] = HOLD
        states[start : start + burst] = ONSET
        states[end : end + burst] = RELEASE
    return states


def reaction_bins(z_scores: np.ndarray, presses: np.ndarray, bin_s: float) -> np.ndarray:
    """The delays of the onset and of the release at which the mean activity changes most abruptly.

    The change is measured against the features' own covariance, in which the cursor's movements count for little.
    """
    covariance, burst = harmful_noise(z_scores - z_scores.mean(axis=0), bin_s), _burst_bins(bin_s)
    sums = np.vstack([0 * z_scores[:1], np.cumsum(z_scores, axis=0)])

    def sharpest(edges: np.ndarray, first: int, last: int) -> int:
        delays = range(first - burst, last + burst + 1)
        means = np.array([sums[np.clip(edges + each, 0, len(z_scores))].mean(axis=0) for each in delays])
        changes = (means[2 * burst :] - 2 * means[burst:-burst] + means[: -2 * burst]).T
        weighted = changes / covariance[:, None] if covariance.ndim == 1 else solve_positive(covariance, changes)
        sizes = (changes * weighted).sum(axis=0)
        best = int(sizes.argmax())
        # The end of a burst may be as abrupt as its start.
        peaks, _ = signal.find_peaks(np.pad(sizes, 1), height=sizes[best] / 2)
        return first + min((int(each) - 1 for each in peaks if each > best - 2 * burst), default=best)

    onset, within = sharpest(presses[:, 0], *(round(each / bin_s) for each in REACTIONS_S)), RELEASE_WITHIN_S / bin_s
    return np.array([onset, sharpest(presses[:, 1], onset - round(within), onset + round(within))])


def _burst_bins(bin_s: float) -> int:
    return max(1, round(BURST_S / bin_s))


def _calibrated(inputs: np.ndarray, states: np.ndarray, is_read: np.ndarray, bin_s: float) -> tuple[Click, np.ndarray]:
    """The model of these states, with each bin's readings from a readout that has not seen it.

    A readout fits its own bins' noise too. Judged by those, it would be too sure of itself, and click at rest.
    """
    count = np.cumsum((states == ONSET) & (np.roll(states, 1) != ONSET))
    fold = np.maximum(count - 1, 0) * FOLDS // count[-1]

    def linear_part(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        means = _means(inputs[rows], states[rows], bin_s)
        patterns, noise = means[1:] - means[IDLE], harmful_noise(inputs[rows] - means[states[rows]], bin_s)
        smoothed = (np.arange(len(is_read), len(noise)),) * noise.ndim
        noise[smoothed] *= 1 + SMOOTHED_PRESSES / count[-1]
        return means[IDLE], patterns, noise, readout_of(patterns, noise, is_read)

    readings = np.empty((len(states), 3))
    for is_own in (fold == each for each in range(FOLDS)):
        idle, _, _, readout = linear_part(~is_own)
        readings[is_own] = (inputs[is_own] - idle) @ readout.T
    means, passages = _means(readings, states, bin_s), PASSAGES.copy()
    np.add.at(passages, (states[:-1], states[1:]), 1)
    covariance, transitions = harmful_noise(readings - means[states], bin_s), passages / passages.sum(axis=1)[:, None]
    return Click(*linear_part(fold >= 0), means, covariance, transitions), readings


def _means(values: np.ndarray, states: np.ndarray, bin_s: float) -> np.ndarray:
    """By state. One that never occurs, as the lasting part of brief presses, looks like the idle one."""
    reach = round(NEAR_S / bin_s)
    so_far = np.cumsum(np.pad(states != IDLE, (reach + 1, reach)))
    is_near = so_far[2 * reach + 1 :] > so_far[: len(states)]
    is_in = (states == np.array(STATES)[:, None]) & is_near
    counts = is_in.sum(axis=1, keepdims=True)
    means = is_in @ values / np.maximum(counts, 1)
    return np.where(counts > 0, means, means[IDLE])


def _check_shows(readings: np.ndarray, presses: np.ndarray, states: np.ndarray) -> None:
    """The reading of the onset, or of the lasting part, should be higher in its own bins than in the idle ones."""
    raised = readings[:, :2] - readings[states == IDLE, :2].mean(axis=0)
    own = raised * (states[:, None] == [ONSET, HOLD])
    by_press = np.array([each.sum(axis=0) for each in np.split(own, np.clip(presses[1:, 0], 0, len(own)))])
    if (by_press.mean(axis=0) <= LEAST_T * by_press.std(axis=0, ddof=1) / np.sqrt(len(by_press))).all():
        raise SpikebandError(
            f"the {len(presses)} presses do not show in the features. Run more of them, or try another movement"
        )


def _realigned(presses: np.ndarray, evidence: np.ndarray, jitter: float, bin_s: float) -> np.ndarray:
    """Each onset and each release, moved to where its own bins put it. `jitter` is the SD of that, in bins."""
    burst, reach = _burst_bins(bin_s), round(3 * jitter)
    shifts = np.arange(-reach, reach + 1)
    totals = np.vstack([np.zeros(len(STATES)), np.cumsum(evidence, axis=0)])
    moved = np.empty_like(presses)
    for edge, (before, during, after) in enumerate([(IDLE, ONSET, HOLD), (HOLD, RELEASE, IDLE)]):
        starts = np.clip(presses[:, [edge]] + shifts, 0, len(evidence))
        ends = np.minimum(starts + burst, len(evidence))
        fit = totals[starts, before] + totals[ends, during] - totals[starts, during] - totals[ends, after]
        moved[:, edge] = presses[:, edge] + shifts[np.argmax(fit - 0.5 * (shifts / jitter) ** 2, axis=1)]
    return moved


def _inputs(z_scores: np.ndarray, bin_s: float) -> np.ndarray:
    """For many bins, what a `PressFilter` works out for one at a time."""
    kept = kept_share(SMOOTHING_S, bin_s)
    return np.hstack([z_scores, signal.lfilter([1 - kept], [1, -kept], z_scores, axis=0)])

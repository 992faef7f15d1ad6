"""Which finger moved, by the support vector machine of Nason et al. 2020."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import signal
from sklearn.metrics import confusion_matrix
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from spikeband.errors import SpikebandError
from spikeband.store.tables import Table
from spikeband_clients.recordings.recording import cues_of

WINDOW_S = 0.16
WINDOW_STARTS_S = np.arange(-0.05, 0.25 - WINDOW_S + 1e-9, 0.02)
SMOOTHING_S = 0.2
LEAST_MOVE = 0.15  # without targets: how far a finger must flex, while the others move less than a third as far


@dataclass(frozen=True)
class Classification:
    fingers: list[int]
    confusion: np.ndarray  # rows: the finger that moved; columns: the one predicted

    @property
    def accuracy(self) -> float:
        return float(np.trace(self.confusion) / self.confusion.sum())

    @property
    def chance(self) -> float:
        """The accuracy of always naming the commonest finger."""
        return float(self.confusion.sum(axis=1).max() / self.confusion.sum())


def smoothed_velocity(position: np.ndarray, bin_s: float) -> np.ndarray:
    """From a second-order Savitzky-Golay filter of 200 ms, in range per bin."""
    frame = max(3, round(SMOOTHING_S / bin_s) | 1)
    return np.gradient(signal.savgol_filter(np.nan_to_num(position, nan=0.5), frame, 2, axis=0), axis=0)


def onset(velocity: np.ndarray) -> int:
    """Where the unbroken rise toward the highest velocity begins."""
    row = int(velocity.argmax())
    while row > 0 and velocity[row] > max(velocity[row - 1], 0) + 1e-12:
        row -= 1
    return row


def movements(table: Table) -> list[tuple[int, int]]:
    """The onset row and the finger of each flexion of one finger alone: from rest, where there are targets."""
    if table.position is None or table.position.shape[1] < 2 or len(table) < 50:
        raise SpikebandError("classifying needs a stretch of positions of at least two finger groups")
    velocity, found = smoothed_velocity(table.position, table.bin_s), []
    if table.target is not None:
        cues = cues_of(table.target, 1.0, np.arange(len(table)))
        for before, cue in pairwise(cues):
            change = np.subtract(cue.target, before.target)
            if (
                np.allclose(before.target, 0.5, atol=0.01)
                and (np.abs(change) > 0.01).sum() == 1
                and change.max() > 0.01
            ):
                start, finger = int(cue.start_t), int(change.argmax())
                found.append((start + onset(velocity[start : int(cue.stop_t), finger]), finger))
        if found:
            return found
    reach = round(0.5 / table.bin_s)
    for finger in range(velocity.shape[1]):
        for peak in signal.find_peaks(velocity[:, finger], LEAST_MOVE / reach, distance=2 * reach)[0]:
            row = max(0, peak - reach) + onset(velocity[max(0, peak - reach) : peak + 1, finger])
            travel = np.ptp(table.position[row : row + reach + 1], axis=0)
            if travel[finger] >= LEAST_MOVE and np.delete(travel, finger).max() < travel[finger] / 3:
                found.append((row, finger))
    return sorted(found)


def examples(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each movement's means over 160 ms windows, 20 ms apart, from 50 ms before its onset to 250 ms after."""
    rows, labels = [], []
    for row, finger in movements(table):
        # A position belongs to its bin's end. A window takes the share of each bin that it covers.
        starts = row + 1 + WINDOW_STARTS_S[:, None] / table.bin_s
        stops = starts + WINDOW_S / table.bin_s
        bins = np.arange(int(np.floor(starts.min())), int(np.ceil(stops.max())))
        if (
            bins[0] >= 0
            and bins[-1] < len(table)
            and table.follows()[bins[1:]].all()
            and np.isfinite(table.features[bins]).all()
        ):
            shares = np.maximum(np.minimum(stops, bins + 1) - np.maximum(starts, bins), 0)
            rows.append((shares @ table.features[bins] / shares.sum(axis=1, keepdims=True)).ravel())
            labels.append(finger)
    return np.array(rows), np.array(labels, int)


def classify(inputs: np.ndarray, labels: np.ndarray) -> Classification:
    """Ten folds, in time order within each finger, with scaling learned from the training folds alone."""
    fingers, counts = np.unique(labels, return_counts=True)
    if len(fingers) < 2 or counts.min() < 3:
        found = ", ".join(f"{count} of finger {finger}" for finger, count in zip(fingers, counts, strict=True))
        raise SpikebandError(f"too few movements of one finger alone to classify: {found or 'none'}")
    machine = make_pipeline(StandardScaler(), SVC(kernel="rbf", class_weight="balanced"))
    predicted = cross_val_predict(machine, inputs, labels, cv=StratifiedKFold(min(10, int(counts.min()))))
    return Classification(fingers.tolist(), confusion_matrix(labels, predicted))

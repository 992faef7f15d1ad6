"""The analog part, as far as the digital part sees it: the amplifier's pass band, and the ADC."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import signal

from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import BinClock
from spikeband.features.filters import Design
from spikeband_clients.recordings.recording import Recording, Track

FULL_SCALE_RMS = 8  # the least that an ADC covers, either way
STEPS_PER_RMS = 16  # once it is this fine, more bits widen its range, which makes room for artefacts
BLOCK_S = 0.25
UNFILTERED = np.array([[1.0, 0, 0, 1, 0, 0]])


@dataclass(frozen=True)
class Adc:
    """One for each channel, behind a gain that suits the channel's RMS."""

    bits: int
    step_uv: np.ndarray
    thresholds: np.ndarray | None = None  # for crossings: the counts that a sample must exceed

    @classmethod
    def suiting(cls, rms_uv: np.ndarray, bits: int, threshold_rms: float | None = None) -> "Adc":
        """With a threshold, the gain puts it on the edge between two counts, so that rounding moves no crossing."""
        rms_uv = np.maximum(rms_uv, 1e-6)  # a channel may be flat
        step_rms = max(FULL_SCALE_RMS / 2 ** (bits - 1), 1 / STEPS_PER_RMS)
        if threshold_rms is None:
            return cls(bits, rms_uv * step_rms)
        counts = min(math.floor(threshold_rms / step_rms), 2 ** (bits - 1) - 2)
        return cls(bits, rms_uv * threshold_rms / (counts + 0.5), np.full(len(rms_uv), counts))

    def convert(self, microvolts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The counts of (samples, channels), and how many of each channel's were beyond the rails."""
        exact = np.rint(microvolts / self.step_uv)
        counts = np.clip(exact, -(2 ** (self.bits - 1)), 2 ** (self.bits - 1) - 1)
        return counts.astype(np.int32), np.count_nonzero(counts != exact, axis=0)


def only_track(recording: Recording) -> Track:
    """The samples of its one array."""
    tracks = recording.neural()
    if tracks[0].format.kind == "features":
        raise SpikebandError("this needs raw samples, and the input holds features")
    if len(tracks) > 1:
        raise SpikebandError(f"an implant has one unbroken stream of samples, and the input has {len(tracks)}")
    return tracks[0]


def samples_a_bin(track: Track, bin_s: float, rate_hz: float) -> int:
    """A bin of the circuit holds a whole number, so its rate is only near the one asked for."""
    available = math.floor(BinClock(bin_s, track.format.rate_hz).samples_per_bin)
    count = min(round(bin_s * rate_hz), available)
    if count < 2:
        raise SpikebandError(f"a bin of {bin_s:g} s holds fewer than the two samples that an extractor needs")
    return count


def sections_of(design: Design) -> np.ndarray:
    return design.sections() if design.poles else UNFILTERED


def sampled_bins(track: Track, design: Design, bin_s: float, bin_samples: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each whole bin's number, and its (bin_samples, channels) in µV after the filter.

    They are picked evenly from the recording's own, with no filter against aliasing but the amplifier's.
    """
    clock, sections = BinClock(bin_s, track.format.rate_hz), sections_of(design)
    waiting, first = np.empty((0, track.format.channels)), -1  # the filtered samples from number `first` on
    for block in track.blocks(BLOCK_S):
        microvolts = np.nan_to_num(block.samples, posinf=0, neginf=0).astype(float) * track.format.scale
        if block.first_sample != first + len(waiting):
            waiting, first = waiting[:0], block.first_sample
            number = clock.bin_of(first - 1) + 1
            state = signal.sosfilt_zi(sections)[..., None] * microvolts[0]
        filtered, state = signal.sosfilt(sections, microvolts, axis=0, zi=state)
        waiting = np.concatenate([waiting, filtered])
        while clock.start(number + 1) <= first + len(waiting):
            start, stop = clock.start(number) - first, clock.start(number + 1) - first
            yield number, waiting[np.arange(bin_samples) * (stop - start) // bin_samples + start]
            number += 1
        used = min(clock.start(number) - first, len(waiting))
        waiting, first = waiting[used:], first + used

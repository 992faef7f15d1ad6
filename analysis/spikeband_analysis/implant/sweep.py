"""How well a Kalman filter decodes behind each of many front ends, and what each of them costs in power."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

from spikeband.decoders.training import folds
from spikeband.errors import SpikebandError
from spikeband.features.filters import Recipe
from spikeband.settings import Settings
from spikeband.store.tables import Table
from spikeband.store.training import train
from spikeband_analysis.implant import front_end, power
from spikeband_analysis.implant.extractor import Extractor
from spikeband_analysis.implant.front_end import Adc
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording
from spikeband_clients.recordings.recording import Track

SBP, CROSSINGS = FEATURES = ("sbp", "crossings")


class Design(NamedTuple):
    feature: str
    band_hz: tuple[float, float]
    rate_hz: float
    noise_uv: float  # the amplifier's RMS within the band
    bits: int

    def power_mw(self, channels: int, supply_v: float) -> dict[str, float]:
        """The ADC's bandwidth is half of its rate, and an extractor's power is in proportion to that rate."""
        if self.feature == SBP:
            extractor_uw = power.TABLE_S5["sbp"].extractor_uw[180] * self.rate_hz / power.NARROW_RATE_HZ
        else:
            extractor_uw = power.TABLE_S5["tcr"].extractor_uw[180] * self.rate_hz / power.WIDE_RATE_HZ
        parts = {
            "amplifier_mw": channels * power.amplifier_mw(self.band_hz[1] - self.band_hz[0], supply_v, self.noise_uv),
            "adc_mw": channels * power.converter_mw(self.rate_hz / 2, self.bits),
            "digital_mw_quoted": power.quoted_digital_mw(extractor_uw, channels),
        }
        return parts | {"total_mw": sum(parts.values())}


def position_r(
    path: Path, choices: Choices, settings: Settings, table: Table, designs: Sequence[Design], seed: int
) -> list[float]:
    """For designs of one band and rate: the mean over the fingers and ten folds. `table` gives the positions."""
    track = front_end.only_track(open_recording(path, choices))
    numbers, features = extracted(track, settings, designs, seed)
    table = table.rows(np.isin(table.bin_numbers, numbers))
    return [_scored(dataclasses.replace(table, features=each, settings=None), settings) for each in features]


def _scored(table: Table, settings: Settings) -> float:
    try:
        scores = folds.cross_validate(table, lambda part: train(part, "kalman", settings.for_training()))
    except SpikebandError:  # a design may be so poor that every channel is flat
        return math.nan
    return float(np.nan_to_num(scores.means()["position_r"]).mean())


def extracted(track: Track, settings: Settings, designs: Sequence[Design], seed: int) -> tuple[list[int], np.ndarray]:
    """The bins' numbers, and (designs, bins, channels) of features in the extractors' own counts."""
    band_hz, rate_hz = designs[0].band_hz, designs[0].rate_hz
    bin_samples = front_end.samples_a_bin(track, settings.bin_s, rate_hz)
    bins = _with_noise(track, settings.replace(band_hz=band_hz), bin_samples, seed)
    first = list(itertools.islice(bins, math.ceil(settings.calibration_s / settings.bin_s)))
    if not first:
        raise SpikebandError(f"the input holds no whole bin of {settings.bin_s:g} s")
    variance = np.mean([np.square(microvolts).mean(axis=0) for _, microvolts, _ in first], axis=0)

    # The spiking band is thresholded as low-bandwidth crossings are, and a wider one as ordinary crossings.
    is_narrow = band_hz[1] <= power.NARROW_BAND_HZ[1]
    multiple = settings.lbtcr_threshold_rms if is_narrow else -settings.tcr_threshold_rms
    chains = []
    for design in designs:
        rms_uv = np.sqrt(variance + design.noise_uv**2)
        adc = Adc.suiting(rms_uv, design.bits, multiple if design.feature == CROSSINGS else None)
        chains.append((design.noise_uv, adc, Extractor(design.bits, bin_samples, 0, adc.thresholds, is_narrow)))

    numbers, features = [], []
    before: list[np.ndarray | None] = [None] * len(designs)
    for number, microvolts, noise in itertools.chain(first, bins):
        row = np.empty((len(designs), track.format.channels), np.float32)
        for index, (noise_uv, adc, extractor) in enumerate(chains):
            counts, _ = adc.convert(microvolts + noise_uv * noise)
            row[index], before[index] = extractor.step(counts, before[index]), counts[-1]
        numbers.append(number)
        features.append(row)
    return numbers, np.stack(features, axis=1)


def _with_noise(
    track: Track, settings: Settings, bin_samples: int, seed: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each bin's number, its samples in the band, and noise of 1 µV RMS in that band: the same draw for all designs."""
    amplifier = Recipe(track.format, settings).spiking_band()
    response = signal.sosfilt(front_end.sections_of(amplifier), signal.unit_impulse(math.ceil(track.format.rate_hz)))
    rng = np.random.default_rng(seed)
    white = track.mapped(
        lambda piece: rng.standard_normal(piece.shape, np.float32),
        dtype="float32",
        scale=1 / float(np.linalg.norm(response)),
    )
    signals, noises = (front_end.sampled_bins(each, amplifier, settings.bin_s, bin_samples) for each in (track, white))
    for (number, microvolts), (_, noise) in zip(signals, noises, strict=True):
        yield number, microvolts, noise

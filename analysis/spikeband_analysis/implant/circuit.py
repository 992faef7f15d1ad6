"""A decoder as a circuit, run by the integer model on a table or on samples, and scored against the float decoder."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.table import Table
from spikeband.decoders.training import folds
from spikeband.errors import SpikebandError
from spikeband.features.filters import Design, Recipe, band_pass, high_pass
from spikeband.settings import FeatureSettings
from spikeband_analysis.implant import front_end, power, scaling
from spikeband_analysis.implant.extractor import Extractor
from spikeband_analysis.implant.filter import FACTOR_BITS, LARGEST, IntegerFilter, saturated
from spikeband_analysis.implant.front_end import Adc
from spikeband_clients.recordings.recording import Track

EXTRACTED = ("sbp", "wsbp", "lbtcr", "tcr")
NARROW = ("sbp", "lbtcr")  # these are made from the spiking band
CONTROL_CLOCKS = 6  # those of a bin in which the filter only changes its phase
RMS_PER_SBP = math.sqrt(math.pi / 2)  # of Gaussian noise


@dataclass(frozen=True)
class Circuit:
    decoder_id: str
    bin_s: float
    filter: IntegerFilter
    extractor: Extractor | None = None  # without one, its inputs are features
    adc: Adc | None = None

    @property
    def bin_samples(self) -> int:
        """The rows of inputs in a bin."""
        return self.extractor.bin_samples if self.extractor else 1

    @property
    def clocks_per_sample(self) -> int:
        """How much faster than the inputs the filter's clock runs, for it to finish within a bin."""
        knee = self.filter.fingers + FACTOR_BITS
        clocks = self.filter.features + self.filter.coefficients.size + knee + self.filter.fingers + CONTROL_CLOCKS
        return math.ceil(clocks / self.bin_samples)

    @property
    def clocks_hz(self) -> dict[str, float]:
        """Of each part."""
        sample_hz = self.bin_samples / self.bin_s
        extractor = {"extractor": sample_hz} if self.extractor else {}
        return extractor | {"filter": sample_hz * self.clocks_per_sample}


class Vectors(NamedTuple):
    """The first bins, in words, for a test bench."""

    samples: np.ndarray | None  # (bins, samples, channels)
    features: np.ndarray  # (bins, features)
    position: np.ndarray  # (bins, fingers)


class Run(NamedTuple):
    circuit: Circuit
    vectors: Vectors
    scores: dict[str, Any]


def on_table(decoder: Decoder, table: Table, bench_bins: int) -> Run:
    """The filter alone."""
    _check_fit(decoder, table)
    circuit = Circuit(decoder.id, decoder.bin_s, scaling.integer_filter(decoder))
    return _run(circuit, decoder, table, circuit.filter.words(table.features, table.faults), None, 0, bench_bins)


def on_samples(decoder: Decoder, track: Track, table: Table, bits: int, rate_hz: float | None, bench_bins: int) -> Run:
    """The whole chain, behind such an ADC. `table` has the server's features of the same samples."""
    _check_fit(decoder, table)
    assert table.settings
    check_extracted(table.settings)
    circuit = _chain(decoder, track, table.settings, bits, rate_hz or _usual_rate_hz(track, table.settings))
    assert circuit.adc and circuit.extractor
    samples: list[np.ndarray] = []
    numbers, features, railed, before = [], [], 0, None
    design = _amplifier(track, table.settings)
    for number, microvolts in front_end.sampled_bins(track, design, decoder.bin_s, circuit.bin_samples):
        counts, beyond = circuit.adc.convert(microvolts)
        numbers.append(number)
        features.append(circuit.extractor.step(counts, before))
        before = counts[-1]
        railed += int(beyond[decoder.active].sum())
        if len(samples) < bench_bins:
            samples.append(counts)
    if not numbers:
        raise SpikebandError(f"the input holds no whole bin of {decoder.bin_s:g} s")
    table = table.rows(np.isin(table.bin_numbers, numbers))
    return _run(circuit, decoder, table, saturated(np.array(features)), np.array(samples), railed, bench_bins)


def check_extracted(settings: FeatureSettings) -> None:
    """Refuses features that no extractor makes."""
    lacking = {
        "features": len(settings.features) > 1 or settings.features[0] not in EXTRACTED,
        "reference": settings.reference != "none",
        "lookahead_s": settings.lookahead_s > 0,
    }
    for key, is_lacking in lacking.items():
        if is_lacking:
            raise SpikebandError(
                f"the implant extracts one of {', '.join(EXTRACTED)}, with no reference or look-ahead, and the decoder "
                f"has {key} = {getattr(settings, key)!r}. For its filter alone, give a table from `spikeband features`"
            )


def _check_fit(decoder: Decoder, table: Table) -> None:
    decoder.check_width(table.features.shape[1])
    if not len(table):
        raise SpikebandError("the table has no bins")
    if table.position is not None and table.position.shape[1] != decoder.fingers:
        given = table.position.shape[1]
        raise SpikebandError(f"the input has {given} finger groups, and decoder {decoder.id} has {decoder.fingers}")


def _amplifier(track: Track, settings: FeatureSettings) -> Design:
    """The filter that the server has in front of the feature."""
    rate_hz, order = track.format.rate_hz, settings.filter_order
    if settings.features == ("wsbp",):
        return band_pass(settings.wide_band_hz, order, rate_hz)
    if settings.features != ("tcr",):
        return Recipe(track.format, settings).spiking_band()
    if settings.tcr_low_pass_hz:
        return band_pass((settings.tcr_high_pass_hz, settings.tcr_low_pass_hz), order, rate_hz)
    return high_pass(settings.tcr_high_pass_hz, rate_hz)


def _usual_rate_hz(track: Track, settings: FeatureSettings) -> float:
    """SBP is a mean, which needs only the paper's rate. A count changes with the rate, so the rest keep their own."""
    if settings.keep_hz and settings.features[0] in NARROW:
        return settings.keep_hz
    return power.NARROW_RATE_HZ if settings.is_sbp else track.format.rate_hz


def _chain(decoder: Decoder, track: Track, settings: FeatureSettings, bits: int, rate_hz: float) -> Circuit:
    (feature,) = settings.features
    is_narrow = feature in NARROW
    bin_samples = front_end.samples_a_bin(track, decoder.bin_s, rate_hz)
    if settings.is_band_power:
        adc = Adc.suiting(RMS_PER_SBP * np.abs(decoder.mean), bits)
        sum_step = adc.step_uv / bin_samples
    else:
        stored = settings.stored_for(track.format.stream, (e for e in settings.calibrations if e.feature == feature))
        assert stored
        multiple = settings.lbtcr_threshold_rms if is_narrow else -settings.tcr_threshold_rms
        adc, sum_step = Adc.suiting(np.array(stored.rms_uv), bits, multiple), np.ones(decoder.channels)
    shift = math.ceil(math.log2((scaling.feature_steps(decoder) / sum_step)[decoder.active].max()))
    extractor = Extractor(bits, bin_samples, shift, adc.thresholds, rectifies=is_narrow)
    return Circuit(decoder.id, decoder.bin_s, scaling.integer_filter(decoder, sum_step * 2.0**shift), extractor, adc)


def _run(
    circuit: Circuit,
    decoder: Decoder,
    table: Table,
    features: np.ndarray,
    samples: np.ndarray | None,
    railed: int,
    bench_bins: int,
) -> Run:
    # The server's guard is no part of the circuit, so the comparison is without it.
    float_position, float_velocity = decoder.decode(table, guard=False)
    decoded = circuit.filter.run(features)
    position = circuit.filter.position(decoded.position)
    saturated_features = np.count_nonzero(np.abs(features[:, decoder.active]) == LARGEST)
    scores: dict[str, Any] = {
        "bins": len(table),
        "overflows": {"samples": railed, "features": int(saturated_features), "filter": decoded.overflows},
        "rms_difference": np.sqrt(np.mean((position - float_position) ** 2, axis=0)),
    }
    r = dict.fromkeys(("position_r", "float_position_r", "guarded_position_r"), np.full(decoder.fingers, np.nan))
    if table.position is not None:
        for name, each in zip(r, (position, float_position, decoder.decode(table)[0]), strict=True):
            r[name] = folds.score_decoded(each, float_velocity, table)[0]
    scores |= r | {"position_r_lost": np.fmax.reduce(r["float_position_r"] - r["position_r"])}
    return Run(circuit, Vectors(samples, features[:bench_bins], decoded.position[:bench_bins]), scores)

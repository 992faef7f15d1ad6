"""An implant's power: table S5 of Nason et al. 2020, with our figures beside the paper's."""

from pathlib import Path
from typing import Any

import numpy as np

from spikeband.settings import Settings
from spikeband.store.training import train
from spikeband_analysis.evaluation.extraction import table_of
from spikeband_analysis.implant import circuit, front_end, power, synthesis
from spikeband_analysis.implant.power import TABLE_S5
from spikeband_analysis.studies.implant import simulated_recording
from spikeband_analysis.studies.result import Result
from spikeband_clients.display import plotting, progress
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording

TRAINED_S = 30
NOTE = "As in the paper, the ADC's bandwidth is the pass band for SBP but half of 20 kSps for threshold crossings."


def synthesised(channels: int, band_hz: tuple[float, float], liberty: Path, seed: int) -> dict[str, dict[str, Any]]:
    """The paper's three circuits, each with a filter that was trained on the simulated subject."""
    subject = {"channels": channels, "fingers": power.PAPER_FINGERS}
    settings = Settings().replace(
        subject=subject, band_hz=band_hz, keep_hz=power.NARROW_RATE_HZ, tcr_low_pass_hz=power.WIDE_BAND_HZ[1]
    )
    found = {}
    with simulated_recording(settings, TRAINED_S, seed) as path:
        recording = open_recording(path, Choices())
        track = front_end.only_track(recording)
        for feature in progress.tracked(TABLE_S5, "circuits", len(TABLE_S5)):
            table = table_of(recording, settings.replace(features=[feature]))
            rate_hz = power.NARROW_RATE_HZ if feature in circuit.NARROW else power.WIDE_RATE_HZ
            made = circuit.on_samples(train(table), track, table, power.PAPER_BITS, rate_hz, synthesis.SIMULATED_BINS)
            found[feature] = synthesis.synthesise(made.circuit, made.vectors, liberty, synthesis.PAPER_V).values
    return found


def run(
    channels: int, band_hz: tuple[float, float], supply_v: float, digital: dict[str, dict[str, Any]] | None = None
) -> Result:
    """`digital` is from `synthesised`."""
    parts = {name: _parts(name, channels, band_hz, supply_v) for name in TABLE_S5}
    is_the_papers = (channels, tuple(band_hz)) == (power.PAPER_CHANNELS, power.NARROW_BAND_HZ)
    table: dict[str, dict[str, dict[str, float | None]]] = {}
    for name in TABLE_S5:
        for quantity, (ours, quoted) in _beside(name, channels, band_hz, supply_v, digital).items():
            table.setdefault(quantity, {})[name] = {"here": ours, "paper": quoted if is_the_papers else None}
    rows = [[quantity, *(cell for pair in row.values() for cell in pair.values())] for quantity, row in table.items()]
    columns = ["", *(column for name in TABLE_S5 for column in (name, "paper"))]

    figure = plotting.figure(6, 3, f"{channels} channels at {supply_v:g} V")
    axes, left = figure.subplots(), np.zeros(len(parts))
    for index, part in enumerate(("amplifier_mw", "adc_mw")):
        widths = [each[part] for each in parts.values()]
        axes.barh(list(parts), widths, left=left, color=plotting.colour(index), label=part.removesuffix("_mw"))
        left += widths
    axes.legend(frameon=False)
    plotting.label(axes, "mW")

    totals = {f"{name}_mw": sum(each.values()) for name, each in parts.items()}
    paper = {
        name: row.total_mw[supply_v] for name, row in TABLE_S5.items() if is_the_papers and supply_v in row.total_mw
    }
    values = totals | {"parts": parts, "paper": paper, "note": NOTE, "table_s5": table, "synthesised": digital}
    source = "estimates from synthesis" if digital else "given with --synthesise"
    title = f"{NOTE} The totals take the paper's digital figures. Our own are {source}."
    return Result(values, title, columns, rows, figure)


def _parts(name: str, channels: int, band_hz: tuple[float, float], supply_v: float) -> dict[str, float]:
    # The paper's converter figures follow from the pass band for one circuit, and half the sampling rate for the other.
    amplified_hz = converted_hz = band_hz[1] - band_hz[0]
    if name == "tcr":
        amplified_hz, converted_hz = power.WIDE_BAND_HZ[1] - power.WIDE_BAND_HZ[0], power.WIDE_RATE_HZ / 2
    return {
        "amplifier_mw": channels * power.amplifier_mw(amplified_hz, supply_v),
        "adc_mw": channels * power.converter_mw(converted_hz),
        "digital_mw_quoted": power.quoted_digital_mw(TABLE_S5[name].extractor_uw[180], channels),
    }


def _beside(
    name: str, channels: int, band_hz: tuple[float, float], supply_v: float, digital: dict[str, dict[str, Any]] | None
) -> dict[str, tuple[float | None, float | None]]:
    """Ours and the paper's, for each of the table's quantities."""
    quoted = TABLE_S5[name]
    by_supply = {volts: _parts(name, channels, band_hz, volts) for volts in (*quoted.total_mw, supply_v)}
    made = {part: each["power_uw"] for part, each in digital[name]["parts"].items()} if digital else {}
    pairs: dict[str, tuple[float | None, float | None]] = {}
    for volts, parts in by_supply.items():
        pairs[f"amplifiers at {volts:g} V, mW"] = parts["amplifier_mw"], quoted.amplifier_mw.get(volts)
    pairs["ADCs, mW"] = by_supply[supply_v]["adc_mw"], quoted.adc_mw
    for part, quoted_uw in (("extractor", quoted.extractor_uw), ("filter", power.KALMAN_UW)):
        pairs[f"{part} at 180 nm, µW"] = made.get(part), quoted_uw[180]
        pairs[f"{part} at 40 nm, µW"] = None, quoted_uw[40]
    pairs["CAN interface, µW"] = None, power.CAN_UW
    for volts, parts in by_supply.items():
        pairs[f"total at {volts:g} V, mW"] = sum(parts.values()), quoted.total_mw.get(volts)
    return pairs

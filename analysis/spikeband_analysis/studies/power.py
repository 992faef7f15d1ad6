"""An implant's power, by the equations in the supplement of Nason et al. 2020."""

import math

import numpy as np

from spikeband_analysis.studies.result import Result
from spikeband_clients.display import plotting

NEF, NOISE_V, THERMAL_V, BOLTZMANN, KELVIN = 4.0, 2e-6, 26.7e-3, 1.38e-23, 310
SNDR_DB, SCHREIER_DB = 96, 178
WIDE_BAND_HZ, WIDE_RATE_HZ = (250, 6000), 20_000
# Quoted, not computed: the paper's 180 nm simulations of 96 channels, in µW.
EXTRACTOR_UW, KALMAN_UW, CAN_UW = {"sbp": 0.67, "tcr": 0.89}, 0.64, 0.032
PAPER_MW = {3.3: {"sbp": 1.1, "tcr": 11.0}, 1.2: {"sbp": 0.65, "tcr": 8.0}}


def amplifier_mw(bandwidth_hz: float, supply_v: float) -> float:
    """One channel, from the noise efficiency factor."""
    return 1000 * supply_v * (NEF / NOISE_V) ** 2 * math.pi * THERMAL_V * 4 * BOLTZMANN * KELVIN * bandwidth_hz / 2


def converter_mw(bandwidth_hz: float) -> float:
    """One channel, from Schreier's figure of merit."""
    return 1000 * bandwidth_hz / 10 ** ((SCHREIER_DB - SNDR_DB) / 10)


def run(channels: int, band_hz: tuple[float, float], supply_v: float) -> Result:
    narrow_hz = band_hz[1] - band_hz[0]
    # The paper's converter figures follow from the pass band for one circuit, and half the sampling rate for the other.
    bandwidths = {"sbp": (narrow_hz, narrow_hz), "tcr": (WIDE_BAND_HZ[1] - WIDE_BAND_HZ[0], WIDE_RATE_HZ / 2)}
    parts = {
        name: {
            "amplifier_mw": channels * amplifier_mw(amplified, supply_v),
            "adc_mw": channels * converter_mw(converted),
            "digital_mw_quoted": ((EXTRACTOR_UW[name] + KALMAN_UW) * channels / 96 + CAN_UW) / 1000,
        }
        for name, (amplified, converted) in bandwidths.items()
    }
    paper = PAPER_MW.get(supply_v, {}) if (channels, tuple(band_hz)) == (96, (300, 1000)) else {}
    note = "As in the paper, the ADC's bandwidth is the pass band for SBP but half of 20 kSps for threshold crossings."
    figure = plotting.figure(6, 3, f"{channels} channels at {supply_v:g} V")
    axes, left = figure.subplots(), np.zeros(2)
    for index, part in enumerate(("amplifier_mw", "adc_mw")):
        widths = [each[part] for each in parts.values()]
        axes.barh(list(parts), widths, left=left, color=plotting.colour(index), label=part.removesuffix("_mw"))
        left += widths
    axes.legend(frameon=False)
    plotting.label(axes, "mW")
    totals = {f"{name}_mw": sum(each.values()) for name, each in parts.items()}
    rows = [[name, *each.values(), totals[f"{name}_mw"], paper.get(name)] for name, each in parts.items()]
    columns = ["", "amplifiers", "ADCs", "digital (quoted)", "total", "paper"]
    return Result(
        totals | {"parts": parts, "paper": paper, "note": note}, f"Power in mW. {note}", columns, rows, figure
    )

"""The amplifiers' and the ADCs' power, by the equations in the supplement of Nason et al. 2020, and its table S5."""

import math
from typing import NamedTuple

NEF, THERMAL_V, BOLTZMANN, KELVIN = 4.0, 26.7e-3, 1.38e-23, 310
SCHREIER_DB, DB_A_BIT = 178, 6  # the paper takes 96 dB for its 16 bits
PAPER_CHANNELS, PAPER_FINGERS, PAPER_BITS, PAPER_NOISE_UV = 96, 3, 16, 2.0
NARROW_BAND_HZ, NARROW_RATE_HZ = (300.0, 1000.0), 2000
WIDE_BAND_HZ, WIDE_RATE_HZ = (250.0, 6000.0), 20_000


class Quoted(NamedTuple):
    """A row of table S5, for 96 channels. The digital parts are at 0.6 V."""

    amplifier_mw: dict[float, float]  # by supply in volts
    adc_mw: float
    extractor_uw: dict[int, float]  # by process in nm
    total_mw: dict[float, float]


TABLE_S5 = {
    "sbp": Quoted({3.3: 0.64, 1.2: 0.23}, 0.42, {180: 0.67, 40: 0.22}, {3.3: 1.1, 1.2: 0.65}),
    "lbtcr": Quoted({3.3: 0.64, 1.2: 0.23}, 0.42, {180: 0.14, 40: 0.05}, {3.3: 1.1, 1.2: 0.65}),
    "tcr": Quoted({3.3: 5.2, 1.2: 1.9}, 6.1, {180: 0.89, 40: 0.30}, {3.3: 11.0, 1.2: 8.0}),
}
KALMAN_UW, CAN_UW = {180: 0.64, 40: 0.22}, 0.032  # the same in every row


def amplifier_mw(bandwidth_hz: float, supply_v: float, noise_uv: float = PAPER_NOISE_UV) -> float:
    """One channel, from the noise efficiency factor. `noise_uv` is its RMS within the band."""
    current = (NEF / (1e-6 * noise_uv)) ** 2 * math.pi * THERMAL_V * 4 * BOLTZMANN * KELVIN * bandwidth_hz / 2
    return 1000 * supply_v * current


def converter_mw(bandwidth_hz: float, bits: int = PAPER_BITS) -> float:
    """One channel, from Schreier's figure of merit."""
    return 1000 * bandwidth_hz / 10 ** ((SCHREIER_DB - DB_A_BIT * bits) / 10)


def quoted_digital_mw(extractor_uw: float, channels: int) -> float:
    """The paper's 180 nm figures, with the extractor and the filter in proportion to the channels."""
    return ((extractor_uw + KALMAN_UW[180]) * channels / PAPER_CHANNELS + CAN_UW) / 1000

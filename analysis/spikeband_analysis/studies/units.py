"""Simulated units on one electrode, and how well each feature follows their true firing rates."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import signal

from spikeband.errors import SpikebandError
from spikeband.features.bank import binner_for
from spikeband.protocol.wire import StreamFormat
from spikeband.settings.features import Calibration, FeatureSettings, ReferenceFit
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.studies.result import Result
from spikeband_analysis.studies.spectrum import band_shares, usual_waveform
from spikeband_clients.display import plotting
from spikeband_clients.simulation.neurons import RATE_HZ

NOISE_UV, SECONDS, FEATURE_RATE_HZ = 6.23, 5, 2000
FEATURES = ("sbp", "lbtcr", "tcr")
# MATLAB's gausswin over 50 ms.
SMOOTHING = signal.windows.gaussian(FEATURE_RATE_HZ // 20, (FEATURE_RATE_HZ // 20 - 1) / 5)[:, None]
PAPER = {(10.0, 20.0): {"sbp": 0.95}, (2.25, 20.0): {"sbp": 0.62, "lbtcr": 0.69, "tcr": 0.34}}
GRID_RATES_HZ = (1, 2, 5, 10, 20, 50, 100)
GRID_SNRS = {"peak": (1, 1.5, 2.25, 3, 4, 6, 10), "rms": (0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1)}
Unit = tuple[float, float]  # its peak SNR, and its firing rate in Hz


def correlations(units: Sequence[Unit], shape: np.ndarray, repeats: int, seed: int) -> np.ndarray:
    """Mean r of (features, units). The repeats run side by side, as the channels of one stream."""
    rng, samples = np.random.default_rng(seed), SECONDS * RATE_HZ
    voltage = rng.standard_normal((samples, repeats), np.float32)
    truths = np.zeros((len(units), SECONDS * FEATURE_RATE_HZ, repeats))
    for truth, (snr, rate_hz) in zip(truths, units, strict=True):
        count = round(rate_hz * SECONDS)
        if not 0 < count * len(shape) < samples:
            raise SpikebandError(f"{rate_hz:g} Hz gives no spike in {SECONDS} s, or more than fit without overlapping")
        for repeat in range(repeats):
            starts = np.sort(rng.integers(samples - count * len(shape), size=count)) + len(shape) * np.arange(count)
            voltage[starts[:, None] + np.arange(len(shape)), repeat] += snr * shape
            np.add.at(truth[:, repeat], starts * FEATURE_RATE_HZ // RATE_HZ, 1)
    # The paper's simulations high-pass with zero phase: backward here, and forward in the server's kernel.
    sections = signal.butter(2, FeatureSettings().tcr_high_pass_hz, "highpass", fs=RATE_HZ, output="sos")
    backward = np.ascontiguousarray(signal.sosfilt(sections, voltage[::-1], axis=0)[::-1], np.float32)
    features = [_feature(name, backward if name == "tcr" else voltage) for name in FEATURES]
    rates = [smoothed(truth) for truth in truths]
    return np.array([[(estimate * rate).sum(axis=0).mean() for rate in rates] for estimate in map(smoothed, features)])


def _feature(name: str, voltage: np.ndarray) -> np.ndarray:
    """The server's own, at 2 kSps, with the paper's optimised thresholds set from the whole recording."""
    format = StreamFormat("simulated", "broadband", RATE_HZ, voltage.shape[1], "float32", NOISE_UV)
    settings = FeatureSettings(
        bin_s=SECONDS, keep_hz=FEATURE_RATE_HZ, tcr_threshold_rms=-3.75, lbtcr_threshold_rms=2.75
    )
    settings = settings.replace(features=[name])
    levels: list[Calibration | ReferenceFit] = []
    binner_for(format, settings, on_calibrated=levels.append).add(0, voltage)
    binner = binner_for(format, settings.replace(bin_s=1 / FEATURE_RATE_HZ, calibrations=levels))
    return np.array([each.values for each in binner.add(0, voltage)])


def smoothed(values: np.ndarray, window: np.ndarray = SMOOTHING) -> np.ndarray:
    """Without two windows at either end, centred, and of unit length, so that a product of two sums to r."""
    smooth = signal.oaconvolve(values.astype(float), window, "same", axes=0)[2 * len(window) : -2 * len(window)]
    smooth -= smooth.mean(axis=0)
    return smooth / np.maximum(np.linalg.norm(smooth, axis=0), 1e-6)


def peak_snr(snr: float, definition: str, rate_hz: float, shape: np.ndarray) -> float:
    return snr if definition == "peak" else snr / math.sqrt(rate_hz * (shape @ shape) / RATE_HZ)


def single_point(snr: float, rate_hz: float, definition: str, path: Path | None, repeats: int, seed: int) -> Result:
    shape, about = _waveform(path)
    r = correlations([(peak_snr(snr, definition, rate_hz, shape), rate_hz)], shape, repeats, seed)[:, 0]
    paper = PAPER.get((snr, rate_hz), {}) if definition == "peak" else {}
    title = f"Simulated: r with the true rate at {definition} SNR {snr:g} and {rate_hz:g} Hz ({_described(about)})"
    figure = plotting.figure(5, 3.5)
    axes = figure.subplots()
    axes.bar(FEATURES, r, color=plotting.colour(0), label="simulated here")
    axes.plot(list(paper), list(paper.values()), "D", color=plotting.colour(1), label="Nason et al. 2020")
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    plotting.label(axes, f"{definition} SNR {snr:g}, {rate_hz:g} Hz", "r with the true rate")
    rows = [[name, value, paper.get(name)] for name, value in zip(FEATURES, r.tolist(), strict=True)]
    return Result(
        dict(zip(FEATURES, r, strict=True)) | about | {"paper": paper}, title, ["", "r", "paper"], rows, figure
    )


def single_grid(path: Path | None, repeats: int, seed: int, workers: Workers) -> Result:
    shape, about = _waveform(path)
    points = [(name, snr, rate) for name, snrs in GRID_SNRS.items() for snr in snrs for rate in GRID_RATES_HZ]
    calls = [([(peak_snr(snr, name, rate, shape), rate)], shape, repeats, seed) for name, snr, rate in points]
    r = np.array(workers.map("single-unit", correlations, calls))[..., 0]
    grids = r.reshape(len(GRID_SNRS), -1, len(GRID_RATES_HZ), len(FEATURES))
    figure = plotting.figure(11, 6.5, f"Simulated: r with the true firing rate ({_described(about)})")
    values: dict = {"rates_hz": GRID_RATES_HZ}
    for panels, (name, snrs), grid in zip(figure.subplots(2, 3), GRID_SNRS.items(), grids, strict=True):
        values[name] = {"snr": snrs} | dict(zip(FEATURES, np.moveaxis(grid, 2, 0), strict=True))
        for axes, feature in zip(panels, FEATURES, strict=True):
            image = axes.imshow(values[name][feature], vmin=0, vmax=1, origin="lower", aspect="auto")
            axes.set(
                xticks=range(len(GRID_RATES_HZ)), xticklabels=GRID_RATES_HZ, yticks=range(len(snrs)), yticklabels=snrs
            )
            plotting.label(axes, "firing rate (Hz)", f"{name} SNR", feature)
    figure.colorbar(image, ax=figure.axes)
    rows = [
        [snr, *each.tolist(), list(PAPER.get((snr, rate), {}).values()) or None]
        for (name, snr, rate), each in zip(points, r, strict=True)
        if (name, rate) == ("peak", 20)
    ]
    return Result(
        values | about, f"Simulated: r at 20 Hz ({_described(about)})", ["peak SNR", *FEATURES, "paper"], rows, figure
    )


def monopole_snr(distance_um: float) -> float:
    """The paper's equation 2: 5 nA in grey matter of 0.27 S/m."""
    return 5e-9 / (4 * math.pi * 0.27 * distance_um * 1e-6 * NOISE_UV * 1e-6)


ARRANGEMENTS: dict[str, list[Unit]] = {
    "every 50 µm": [(monopole_snr(50 * step), 20) for step in range(1, 6)],
    # The paper's text gives no distances for this one. A shell twice as far out holds four times as many.
    "constant density": [(monopole_snr(distance), 20) for distance in (50, 100, 100, 100, 100)],
    "highly active": [(snr, 20) for snr in (9, 7, 5, 3, 1)],
    "largest at 1 Hz": [(9, 1), *((snr, 20) for snr in (7, 5, 3, 1))],
}


def multi(path: Path | None, repeats: int, seed: int, workers: Workers) -> Result:
    shape, about = _waveform(path)
    results = workers.map(
        "multi-unit", correlations, [(units, shape, repeats, seed) for units in ARRANGEMENTS.values()]
    )
    title = f"Simulated: r of SBP with each unit's true rate ({_described(about)})"
    figure, values, rows = plotting.figure(11, 3.5, title), {}, []
    for axes, (name, units), r in zip(figure.subplots(1, 4, sharey=True), ARRANGEMENTS.items(), results, strict=True):
        snrs, rates = zip(*units, strict=True)
        values[name] = {"snr": snrs, "rate_hz": rates, "sbp": r[0]}
        rows.append([name, [float(snr) for snr in snrs], r[0].tolist()])
        axes.bar(range(len(units)), r[0], tick_label=[f"{snr:.1f}" for snr in snrs], color=plotting.colour(0))
        plotting.label(axes, "the unit's SNR", "r", name)
    return Result({"arrangements": values} | about, title, ["arrangement", "SNR", "r"], rows, figure)


def _waveform(path: Path | None) -> tuple[np.ndarray, dict]:
    shape, name = usual_waveform(path)
    return shape, {"waveform": name, "band_share": band_shares(shape)["300-1000"], "simulated": True}


def _described(about: dict) -> str:
    return f"waveform: {about['waveform']}, {about['band_share']:.0%} in the band"

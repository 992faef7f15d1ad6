"""How much of a spike's power lies in the spiking band."""

from pathlib import Path

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_analysis.studies.result import Result
from spikeband_clients.display import plotting
from spikeband_clients.simulation.neurons import RATE_HZ, waveform

BANDS_HZ = {"1-300": (1, 300), "300-1000": (300, 1000), "1000-15000": (1000, 15_001)}
SPIKE_SAMPLES = 90  # the paper's 3 ms
WIDTHS_MS = {"narrow": 0.3, "broad": 0.4}  # from trough to peak


def load_waveforms(path: Path) -> np.ndarray:
    """(spikes, samples) at 30 kSps, from an .npy file of one or several."""
    try:
        shapes = np.atleast_2d(np.load(path, allow_pickle=False)).astype(float)
    except (ValueError, TypeError, EOFError):
        raise SpikebandError(f"{path} is not an .npy file of numbers") from None
    if (
        shapes.ndim != 2
        or not 8 <= shapes.shape[1] <= 300
        or not np.isfinite(shapes).all()
        or not shapes.any(axis=1).all()
    ):
        raise SpikebandError(f"{path} must hold spike shapes of 8 to 300 finite samples at 30 kSps, one a row")
    return shapes


def band_shares(shape: np.ndarray) -> dict[str, float]:
    power = np.abs(np.fft.rfft(shape, RATE_HZ)) ** 2  # one value a hertz
    return {name: float(power[low:high].sum() / power[1:].sum()) for name, (low, high) in BANDS_HZ.items()}


def usual_waveform(path: Path | None) -> tuple[np.ndarray, str]:
    """The user's spike with the median share in the band, or the broad one; its peak magnitude is 1."""
    if path is None:
        return waveform(WIDTHS_MS["broad"], SPIKE_SAMPLES), f"synthetic, {WIDTHS_MS['broad']} ms from trough to peak"
    shapes = sorted(load_waveforms(path), key=lambda shape: band_shares(shape)["300-1000"])
    return shapes[len(shapes) // 2] / np.abs(shapes[len(shapes) // 2]).max(), path.name


def run(path: Path | None) -> Result:
    shapes = {name: waveform(width, SPIKE_SAMPLES) for name, width in WIDTHS_MS.items()}
    if path:
        ranked = sorted(load_waveforms(path), key=lambda shape: band_shares(shape)["300-1000"])
        shapes = {"narrow": ranked[len(ranked) // 4], "broad": ranked[3 * len(ranked) // 4]}
    shares = {name: band_shares(shape) for name, shape in shapes.items()}
    source = f"the quartiles of {path.name}" if path else "synthetic spikes"
    figure = plotting.figure(title=f"Spectra of {source}")
    left, right = figure.subplots(1, 2)
    for index, (name, shape) in enumerate(shapes.items()):
        left.plot(
            np.arange(len(shape)) * 1000 / RATE_HZ,
            shape / np.abs(shape).max(),
            color=plotting.colour(index),
            label=name,
        )
        spectrum = np.abs(np.fft.rfft(shape, RATE_HZ))
        right.semilogx(np.arange(50, len(spectrum)), spectrum[50:] / spectrum.max(), color=plotting.colour(index))
    right.axvspan(*BANDS_HZ["300-1000"], color=plotting.colour(2), alpha=0.15)
    left.legend(frameon=False)
    plotting.label(left, "ms", "voltage")
    plotting.label(right, "Hz", "amplitude")
    rows = [[name, *share.values(), "0.25 to 0.45"] for name, share in shares.items()]
    columns = ["spike", *(f"{band} Hz" for band in BANDS_HZ), "paper, 300-1000 Hz"]
    return Result(shares | {"paper": {"300-1000": [0.25, 0.45]}}, f"Share of power in {source}", columns, rows, figure)

"""One channel's raw and filtered waveform and its spectrum, as few enough points to draw."""

from typing import Any

import numpy as np
from scipy import signal

SHOWN_S, FEWEST_SHOWN = 0.1, 100
POINTS = 600


class Trace:
    def __init__(self) -> None:
        self._channel, self._samples = -1, np.empty(0)

    def add(self, piece: dict[str, Any], band_hz: list[float]) -> dict[str, Any]:
        rate_hz, samples = piece["rate_hz"], np.nan_to_num(np.frombuffer(piece["samples"], "<f4").astype(float))
        shown = max(FEWEST_SHOWN, round(SHOWN_S * rate_hz))
        earlier = self._samples if piece["channel"] == self._channel else samples[:0]
        self._channel, self._samples = piece["channel"], np.append(earlier, samples)[-10 * shown :]
        filtered = None
        if piece["kind"] == "broadband" and band_hz[1] < rate_hz / 2:
            sections = signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos")
            filtered = _outline(signal.sosfilt(sections, self._samples - self._samples[0])[-shown:])
        hz, power = signal.welch(self._samples, rate_hz, nperseg=min(len(self._samples), 2 * shown))
        # Spaced evenly on a logarithmic axis, and by their peaks, so that a line from the mains stays in view.
        starts = np.unique(np.geomspace(1, max(1, len(hz) - 1), POINTS // 2).astype(int)).clip(max=len(hz) - 1)
        decibels = 10 * np.log10(np.maximum.reduceat(power, starts) + 1e-12)
        return {
            "channel": self._channel,
            "kind": piece["kind"],
            "seconds": min(shown, len(self._samples)) / rate_hz,
            "raw": _outline(self._samples[-shown:]),
            "filtered": filtered,
            "hz": hz[starts].round(2),
            "decibels": decibels.round(1),
        }


def _outline(samples: np.ndarray) -> list[float]:
    """The least and the most of each stretch in turn, so that no spike falls between two points."""
    if len(samples) > POINTS:
        starts = np.linspace(0, len(samples), POINTS // 2, endpoint=False, dtype=int)
        samples = np.column_stack([np.minimum.reduceat(samples, starts), np.maximum.reduceat(samples, starts)]).ravel()
    return [float(f"{each:.4g}") for each in samples.tolist()]

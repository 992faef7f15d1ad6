"""A picture of what will be read: a few seconds of some channels, above the hand."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spikeband_clients.display import plotting
from spikeband_clients.recordings.recording import Recording, Track

CHANNELS, RAW_S, BINNED_S = 6, 3.0, 15.0


def draw(recording: Recording, title: str, path: Path) -> None:
    tracks = next(
        each for each in recording.epochs if any(track.samples and track.format.kind != "hand" for track in each)
    )
    neural = next(track for track in tracks if track.samples and track.format.kind != "hand")
    format, is_raw = neural.format, neural.format.kind != "features"
    start_s = neural.stretches[0].first_sample / format.rate_hz
    span = start_s, start_s + min(RAW_S if is_raw else BINNED_S, neural.samples / format.rate_hz)
    columns = np.unique(np.linspace(0, format.channels - 1, CHANNELS).astype(int)).tolist()
    figure = plotting.figure(10, 1.6 + 0.9 * len(columns), title)
    *rows, below = figure.subplots(len(columns) + 1, sharex=True, height_ratios=[1] * len(columns) + [1.6])
    for times, values in _pieces(neural, span, columns):
        for axes, each in zip(rows, values.T, strict=True):
            axes.plot(times, each, color=plotting.colour(0), linewidth=0.4 if is_raw else 1)
    for axes, column in zip(rows, columns, strict=True):
        plotting.label(axes, "", f"{column}" + ", µV" * is_raw)
    for hand in (track for track in tracks if track.format.kind == "hand"):
        for times, values in _pieces(hand, span, list(range(hand.format.channels))):
            for finger, each in enumerate(values.T):
                below.plot(times, each, color=plotting.colour(finger + 1))
    plotting.label(below, "seconds", "position" if below.lines else "no positions")
    plotting.save(figure, path)


def _pieces(track: Track, span: tuple[float, float], columns: list[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """One for each unbroken stretch, so that a gap stays empty."""
    for stretch in track.between(*span).stretches:
        values = np.concatenate(
            [each.samples[:, columns] for each in Track(track.format, [stretch], track.stored_channels).blocks(1.0)]
        )
        yield (stretch.first_sample + np.arange(len(values))) / track.format.rate_hz, values * track.format.scale

"""How well an electrode's SBP follows each of its sorted units, in a recording (Nason et al. 2020, figure 3e-g)."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_analysis.evaluation.extraction import table_of
from spikeband_analysis.studies.result import Result
from spikeband_analysis.studies.units import FEATURE_RATE_HZ, smoothed
from spikeband_clients.commands.options import opened
from spikeband_clients.display import plotting
from spikeband_clients.recordings import units
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.recording import Track

BIN_S = 0.005
SMOOTHING = signal.windows.gaussian(11, 2)[:, None]  # the simulations' 50 ms window, in these bins
SHORTEST_S = 1.0
SHAPE_S = 0.0015  # either side of a spike's time
AVERAGED_SPIKES = 300


def run(path: Path, units_path: Path | None, choices: Choices) -> Result:
    recording = opened(path, choices)
    track, *others = recording.neural()
    if others or track.format.kind != "broadband":
        raise SpikebandError(f"this needs the broadband samples of one unbroken stream, unlike {path}")
    if track.samples < SHORTEST_S * track.format.rate_hz:
        raise SpikebandError(f"{path} is shorter than the {SHORTEST_S:g} s that this needs")
    trains = units.spike_times(units_path or path, False, recording.clock)
    table = table_of(recording, Settings().replace(bin_s=BIN_S, keep_hz=FEATURE_RATE_HZ))
    rates = units.rates(units_path or path, table.bin_numbers, BIN_S, False, recording.clock)

    found: list[dict[str, Any]] = []
    for unit, times in enumerate(trains):
        if (sizes := mean_spike_uv(track, times)) is None:
            continue
        channel = int(sizes.argmax())
        sbp, rate = smoothed(np.column_stack([np.nan_to_num(table.features[:, channel]), rates[:, unit]]), SMOOTHING).T
        described = {"channel": channel, "unit": unit, "amplitude_uv": float(sizes[channel])}
        found.append(described | {"rate_hz": float(rates[:, unit].mean()), "r": float(sbp @ rate)})
    found.sort(key=lambda each: (each["channel"], -each["amplitude_uv"]))

    title = f"{path.name}: r of each sorted unit's rate with the SBP of its electrode"
    figure = plotting.figure(7, 4, title)
    axes = figure.subplots()
    for channel in sorted({each["channel"] for each in found}):
        points = [(each["amplitude_uv"], each["r"]) for each in found if each["channel"] == channel]
        axes.plot(*zip(*points, strict=True), "o-", color=plotting.colour(channel), linewidth=0.8)
    plotting.label(axes, "the unit's mean spike, peak to peak (µV)", "r", "A line joins the units of one electrode")
    columns = ["channel", "unit", "µV", "Hz", "r"]
    return Result({"units": found}, title, columns, [[*each.values()] for each in found], figure)


def mean_spike_uv(track: Track, times: np.ndarray) -> np.ndarray | None:
    """The peak-to-peak size of a unit's mean spike on each channel. None if it never fired in the recording."""
    half = round(SHAPE_S * track.format.rate_hz)
    samples = np.rint(times * track.format.rate_hz).astype(int).tolist()
    around = [track.samples_between(each - half, each + half) for each in samples]
    whole = [each for each in around if each.samples == 2 * half]
    if not whole:
        return None
    chosen = whole[:: max(1, len(whole) // AVERAGED_SPIKES)]
    shapes = [np.concatenate([block.samples for block in each.blocks(1)]) for each in chosen]
    mean = np.nan_to_num(np.mean(shapes, axis=0, dtype=float)) * track.format.scale
    return np.ptp(signal.detrend(mean, axis=0), axis=0)

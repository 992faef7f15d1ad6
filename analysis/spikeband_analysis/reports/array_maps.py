"""The correlation maps of a biofeedback report (Milekovic et al. 2019, figures 8 to 11)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import spatial

from spikeband.errors import SpikebandError
from spikeband.settings.features import LFP_RATE_HZ
from spikeband_analysis.evaluation.biofeedback import electrodes
from spikeband_analysis.evaluation.biofeedback.maps import ArrayMap, Maps, by_distance
from spikeband_analysis.reports import page
from spikeband_clients.display import plotting

ASSUMED = (
    f"The maps and distances assume that the channels lie in order on a square grid, {electrodes.PITCH_MM:g} mm apart. "
    "Most arrays are wired otherwise: give the true places with --electrodes."
)


def parts(found: Maps, control: int, places_mm: np.ndarray | None, summary: dict[str, Any]) -> Iterator[str]:
    """`control` is the control electrode's channel. It also adds the figures to `summary`."""
    channels = len(found.by_electrode)
    if places_mm is None:
        places_mm = electrodes.square_grid(channels)
        yield page.paragraph(ASSUMED)
    if len(places_mm) != channels:
        raise SpikebandError(f"--electrodes places {len(places_mm)} channels, but the session has {channels}")
    distances_mm = np.linalg.norm(places_mm - places_mm[control], axis=1)
    summary["electrode_r"], summary["array_maps"] = found.by_electrode, []
    for each in found.array_maps:
        distance_mm, mean_r = by_distance(each.r, distances_mm)
        summary["array_maps"].append(each._asdict() | {"distance_mm": distance_mm, "r_by_distance": mean_r})
    figure = over_the_array(found.array_maps, places_mm, control, distances_mm)
    yield page.image(figure, "correlation with the control signal over the array, and against distance")
    yield page.image(_over_bands(found.by_band), "correlation with the control signal in other frequency bands")


def over_the_array(array_maps: list[ArrayMap], places_mm: np.ndarray, control: int, distances_mm: np.ndarray) -> Figure:
    figure = plotting.figure(12, 5.8, "r with the control electrode (ringed) in the control band")
    panels = figure.subplots(2, len(array_maps), squeeze=False).T
    pitch_mm = min((each for each in spatial.distance.pdist(places_mm) if each), default=electrodes.PITCH_MM)
    centre, half_mm = (
        (places_mm.min(axis=0) + places_mm.max(axis=0)) / 2,
        np.ptp(places_mm, axis=0).max() / 2 + pitch_mm,
    )
    for (array, curve), each in zip(panels, array_maps, strict=True):
        most = max(0.01, np.abs(each.r).max())
        size = (55 * pitch_mm / half_mm) ** 2  # in points squared, for a panel about 120 points wide
        squares = array.scatter(*places_mm.T, size, each.r, marker="s", cmap="RdBu_r", vmin=-most, vmax=most)
        array.scatter(*places_mm[control], size / 2, facecolors="none", edgecolors=plotting.colour(4), linewidths=2)
        array.set(xlim=centre[0] + [-half_mm, half_mm], ylim=centre[1] + [-half_mm, half_mm], aspect="equal")
        figure.colorbar(squares, location="bottom", shrink=0.7, ticks=[-most, 0, most], format="%.2g")
        smoothing = f"{each.smoothing_s:g} s smoothing" if each.smoothing_s else "not smoothed"
        band_hz = "{:.0f}–{:.0f} Hz".format(*each.band_hz)
        plotting.label(array, "", "mm", f"{each.band} band\n{band_hz}, {smoothing}")
        curve.plot(distances_mm, each.r, ".", color="0.7")
        curve.plot(*by_distance(each.r, distances_mm), color=plotting.colour(0))
        plotting.label(curve, "distance (mm)", "r")
    return figure


def _over_bands(by_band: np.ndarray) -> Figure:
    figure = plotting.figure(5.5, 4)
    axes = figure.subplots()
    most, extent = max(0.01, np.abs(np.nan_to_num(by_band)).max()), (0.0, LFP_RATE_HZ / 2, 0.0, LFP_RATE_HZ / 2)
    figure.colorbar(axes.imshow(by_band.T, "RdBu_r", vmin=-most, vmax=most, origin="lower", extent=extent))
    plotting.label(axes, "bottom of the band (Hz)", "top (Hz)", "mean r over the array, in other bands")
    return figure

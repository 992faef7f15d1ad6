"""Firing rates of sorted units, from an NWB units table or a Blackrock NEV file."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import agreement
from spikeband_clients.recordings.recording import warn_once
from spikeband_clients.recordings.signals import nev

_HASH_LABELS = {"hash", "unsorted", "mua", "multi", "multiunit"}
Unit = tuple[np.ndarray, bool]  # spike times in seconds from the recording's first sample; whether it is sorted


def rates(
    path: Path, bins: np.ndarray, bin_s: float, with_hash: bool, clock: Callable[[np.ndarray], np.ndarray] | None = None
) -> np.ndarray:
    """(bins, units) in spikes a second. The hash is the crossings on a channel that belong to no unit.

    `clock` is the recording's, if it has times of its own. Else the spikes count from the first sample beside them.
    """
    trains = spike_times(path, with_hash, clock)
    if not (found := counts(trains, bins, bin_s)).any():
        raise SpikebandError(f"no spike in {path} falls within the recording; do the two share a clock?")
    edges_s, warnings = bins[found.any(axis=1)][[0, -1]] * bin_s, list[str]()
    spikes = agreement.Span(f"the spiking in {path}", *edges_s)
    agreement.compare_spans(agreement.Span("the recording", bins[0] * bin_s, bins[-1] * bin_s), spikes, warnings)
    for each in warnings:
        warn_once(each)
    return found / bin_s


def spike_times(path: Path, with_hash: bool, clock: Callable[[np.ndarray], np.ndarray] | None) -> list[np.ndarray]:
    """Of each unit of `rates`, in seconds."""
    named = path
    if path.suffix.lower().startswith(".ns"):
        path = path.with_suffix(".nev")
    if path.suffix.lower() not in (".nwb", ".nev") or not path.exists():
        raise SpikebandError(f"sorted units come from an .nwb or .nev file, and {path} is none; name one with --units")
    try:
        units = _nwb_units(path, clock) if path.suffix.lower() == ".nwb" else nev.units(path, named)
    except SpikebandError:
        raise
    except Exception as error:
        raise SpikebandError(f"cannot read sorted units from {path}: {error}") from None
    if not (trains := [times for times, is_sorted in units if is_sorted or with_hash]):
        raise SpikebandError(f"{path} has no sorted units")
    return trains


def counts(trains: Sequence[np.ndarray], bins: np.ndarray, bin_s: float) -> np.ndarray:
    """A spike on a bin's edge belongs to the later bin, whichever way its time was rounded."""
    numbers = (np.sort(np.floor(times / bin_s + 1e-7)) for times in trains)
    return np.column_stack([np.searchsorted(each, bins, "right") - np.searchsorted(each, bins) for each in numbers])


def opened_hdf5(path: Path) -> h5py.File:
    """HDF5 opens a file twice only with the same options."""
    return h5py.File(path, "r", locking=False, rdcc_nbytes=16 << 20)


def in_nwb(file: h5py.File) -> list[Unit]:
    """In the file's own time, and without those that are labelled as noise."""
    trains = _ragged(file, "spike_times")
    return [(trains[row][np.isfinite(trains[row])], is_sorted) for row, is_sorted in _kept(file).items()]


def is_observed(file: h5py.File, times: np.ndarray) -> np.ndarray:
    """(times, units). A unit that was recorded only during trials is unknown between them, not silent."""
    if "units/obs_intervals_index" not in file:
        return np.ones((len(times), 1), bool)
    spans, columns = _ragged(file, "obs_intervals"), []
    for starts, stops in (np.sort(spans[row].reshape(-1, 2), axis=0).T for row in _kept(file)):
        columns.append(
            np.searchsorted(starts, times, "right") > np.searchsorted(stops, times) if len(starts) else times == times
        )
    return np.column_stack(columns)


def _ragged(file: h5py.File, name: str) -> list[np.ndarray]:
    if f"units/{name}_index" not in file:
        return []
    values, ends = file[f"units/{name}"][()].astype(float), file[f"units/{name}_index"][()].ravel().astype(int)
    if (np.diff(ends) < 0).any() or ends.max(initial=0) != len(values):
        raise SpikebandError(f"{file.filename}: units/{name}_index does not fit the {len(values):,} rows of {name}")
    return np.split(values, ends)[:-1]


def _kept(file: h5py.File) -> dict[int, bool]:
    """The rows that are no noise, with whether each is sorted."""
    table = file.get("units", {})
    columns = [
        table[name][()] for name in table if name.lower() in ("quality", "label", "unit_type", "group", "kslabel")
    ]
    rows = range(len(table["spike_times_index"]) if "spike_times_index" in table else 0)
    labels = [{each[row].decode().lower() for each in columns if isinstance(each[row], bytes)} for row in rows]
    return {row: not each & _HASH_LABELS for row, each in enumerate(labels) if "noise" not in each}


def _nwb_units(path: Path, clock: Callable[[np.ndarray], np.ndarray] | None) -> list[Unit]:
    starts = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Group) and "electrodes" in node and "data" in node:
            starts.append(
                float(np.ravel(node["timestamps"][0] if "timestamps" in node else node["starting_time"][()])[0])
            )

    with opened_hdf5(path) as file:
        file.visititems(visit)
        return [(clock(times) if clock else times - min(starts, default=0.0), each) for times, each in in_nwb(file)]

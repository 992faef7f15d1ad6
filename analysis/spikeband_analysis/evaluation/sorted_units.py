"""Firing rates of sorted units, from an NWB units table or a Blackrock NEV file."""

import warnings
from pathlib import Path

import numpy as np

from spikeband.errors import SpikebandError

NEV_UNSORTED, NEV_NOISE = 0, 255
_HASH_LABELS = {"hash", "unsorted", "mua", "multi", "multiunit"}
Unit = tuple[np.ndarray, bool]  # spike times in seconds from the recording's first sample; whether it is sorted


def rates(path: Path, bins: np.ndarray, bin_s: float, with_hash: bool) -> np.ndarray:
    """(bins, units) in spikes a second. The hash is the crossings on a channel that belong to no unit."""
    if path.suffix.lower().startswith(".ns"):
        path = path.with_suffix(".nev")
    if path.suffix.lower() not in (".nwb", ".nev") or not path.exists():
        raise SpikebandError(f"sorted units come from an .nwb or .nev file, and {path} is none; name one with --units")
    try:
        with warnings.catch_warnings(action="ignore"):
            units = _nwb_units(path) if path.suffix.lower() == ".nwb" else _nev_units(path)
    except SpikebandError:
        raise
    except Exception as error:
        raise SpikebandError(f"cannot read sorted units from {path}: {error}") from None
    # A spike on a bin's edge belongs to the later bin, whichever way its time was rounded.
    trains = [np.sort(np.floor(times / bin_s + 1e-7)) for times, is_sorted in units if is_sorted or with_hash]
    if not trains:
        raise SpikebandError(f"{path} has no sorted units")
    return (
        np.column_stack([np.searchsorted(each, bins, "right") - np.searchsorted(each, bins) for each in trains]) / bin_s
    )


def _nwb_units(path: Path) -> list[Unit]:
    import pynwb

    with pynwb.NWBHDF5IO(path) as io:
        nwb = io.read()
        if nwb.units is None:
            return []
        series = [each for each in nwb.objects.values() if isinstance(each, pynwb.ecephys.ElectricalSeries)]
        starts = [each.starting_time if each.timestamps is None else each.timestamps[0] for each in series]
        columns = [
            name for name in nwb.units.colnames if name.lower() in ("quality", "label", "unit_type", "group", "kslabel")
        ]
        units = []
        for row in range(len(nwb.units)):
            labels = {str(nwb.units[name][row]).lower() for name in columns}
            if "noise" not in labels:
                units.append(
                    (np.asarray(nwb.units["spike_times"][row]) - min(starts, default=0.0), not labels & _HASH_LABELS)
                )
        return units


def _nev_units(path: Path) -> list[Unit]:
    from neo.rawio import BlackrockRawIO

    reader = BlackrockRawIO(str(path.with_suffix("")), gap_tolerance_ms=1.0)
    reader.parse_header()
    origin_s = reader.get_signal_t_start(0, 0, 0) if len(reader.header["signal_streams"]) else 0.0
    units = []
    for index, name in enumerate(reader.header["spike_channels"]["name"]):
        if (number := int(name.rpartition("#")[2])) != NEV_NOISE:
            stamps = np.concatenate(
                [reader.get_spike_timestamps(0, segment, index) for segment in range(reader.segment_count(0))]
            )
            units.append((reader.rescale_spike_timestamp(stamps, "float64") - origin_s, number != NEV_UNSORTED))
    return units

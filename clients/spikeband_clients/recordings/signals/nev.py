"""The spikes in a Blackrock NEV file, on the clock of the NSx file beside it.

neo takes any step back in the stamps for a reset of the clock, though spikes need not be stored in the order of time.
"""

import struct
from itertools import pairwise
from pathlib import Path

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import timing
from spikeband_clients.recordings.folders import NSX, found
from spikeband_clients.recordings.recording import PIECE_BYTES, rows_in
from spikeband_clients.recordings.signals.blackrock import Nsx
from spikeband_clients.recordings.steps import Run

UNSORTED, NOISE = 0, 255
LAST_ELECTRODE = 2048  # packets with a higher id, or with 0, are other events
CONTINUED = 0xFFFFFFFF  # in place of a stamp, in a packet that goes on from the one before
RESET_S = 0.1  # spikes are stored out of turn by far less
_HEADER = struct.Struct("<8sB3x3I")


def units(path: Path, named: Path) -> list[tuple[np.ndarray, bool]]:
    """Each unit's times in seconds from the first sample, and whether it is sorted. `named` may be the NSx file."""
    spikes, clock_hz = _spikes(path)
    times = spikes["stamp"] / clock_hz
    beside = [each for each in found(path.parent, NSX) if each.stem == path.stem]
    if beside:
        times = _on_clock_of(Nsx(named if named in beside else beside[-1]), times, path)
    ids = 256 * spikes["electrode"].astype(int) + spikes["unit"]
    return [(times[ids == each], each % 256 != UNSORTED) for each in np.unique(ids).tolist() if each % 256 != NOISE]


def _spikes(path: Path) -> tuple[np.ndarray, int]:
    """Without their waveforms, and the rate of their clock."""
    with path.open("rb") as file:
        mark, version, offset, packet_bytes, clock_hz = _HEADER.unpack(file.read(_HEADER.size))
    if mark not in (b"NEURALEV", b"BREVENTS") or not clock_hz:
        raise SpikebandError(f"{path} is not a Blackrock NEV file")
    spike = np.dtype([("stamp", "<u8" if version >= 3 else "<u4"), ("electrode", "<u2"), ("unit", "u1")])
    count, read = rows_in(path, [("spike", spike), ("waveform", "u1", packet_bytes - spike.itemsize)], [], offset)
    step = PIECE_BYTES // packet_bytes
    pieces = [read(row, min(row + step, count))["spike"].copy() for row in range(0, count, step)]
    packets = np.concatenate([np.empty(0, spike), *pieces])
    is_spike = (packets["electrode"] > 0) & (packets["electrode"] <= LAST_ELECTRODE) & (packets["stamp"] != CONTINUED)
    return packets[is_spike], clock_hz


def _on_clock_of(nsx: Nsx, times: np.ndarray, path: Path) -> np.ndarray:
    """Where the clock was reset, both files start again, and their parts are paired."""
    times = times - nsx.first_stamp / nsx.clock_hz
    if not len(nsx.times):
        return times
    eras = _eras(nsx)
    parts = np.split(times, np.flatnonzero(np.diff(times) < -RESET_S) + 1) if len(eras) > 1 else [times]
    if len(parts) < len(eras):  # processors that are being synchronised run for a moment, and then start again
        eras = [era for era in eras if sum(run.length for run in era) > nsx.rate_hz] or eras
    if len(parts) != len(eras):
        raise SpikebandError(f"the clock starts {len(eras)} times in {nsx.path}, but {len(parts)} times in {path}")
    clocks = [timing.clock_of(nsx.times, era, nsx.rate_hz) for era in eras]
    return np.concatenate([clock(part) for clock, part in zip(clocks, parts, strict=True)])


def _eras(nsx: Nsx) -> list[list[Run]]:
    """The runs between resets of the clock."""
    eras = [nsx.runs[:1]]
    for before, run in pairwise(nsx.runs):
        last_s, first_s = nsx.times[before.row + before.length - 1 : run.row + 1][[0, -1]]
        if first_s < last_s:
            eras.append([])
        eras[-1].append(run)
    return eras

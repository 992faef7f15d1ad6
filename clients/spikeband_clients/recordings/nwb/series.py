"""One time series of an NWB file, however its writer laid it out."""

import re
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from spikeband.errors import SpikebandError
from spikeband.store import archive
from spikeband_clients.recordings import agreement, timing
from spikeband_clients.recordings.choices import microvolts_per
from spikeband_clients.recordings.tables.names import ROLES, plain

SLOWEST_RAW_HZ = 1000
_LABELS = ("channel_name", "label", "channel_label", "name")


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _number(value: Any) -> float:
    """Through text, so that a float32 1e-6 is still 1e-6."""
    return float(str(np.ravel(value)[0]))


class Series:
    def __init__(self, group: h5py.Group) -> None:
        self.group, self.data, self.path = group, group["data"], group.name[1:]
        self.name = plain(group.name.rpartition("/")[2])
        stored, shape = group.get("timestamps"), (*self.data.shape, 1)[:2]
        stamped, electrodes = (None if each is None else each.size for each in (stored, group.get("electrodes")))
        self.is_turned = shape[0] != shape[1] and (
            electrodes == shape[0] != 1 or (stamped == shape[1] != 1 and electrodes != shape[1])
        )
        rows, self.width = shape[::-1] if self.is_turned else shape
        self.length = min(rows, stamped or rows)
        self._counts = rows, stamped or rows, electrodes or self.width
        self.stamps = (
            None
            if stored is None
            else timing.Lazy(
                self.length,
                lambda start, stop: (
                    stored[0, start:stop] if stored.ndim == 2 and len(stored) == 1 else stored[start:stop]
                ).ravel(),
            )
        )
        self.unit = text(self.data.attrs.get("unit", ""))
        self.conversion, self.offset = (
            _number(self.data.attrs.get(*each)) for each in (("conversion", 1), ("offset", 0))
        )
        self.start_s = float(np.ravel(group["starting_time"][()] if self.stamps is None else self.stamps[:1])[0])
        self.type = text(group.attrs.get("neurodata_type"))
        self.is_electrical = self.type == "ElectricalSeries" or electrodes is not None
        self.is_counts = self.name == "thresholdcrossings"  # which LINK labels as volts

    def checked(self, warnings: list[str]) -> "Series":
        """For a series that is to be used."""
        rows, stamped, electrodes = self._counts
        if not agreement.are_its_stamps(rows, stamped):
            raise SpikebandError(
                f"{self.path} has {rows:,} samples but {stamped:,} time stamps, which are another signal's"
            )
        agreement.compare_lengths(self.path, rows, stamped, warnings)
        if electrodes != self.width:
            warnings.append(f"{self.path} has {self.width} columns but {electrodes} electrodes; all columns are read")
        stated_hz = agreement.meant_rate(self.path, self._stated_rate, warnings)
        agreement.compare_rates(self.path, {"its time stamps": self.rate_hz, "its rate": stated_hz}, warnings)
        if self.is_turned:
            warnings.append(f"{self.path} is stored transposed, and is read as {self.width} channels")
        return self

    @property
    def _stated_rate(self) -> float:
        start = self.group.get("starting_time")
        return np.nan if start is None else _number(start.attrs.get("rate", np.nan)) or np.nan

    @property
    def span(self) -> agreement.Span:
        return agreement.Span(self.path, self.start_s, float(self.times(self.length - 1)[0]), self.rate_hz)

    @cached_property
    def rate_hz(self) -> float:
        """NaN if the time stamps have no regular step."""
        if self.stamps is None:
            return agreement.meant_rate(self.path, self._stated_rate, [])
        try:
            return timing.rate_of(self.stamps)
        except SpikebandError:
            return np.nan

    @property
    def is_features(self) -> bool:
        return bool(re.fullmatch(ROLES["features"], self.name)) and not self.rate_hz > SLOWEST_RAW_HZ

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.data[:, start:stop].T if self.is_turned else self.data[start:stop].reshape(-1, self.width)

    def times(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = self.length if stop is None else stop
        return self.start_s + np.arange(start, stop) / self.rate_hz if self.stamps is None else self.stamps[start:stop]

    def channel_names(self) -> list[str]:
        """From the electrodes' table, by the rows that this series points to."""
        rows = self.group["electrodes"][()].ravel() if "electrodes" in self.group else np.empty(0)
        table = self.group.file.get("general/extracellular_ephys/electrodes", {})
        for labels in (table[key] for key in _LABELS if isinstance(table, h5py.Group | dict) and key in table):
            if len(rows) == self.width and rows.max() < len(labels):
                return [text(each) for each in labels[()].ravel()[rows.astype(int)]]
        return [str(each) for each in range(self.width)]

    def microvolts(self, warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's gain and offset, or NaN."""
        unit, each, shared = microvolts_per(self.unit) or np.nan, self.group.get("channel_conversion"), self.conversion
        if each is not None and each.size != self.width:
            raise SpikebandError(f"{self.path} has {self.width} channels, but not as many conversions")
        gain = np.ones(self.width) if each is None else np.array([_number(value) for value in each[()].ravel()])
        if 0 < shared < 1e-3 and np.isclose(gain, shared, rtol=1e-4, atol=0).any():
            warnings.append(
                f"{self.path} has its volts a count in both conversion and channel_conversion; they apply once"
            )
            shared = 1.0
        return np.array([float(f"{each * shared * unit:.15g}") for each in gain]), np.full(
            self.width, self.offset * unit
        )

    def whole(self) -> np.ndarray:
        if self.data.nbytes > archive.TABLE_BYTES:
            raise SpikebandError(f"{self.path} is over the limit of {archive.TABLE_BYTES:,} bytes for a table")
        return self.read(0, self.length)

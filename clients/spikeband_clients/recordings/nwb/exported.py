"""An NWB file that `spikeband export` wrote, read back as its session."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from spikeband.engine.update import HAND
from spikeband.features.binner import UNSOUND
from spikeband.protocol.quality import UNSOUND_ARRAY, Quality
from spikeband.settings import FeatureSettings
from spikeband.store.tables import Table
from spikeband_clients.recordings.nwb.hand import Hand, Measured
from spikeband_clients.recordings.nwb.series import Series, text

FEATURES, FAULTS, BINS = (f"processing/ecephys/{name}" for name in ("features", "faults", "bin"))
MEASURED, TARGET = "processing/behavior/hand", "processing/behavior/target"


class Exported:
    def __init__(self, file: h5py.File, series: Mapping[str, Series], about: dict[str, Any]) -> None:
        self._file, self._series, self._about = file, series, about
        self.bin_s: float = about["settings"]["bin_s"]
        self._ends = series[FEATURES].times()

    @classmethod
    def of(cls, file: h5py.File, series: Mapping[str, Series]) -> "Exported | None":
        try:
            about = json.loads(text(file["general/data_collection"][()]))
            return cls(file, series, about) if "spikeband" in about["versions"] else None
        except (KeyError, TypeError, ValueError):
            return None

    def hand(self) -> Hand | None:
        """Each value holds for the bin that ends at its time."""
        position = self._position()
        return None if position is None else Hand([Measured(MEASURED, self._ends - self.bin_s, position, "range")])

    def table(self) -> Table:
        features, flags = self._series[FEATURES].whole(), self._by_bin("flagged_bins")
        faults, target, numbers = (
            self._series[name].whole() if name in self._series else None for name in (FAULTS, TARGET, BINS)
        )
        if (is_unsound := np.array([Quality(each).has_any(UNSOUND_ARRAY) for each in flags])).any():
            faults = (np.zeros(features.shape, np.uint8) if faults is None else faults) | is_unsound[
                :, None
            ] * np.uint8(UNSOUND)
        position = self._position()
        if target is not None:
            target = np.where(np.array([Quality(each).is_still for each in flags])[:, None], np.nan, target)
        settings = self._about.get("features")
        return Table(
            features,
            self.bin_s,
            position,
            np.rint(self._ends / self.bin_s) - 1 if numbers is None else numbers.ravel(),
            faults,
            target if position is None or target is None or target.shape == position.shape else None,
            self._about.get("target_radius", Table.target_radius),
            settings=settings and FeatureSettings(**settings),
            streams=tuple(self._about.get("streams", ())),
            is_bounded=True,
            pressed=self._by_bin("press_requests") != "" if "intervals/press_requests" in self._file else None,
        )

    def _position(self) -> np.ndarray | None:
        """While a decoder drives, the hand need not follow the task; it counts only if it never drove."""
        if MEASURED not in self._series:
            return None
        position, is_driving = self._series[MEASURED].whole(), self._by_bin("sources") == HAND
        return np.where(is_driving[:, None], position, np.nan) if is_driving.any() else position

    def _by_bin(self, name: str) -> np.ndarray:
        values = np.full(len(self._ends), "", object)
        if spans := self._file.get(f"intervals/{name}"):
            edges = (
                np.searchsorted(self._ends - self.bin_s / 2, spans[key][()]) for key in ("start_time", "stop_time")
            )
            for start, stop, value in zip(*edges, spans["value"][()], strict=True):
                values[start:stop] = text(value)
        return values

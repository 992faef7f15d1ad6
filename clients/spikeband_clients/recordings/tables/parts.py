"""From what a file gave for each role to a table: what all formats of tables share."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.decoders.training.finger_range import look_like_fingers
from spikeband.errors import SpikebandError
from spikeband.store.tables import Table
from spikeband_clients.recordings import agreement, steps, timing
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.recording import Recording
from spikeband_clients.recordings.tables import names, order
from spikeband_clients.recordings.tables.binned import recording_of
from spikeband_clients.recordings.tables.names import plain, seconds_per_unit


def is_bounded(positions: Sequence[np.ndarray], are_fingers: bool | None) -> bool:
    """`are_fingers` is what the file says. Fingers in per cent or in degrees are in their own units too."""
    return are_fingers is not False and all(look_like_fingers([each], bool(are_fingers)) for each in positions)


def is_clock(column: np.ndarray) -> bool:
    """A time or a row number rises at every row, which no electrode does for long."""
    return len(column) >= 20 and bool((np.diff(column.astype(float)) > 0).all())


@dataclass
class Parts:
    """What a file gave for each role, in seconds where that is a time."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    are_fingers: bool | None = None  # as the file says, beyond the positions' names

    def add(self, role: str, origin: str, array: np.ndarray) -> None:
        self.origins[role] = origin
        self.arrays[role] = (
            array * scale if role in ("time", "bin_s") and (scale := seconds_per_unit(origin)) != 1 else array
        )

    def recording(self, path: Path, description: str, choices: Choices) -> Recording:
        if choices.other_positions:
            self.add("position", *choices.other_positions())
        self._compare_lengths()
        bin_s, numbers = self._clock(choices.bin_s)
        if self.problems or bin_s is None:
            raise SpikebandError(f"{path}: {'; and '.join(self.problems)}")
        arrays = self.arrays
        if "position" not in arrays or not np.isfinite(arrays["position"]).any():
            self.warnings.append(f"found no positions in {path}; to train on it, give --position or --position-file")
        if "target" in arrays and np.shape(arrays["target"]) != np.shape(arrays.get("position", arrays["target"])):
            self.warnings.append(f"the targets in {path} are left out: they do not match the positions in shape")
            del arrays["target"], self.origins["target"]
        try:
            labels: dict[str, Any] = {"target": arrays.get("target"), "pressed": arrays.get("pressed")}
            table = Table(arrays["features"], bin_s, arrays.get("position"), numbers, **labels)
        except SpikebandError as error:
            raise SpikebandError(f"{path}: {error}") from None
        if table.position is not None:
            said = names.are_fingers(
                [each for each in self.origins["position"].rpartition(": ")[2].split(", ") if each != "…"]
            )
            table = dataclasses.replace(
                table, is_bounded=is_bounded([table.position], said if self.are_fingers is None else self.are_fingers)
            )
        recording = recording_of(table, description, choices)
        clock = "--bin-s" if choices.bin_s else self.origins.get("bin_s") or "the time stamps"
        recording.warnings, recording.details = self.warnings, {"read_from": self.origins, "left_out": self.left_out}
        recording.details["clock"] = f"bins of {bin_s:g} s, by {clock}"
        recording.details["left_out_because"] = (
            "not named like features, positions, targets or time" if self.left_out else None
        )
        return recording

    def _compare_lengths(self) -> None:
        """Rows cannot be paired by guessing which end of the longer part is spare."""
        for role in ("position", "bin"):
            if {role, "features"} <= self.arrays.keys() and len(self.arrays[role]) != len(self.arrays["features"]):
                own, other = (
                    f"{self.origins[each]} has {len(self.arrays[each]):,} rows" for each in ("features", role)
                )
                self.problems.append(f"{own}, but {other}; the {role}s must have one row for each bin of the features")

    def _clock(self, given_s: float | None) -> tuple[float | None, np.ndarray | None]:
        """The bin length, and the bin numbers if there are gaps."""
        stated_s, numbers = None, self.arrays.get("bin")
        if self._has_own_time():
            stated_s, numbers = self._by_time()
            self._compare_bins(numbers)
        elif numbers is not None:
            if not np.isfinite(numbers).all() or (numbers % 1).any() or (numbers < 0).any():
                raise SpikebandError("bin must hold whole numbers from 0 up")
            numbers = numbers.ravel() - numbers.min()
        if stated_s is not None and stated_s >= 1:  # which may as well be milliseconds or a row count
            stated_s = None
        if "bin_s" in self.arrays:
            stated_s = self._stated_length(stated_s, [] if given_s else self.warnings)
        if given_s and stated_s and abs(given_s / stated_s - 1) > 0.01:
            self.warnings.append(f"--bin-s {given_s:g} overrides the {stated_s:g} s that the file states")
        if not (given_s or stated_s):
            self.problems.append("the bin length is not stated in seconds; give it with --bin-s")
        is_plain = numbers is None or np.array_equal(numbers, np.arange(len(numbers)))
        return given_s or stated_s, None if is_plain else numbers

    def _stated_length(self, timed_s: float | None, warnings: list[str]) -> float | None:
        """The bin length that the file states, held against the one that its time shows."""
        name, lengths = self.origins["bin_s"], self.arrays["bin_s"]
        if len(lengths := np.unique(lengths[np.isfinite(lengths)])) != 1:
            raise SpikebandError(f"{name} must be one number")
        stated_s = float(f"{lengths[0]:.7g}")
        if stated_s < 1:
            if timed_s and stated_s > 0:
                agreement.compare_rates("the table", {name: 1 / stated_s, self.origins["time"]: 1 / timed_s}, warnings)
            return stated_s
        if timed_s:
            warnings.append(f"{name} is {stated_s:g}, which is not in seconds; the time gives bins of {timed_s:g} s")
            return timed_s
        return stated_s if plain(name) == "bins" else None

    def _has_own_time(self) -> bool:
        """A file of variables may hold the time of another signal under the plainest name."""
        if "time" not in self.arrays or self.arrays["time"].size < 2:
            return False
        if "features" not in self.arrays:
            return True
        rows, stamps = len(self.arrays["features"]), self.arrays["time"].size
        if agreement.are_its_stamps(rows, stamps):
            return True
        name = self.origins.pop("time")
        self.warnings.append(
            f"{name} is left out: its {stamps:,} times are another signal's, not those of {rows:,} bins"
        )
        self.left_out.append(name)
        return False

    def _by_time(self) -> tuple[float, np.ndarray]:
        """The bin length and the bin numbers. The rows are put in order, and those that are repeated go."""
        name, time = self.origins["time"], self.arrays["time"].ravel()
        features, say = self.arrays.get("features", time), steps.saying("the table", self.warnings)
        length = len(features)
        if len(time) == length:
            self._keep(order.tidied(time, features, say), length)
            time = self.arrays["time"].ravel()
            length = len(time)
        elif len(time) != length + 1:  # which would be the bins' edges
            self.warnings.append(
                f"{name} has {len(time):,} times for {length:,} bins; they are taken to start together"
            )
        rows, numbers = timing.numbers_of(timing.runs(time[:length], timing.period_of(time)[0], length, say))
        self._keep(rows, length)
        return timing.bin_length(time), numbers

    def _compare_bins(self, numbers: np.ndarray) -> None:
        """Unless the file's own numbers start again, as within each trial."""
        own = np.diff(self.arrays.get("bin", numbers).ravel().astype(float))
        if len(own) == len(numbers) - 1 and (own > 0).all() and (own != np.diff(numbers)).any():
            time, bin = self.origins["time"], self.origins["bin"]
            self.warnings.append(f"{time} and {bin} do not show the same gaps; those of {time} are used")

    def _keep(self, rows: np.ndarray, length: int) -> None:
        """These rows, of all that has so many."""
        if not np.array_equal(rows, np.arange(length)):
            self.arrays = {role: each[rows] if len(each) == length else each for role, each in self.arrays.items()}

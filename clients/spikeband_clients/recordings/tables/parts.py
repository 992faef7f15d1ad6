"""From what a file gave for each role to a table: what all formats of tables share."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from spikeband.decoders.training.finger_range import look_like_fingers
from spikeband.errors import SpikebandError
from spikeband.store.tables import Table
from spikeband_clients.recordings import timing
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.recording import Recording
from spikeband_clients.recordings.tables import names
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
        bin_s, numbers = self._clock(choices.bin_s)
        if self.problems or bin_s is None:
            raise SpikebandError(f"{path}: {'; and '.join(self.problems)}")
        arrays = self.arrays
        if "position" not in arrays:
            self.warnings.append(f"found no positions in {path}; to train on it, give --position or --position-file")
        if "target" in arrays and np.shape(arrays["target"]) != np.shape(arrays.get("position", arrays["target"])):
            self.warnings.append(f"the targets in {path} are left out: they do not match the positions in shape")
            del arrays["target"], self.origins["target"]
        try:
            table = Table(arrays["features"], bin_s, arrays.get("position"), numbers, target=arrays.get("target"))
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

    def _clock(self, given_s: float | None) -> tuple[float | None, np.ndarray | None]:
        """The bin length, and the bin numbers if there are gaps."""
        stated_s, numbers = None, self.arrays.get("bin")
        if (time := self.arrays.get("time")) is not None and time.size > 1:
            period = timing.period_of(time := time.ravel())[0]
            stated_s, numbers = timing.bin_length(time), timing.numbers_of(time, period)
            if (np.diff(time.astype(float)) < 0).any():
                self.warnings.append("the time does not always rise; where it is set back, a gap is assumed")
        elif numbers is not None:
            if not np.isfinite(numbers).all() or (numbers % 1).any() or (numbers < 0).any():
                raise SpikebandError("bin must hold whole numbers from 0 up")
            numbers = numbers.ravel() - numbers.min()
        if "bin_s" in self.arrays:
            if len(lengths := np.unique(self.arrays["bin_s"][np.isfinite(self.arrays["bin_s"])])) != 1:
                raise SpikebandError(f"{self.origins['bin_s']} must be one number")
            stated_s = float(f"{lengths[0]:.7g}")
        # From 1 up it may as well be milliseconds or a row count.
        if stated_s is not None and stated_s >= 1 and plain(self.origins.get("bin_s", "")) != "bins":
            stated_s = None
        if given_s and stated_s and abs(given_s / stated_s - 1) > 0.01:
            self.warnings.append(f"--bin-s {given_s:g} overrides the {stated_s:g} s that the file states")
        if not (given_s or stated_s):
            self.problems.append("the bin length is not stated in seconds; give it with --bin-s")
        is_plain = numbers is None or np.array_equal(numbers, np.arange(len(numbers)))
        return given_s or stated_s, None if is_plain else numbers

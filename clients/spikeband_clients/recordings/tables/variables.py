"""A table from named arrays, as MATLAB and NumPy files hold them, and what all such tables share."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.store import archive
from spikeband.store.tables import KEYS, Table
from spikeband_clients.recordings import timing
from spikeband_clients.recordings.choices import Choices, abridged, one_of, select
from spikeband_clients.recordings.recording import Recording
from spikeband_clients.recordings.tables.binned import read_table, recording_of

# The names that are recognised unasked, as `plain` writes them.
ROLES = {
    "features": r"(features?|feats?|sbp|spik(e|ing)bandpower|neural(features)?)",
    "position": r"((finger|hand)?(positions?|pos))",
    "target": r"(targets?(positions?|pos)?)",
    "time": r"((time|times|timestamps?|t)(s|secs?|seconds|ms)?)",
    "bin_s": r"(bin(size|width|length)?(s|ms)|bin(size|width|length))",
    "bin": r"(bin)",
}


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def seconds_per_unit(name: str) -> float:
    return 0.001 if plain(name).endswith("ms") else 1.0


@dataclass
class Parts:
    """What a file gave for each role, in seconds where that is a time."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, role: str, origin: str, array: np.ndarray) -> None:
        self.origins[role] = origin
        self.arrays[role] = array * seconds_per_unit(origin) if role in ("time", "bin_s") else array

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
        recording = recording_of(table, description, choices)
        recording.warnings, recording.details = self.warnings, {"read_from": self.origins}
        return recording

    def _clock(self, given_s: float | None) -> tuple[float | None, np.ndarray | None]:
        """The bin length, and the bin numbers if there are gaps."""
        stated_s, numbers = None, self.arrays.get("bin")
        if (time := self.arrays.get("time")) is not None and time.size > 1:
            period = timing.period_of(time := time.ravel())[0]
            stated_s, numbers = timing.bin_length(time), timing.numbers_of(time, period)
            if (np.diff(time) <= 0).any():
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


class VariableFile:
    """A format's subclass loads the variables: anything with a `shape` that `np.asarray` takes."""

    description = ""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.variables = self.load()

    def load(self) -> Mapping[str, Any]:
        raise NotImplementedError

    def contents(self) -> list[dict[str, Any]]:
        return [{"name": name, "shape": list(value.shape)} for name, value in self.variables.items()]

    def positions(self, wanted: str | None) -> tuple[str, np.ndarray]:
        origin, array, columns = self._variable("position", wanted)
        # There are always more bins than fingers.
        return origin, _columns(array.T if array.shape[1] > len(array) else array, columns, "position")

    def recording(self, choices: Choices) -> Recording:
        parts = Parts()
        for role in ("target", "time", "bin_s", "bin"):
            if len(names := self._likely(role)) == 1:
                array = self._variable(role, names[0])[1]
                parts.add(role, names[0], array.T if array.shape[1] > len(array) else array)
        try:
            origin, array, columns = self._variable("features", choices.features)
        except SpikebandError as error:
            parts.problems.append(f"{error}, and the positions with --position, such as NAME:0-1")
            return parts.recording(self.path, self.description, choices)
        if not choices.position_file and (choices.position or self._likely("position")):
            parts.add("position", *self.positions(choices.position))
        bins = {len(each) for role, each in parts.arrays.items() if role != "bin_s"}
        if choices.other_positions:
            bins.add(len(choices.other_positions()[1]))
        if len(array) == 1 or (len(array) not in bins and array.shape[1] in bins):
            array = array.T
        elif not bins and array.shape[1] > len(array):
            parts.warnings.append(f"{origin} is read as {len(array):,} bins of {array.shape[1]:,} channels")
        parts.add("features", origin, _columns(array, columns, "features"))
        return parts.recording(self.path, self.description, choices)

    def _likely(self, role: str) -> list[str]:
        names = [name for name in self.variables if re.fullmatch(ROLES[role], plain(name.rpartition(".")[2]))]
        if role == "time":
            return [name for name in names if np.prod(shape := self.variables[name].shape) == max(shape, default=0)]
        arrays = [name for name, value in self.variables.items() if np.prod(value.shape) > 1]
        return arrays if role == "features" and not names and len(arrays) == 1 else names

    def _variable(self, role: str, wanted: str | None) -> tuple[str, np.ndarray, str]:
        """The variable's name with the columns wanted, its matrix, and those columns."""
        name, _, columns = (wanted or "").partition(":")
        try:
            name = one_of(list(self.variables), name or None, self._likely(role), "variable", f"--{role}")
        except SpikebandError:
            held = abridged(
                [f"{key} ({' × '.join(map(str, each.shape)) or 1})" for key, each in self.variables.items()]
            )
            raise SpikebandError(
                f"choose the {role} with --{role} NAME[:COLUMNS] from {held or 'no numbers'}"
            ) from None
        if len(shape := self.variables[name].shape) > 2 or 8 * np.prod(shape, dtype=float) > archive.TABLE_BYTES:
            raise SpikebandError(f"{name} must be a matrix of at most {archive.TABLE_BYTES:,} bytes, not {shape}")
        array = np.asarray(self.variables[name])
        if not array.size:
            raise SpikebandError(f"{name} in {self.path} is empty")
        return f"{name}:{columns}" if columns else name, array.reshape(-1, 1) if array.ndim < 2 else array, columns


def _columns(array: np.ndarray, columns: str, role: str) -> np.ndarray:
    return array[:, select(columns, array.shape[1], option=f"--{role}")] if columns else array


class NpzFile(VariableFile):
    description = "NumPy arrays"

    def load(self) -> Mapping[str, Any]:
        with archive.opened(self.path, "table", archive.TABLE_BYTES) as file:
            arrays = archive.read(file, archive.names(file))
        return {name: arrays[name] for name in sorted(arrays) if arrays[name].dtype.kind in "biuf"}


def read_npz(path: Path, choices: Choices) -> Recording:
    """A table of spikeband's own, unless the user names its parts or the file has other names for them."""
    with archive.opened(path, "table", archive.TABLE_BYTES) as file:
        names = archive.names(file)
    is_foreign = "version" not in names and any(
        name not in KEYS and re.fullmatch(pattern, plain(name)) and not (role in KEYS and role in names)
        for name in names
        for role, pattern in ROLES.items()
    )
    if is_foreign or choices.features or choices.position or choices.position_file or choices.bin_s:
        return NpzFile(path).recording(choices)
    return read_table(path, choices)

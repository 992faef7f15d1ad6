"""A table from named arrays, as MATLAB and NumPy files hold them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.decoders.table import is_one_bit_a_row
from spikeband.errors import SpikebandError
from spikeband.store import archive
from spikeband.store.tables import KEYS
from spikeband_clients.recordings.agreement import are_its_stamps
from spikeband_clients.recordings.choices import Choices, abridged, one_of, select
from spikeband_clients.recordings.recording import Recording
from spikeband_clients.recordings.tables.binned import read_table
from spikeband_clients.recordings.tables.names import ROLES, may_be_features, plain
from spikeband_clients.recordings.tables.names import role as column_role
from spikeband_clients.recordings.tables.parts import Parts, is_clock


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
            names = self._times(choices.features) if role == "time" else self._likely(role)
            if len(names) == 1:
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
        if (
            not (columns or choices.channels)
            and array.shape[1] > 1
            and is_clock(array[:, 0])
            and not is_clock(array[:, 1])
        ):
            parts.warnings.append(
                f"leaving out the first column of {origin}, which rises like a time; "
                f"{origin}:0-{array.shape[1] - 1} takes all"
            )
            array, parts.left_out = array[:, 1:], [f"{origin}:0"]
        parts.add("features", origin, _columns(array, columns, "features"))
        if "pressed" in self.variables and is_one_bit_a_row(np.asarray(self.variables["pressed"]), len(array)):
            parts.add("pressed", "pressed", np.asarray(self.variables["pressed"]))
        parts.left_out += [
            name
            for name in self.variables
            if not any(name == each.partition(":")[0] for each in parts.origins.values())
        ]
        return parts.recording(self.path, self.description, choices)

    def _times(self, features: str | None) -> list[str]:
        """Of several, those that are as long as the features."""
        names, wanted = self._likely("time"), (features or "").partition(":")[0].casefold()
        owners = [name for name in self.variables if name.casefold() == wanted] or self._likely("features")
        sizes = [size for name in owners for size in self.variables[name].shape]
        own = [
            name for name in names if any(are_its_stamps(size, np.prod(self.variables[name].shape)) for size in sizes)
        ]
        return own or names

    def _likely(self, role: str) -> list[str]:
        names = [name for name in self.variables if re.fullmatch(ROLES[role], plain(name.rpartition(".")[2]))]
        if role == "time":
            return [name for name in names if np.prod(shape := self.variables[name].shape) == max(shape, default=0)]
        if role != "features" or names:
            return names
        # The only matrix will do, unless its name says that it is something else.
        arrays = [name for name, value in self.variables.items() if np.prod(value.shape) > 1]
        return (
            arrays
            if len(arrays) == 1 and may_be_features(own := arrays[0].rpartition(".")[2]) and not column_role(own)
            else []
        )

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

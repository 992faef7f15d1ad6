"""MATLAB files: up to v7 through SciPy, and v7.3, which is HDF5."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np
from scipy import io, sparse

from spikeband.errors import SpikebandError
from spikeband_clients.recordings.tables.variables import VariableFile


class MatFile(VariableFile):
    """A struct's fields are named as in MATLAB: `day.features`."""

    description = "MATLAB table"

    def load(self) -> Mapping[str, Any]:
        try:
            if h5py.is_hdf5(self.path):
                return _datasets(h5py.File(self.path, "r", locking=False))
            with warnings.catch_warnings(action="ignore"), self.path.open("rb") as file:
                return dict(_arrays(io.loadmat(file, simplify_cells=True)))
        except PermissionError:
            raise
        except Exception as error:
            raise SpikebandError(f"{self.path} is damaged or is not a MATLAB file: {error}") from None


def _arrays(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}.")
        elif not name.startswith("__") and not isinstance(value, list):
            array = value.toarray() if sparse.issparse(value) else np.asarray(value)
            if (
                array.dtype == object
                and array.ndim == 1
                and len({np.shape(each) for each in array}) == 1
                and np.ndim(array[0]) == 1
            ):
                array = np.column_stack(list(array))  # a cell for each channel
            if array.dtype.kind in "biuf":
                yield prefix + name, array


class _Stored:
    """A matrix that is read when it is needed. MATLAB stores it column by column."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape = dataset, dataset.shape[::-1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._dataset[()], dtype).T


def _datasets(file: h5py.File) -> dict[str, _Stored]:
    found = {}

    def visit(name: str, node: Any) -> None:
        is_numbers = isinstance(node, h5py.Dataset) and node.dtype.kind in "biuf" and not name.startswith("#")
        # Text, objects, empty matrices and the parts of a sparse one are stored as numbers too.
        marks = {*node.attrs, *node.parent.attrs} & {"MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode"}
        if is_numbers and not marks and node.attrs.get("MATLAB_class") not in (b"char", "char"):
            found[name.replace("/", ".")] = _Stored(node)

    file.visititems(visit)
    return found

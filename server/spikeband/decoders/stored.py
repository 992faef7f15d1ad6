"""The parts of a decoder under the keys of its file, so that renaming a field changes neither files nor ids."""

import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np


def keys(*same: str, **renamed: str) -> dict[str, str]:
    """Each key with its field: first those of the same name, and then `key="field"`."""
    return {key: key for key in same} | renamed


def digest(values: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    """Eight hexadecimal digits that depend on every key and value."""
    shapes = {key: (array.dtype.str, array.shape) for key, array in arrays.items()}
    hashed = hashlib.sha256(json.dumps([values, shapes], sort_keys=True).encode())
    for key in sorted(arrays):
        hashed.update(np.ascontiguousarray(arrays[key]).data)
    return hashed.hexdigest()[:8]


def in_row_order(part: Any) -> Any:
    """A copy of a `Stored`. The order in memory decides how a product is rounded, and `verify` demands equal bits."""
    arrays = {key: np.asarray(each, order="C") for key, each in part.stored().items() if isinstance(each, np.ndarray)}
    return part.from_stored(part.stored() | arrays)


class Stored:
    """A frozen dataclass of arrays and plain values."""

    KEYS: ClassVar[dict[str, str]]

    def stored(self) -> dict[str, Any]:
        return {key: getattr(self, field) for key, field in self.KEYS.items()}

    @classmethod
    def from_stored(cls, values: Mapping[str, Any]) -> Self:
        """A key that an older file lacks leaves its field at the default."""
        return cls(**{cls.KEYS[key]: value for key, value in values.items()})

    if not TYPE_CHECKING:

        def __getattr__(self, key: str) -> Any:
            """Released programs know each field by its key."""
            if self.KEYS.get(key, key) == key:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {key!r}")
            return getattr(self, self.KEYS[key])

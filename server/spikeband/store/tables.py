"""Table files: an .npz of the table's own arrays."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.decoders import table as plain
from spikeband.decoders.table import BY_ROW, is_one_bit_a_row
from spikeband.errors import SpikebandError
from spikeband.settings import FeatureSettings
from spikeband.store import archive

FORMAT_VERSION = 1  # a reader ignores the arrays that it does not know, so optional ones need no new version
KEYS = (*BY_ROW, "bin_s", "target_radius", "settings", "streams", "is_bounded", "version")


class Table(plain.Table):
    """Binned features, with the positions and targets that go with them. Every array has one row a bin.

    Args:
        features: (bins, features). SBP is in µV.
        bin_s: A bin's length in seconds.
        position: (bins, fingers), from 0 to 1 for fingers. NaN stands for one that is not known.
        bin: (bins,): their numbers, if there are gaps.
        faults: (bins, features), not 0 where a value was railed, missing or not finite.
        target: (bins, fingers), or NaN.
        target_radius: Half of a target's width, in ranges.
        decoded_velocity: (bins, fingers) in range per second, if a decoder drove the position.
        pressed: (bins,), true while the subject was asked to click.

    Raises:
        SpikebandError: If the arrays do not fit one another.

    Example:
        >>> table = Table(counts, 0.05, position)
    """

    def save(self, path: str | Path) -> None:
        """Write it as an .npz file, whole or not at all.

        Example:
            >>> table.save("table.npz")
        """
        arrays: dict[str, Any] = {name: getattr(self, name) for name in BY_ROW if getattr(self, name) is not None}
        if self.target is not None:
            arrays["target_radius"] = self.target_radius
        if self.settings:
            arrays["settings"] = self.settings.model_dump_json()
        if self.streams:
            arrays["streams"] = self.streams
        if self.is_bounded is not None:
            arrays["is_bounded"] = self.is_bounded
        with archive.replacing(Path(path)) as partial, partial.open("wb") as file:
            np.savez(file, version=FORMAT_VERSION, bin_s=self.bin_s, **arrays)

    @classmethod
    def load(cls, path: str | Path) -> "Table":
        """Read an .npz file that `save` or `spikeband features` wrote.

        Raises:
            SpikebandError: If it is missing, damaged, or something else. `spikeband_analysis.read` takes recordings.

        Example:
            >>> table = Table.load("table.npz")
        """
        path = Path(path)
        if path.is_dir() or (path.is_file() and path.suffix.lower() != ".npz" and not zipfile.is_zipfile(path)):
            raise SpikebandError(
                f"{path} is no table (.npz). For a recording or a session, use spikeband_analysis.read(path).features()"
            )
        with archive.opened(Path(path), "table", archive.TABLE_BYTES) as file:
            return cls.from_arrays(archive.read(file, KEYS), Path(path), archive.names(file))

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], path: Path, held: list[str]) -> "Table":
        if missing := [name for name in ("features", "bin_s") if name not in arrays]:
            raise SpikebandError(f"{path} is no table: it lacks {' and '.join(missing)}, and holds {', '.join(held)}")
        fields: dict[str, Any] = dict(arrays)
        try:
            for name in fields.keys() & {"bin_s", "target_radius", "version"}:
                if fields[name].size != 1 or fields[name].dtype.kind not in "iuf":
                    raise SpikebandError(f"{name} must be a single number")
                # Through text, so that a float32 0.05 is still 0.05.
                fields[name] = float(str(fields[name].ravel()[0]))
            if (version := fields.pop("version", 1)) > FORMAT_VERSION:
                raise SpikebandError(f"its format version {version:g} needs a newer spikeband")
            if "settings" in fields:
                fields["settings"] = FeatureSettings.model_validate_json(str(fields["settings"]))
            # A lab's own file may use these three names for something else.
            if "pressed" in fields and not is_one_bit_a_row(fields["pressed"], len(np.atleast_1d(fields["features"]))):
                del fields["pressed"]
            if (streams := fields.pop("streams", None)) is not None and streams.dtype.kind == "U":
                fields["streams"] = tuple(streams.ravel().tolist())
            if (is_bounded := fields.pop("is_bounded", None)) is not None and is_bounded.size == 1:
                fields["is_bounded"] = bool(is_bounded.item())
            return cls(**fields)
        except SpikebandError as error:
            raise SpikebandError(f"{path}: {error}") from None

"""Saves a circuit's files in a folder, which may hold an earlier circuit and the user's own work."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

from spikeband.errors import SpikebandError
from spikeband.store import archive

CHECKSUMS = "checksums.json"  # of the files as they were written


def save(files: Mapping[str, str], folder: Path) -> None:
    """An earlier circuit's files give way, unless they were edited. No other file is touched."""
    earlier = _written_before(folder)
    for name in sorted({*files, *earlier}):
        path = folder / name
        if path.exists() and _checksum(path.read_bytes()) != earlier.get(name):
            raise SpikebandError(f"{path} is not as this command wrote it; move it away, or name another --out")
    for name in earlier.keys() - files.keys():
        (folder / name).unlink()
    checksums = {name: _checksum(text.encode()) for name, text in files.items()}
    for name, text in {**files, CHECKSUMS: json.dumps(checksums, indent=1)}.items():
        with archive.replacing(folder / name) as partial:
            partial.write_bytes(text.encode())


def _written_before(folder: Path) -> dict[str, str]:
    """The checksums of those files that are still there."""
    if not (folder / CHECKSUMS).exists():
        return {}
    present = {path.relative_to(folder).as_posix() for pattern in ("*", "*/*") for path in folder.glob(pattern)}
    try:
        listed = json.loads((folder / CHECKSUMS).read_bytes())
    except ValueError:
        listed = None
    if not isinstance(listed, dict) or "expected.hex" not in listed:
        raise SpikebandError(f"{folder / CHECKSUMS} is not this command's; move it away, or name another --out")
    return {name: checksum for name, checksum in listed.items() if name in present}


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()

"""NumPy .npz files: read within a size limit and never unpickled, written whole or not at all."""

import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np

from spikeband.errors import MissingFileError, SpikebandError
from spikeband.protocol import limits

DECODER_BYTES = 512 * limits.MIB  # the most that a file may unpack to
TABLE_BYTES = 4096 * limits.MIB
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
    *(ValueError, EOFError, MemoryError, OverflowError, RuntimeError, SyntaxError),
)


@contextmanager
def opened(source: Path | IO[bytes], what: str, limit_bytes: int) -> Iterator[zipfile.ZipFile]:
    """The archive, with any damage met while reading it turned into a message."""
    name = source if isinstance(source, Path) else f"the {what}"
    if isinstance(source, Path) and not source.exists():
        raise MissingFileError(f"there is no file {source}")
    if isinstance(source, Path) and source.is_dir():
        raise SpikebandError(f"{source} is a folder, and not a {what} (.npz)")
    try:
        with zipfile.ZipFile(source) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            packed = sum(member.compress_size for member in archive.infolist())
            # No measured data shrinks 500-fold; a file built to exhaust memory does.
            limit = min(limit_bytes, max(128 * limits.MIB, 500 * packed))
            if unpacked > limit:
                raise SpikebandError(
                    f"{name} unpacks to {unpacked:,} bytes, over the limit of {limit:,} for this {what}"
                )
            yield archive
    except SpikebandError:
        raise
    except _DAMAGE as error:
        raise SpikebandError(f"{name} is damaged or is not a {what} (.npz): {error}") from None


def names(archive: zipfile.ZipFile) -> list[str]:
    return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def read(archive: zipfile.ZipFile, wanted: Iterable[str]) -> dict[str, np.ndarray]:
    """Those of the wanted arrays that the archive has."""
    arrays = {}
    for name in set(wanted).intersection(names(archive)):
        with archive.open(f"{name}.npy") as member:
            arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if the writing succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        raise SpikebandError(f"{path} is a folder; name a file")
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """So that its new entries outlast a power cut. Windows and some network disks have no such call."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)

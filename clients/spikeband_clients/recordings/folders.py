"""Finding files in a folder as people's computers leave it."""

from collections.abc import Iterator
from pathlib import Path

DEPTH = 4  # how far below a folder that was named a recording is looked for
NSX = "*.[nN][sSfF][1-9]"


def found(folder: Path, pattern: str, depth: int = 0) -> list[Path]:
    """Down to this depth, in order. Hidden files are left out, such as the ._NAME that macOS leaves beside each one."""
    return sorted(_found(folder, pattern, depth)) if folder.is_dir() else []


def _found(folder: Path, pattern: str, depth: int) -> Iterator[Path]:
    for level in range(depth + 1):
        for path in folder.glob("*/" * level + pattern):
            if path.is_file() and not any(
                part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts
            ):
                yield path

"""Settings from a TOML file and `--set key=value`, with errors that name the key."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from spikeband.errors import SpikebandError
from spikeband.settings import limits, text
from spikeband.settings.mistakes import explain, nearest
from spikeband.settings.sections import is_broken, whole_model
from spikeband.settings.server import ServerSettings

_PATH_KEYS = (
    *("decoder", "session", "keys.secret", "keys.server", "keys.clients"),
    *("subject.like", "console.layout", "task.protocols"),
)


def load_settings(file: Path | None = None, assignments: Iterable[str] = (), **flags: Any) -> ServerSettings:
    """Flags that are not None win over assignments, and assignments over the file."""
    values = _read(file) if file else {}
    values.update(_assignment(each) for each in assignments)
    values.update((key, value) for key, value in flags.items() if value is not None)
    known = list(dotted_keys(whole_model()))
    tree: dict[str, Any] = {}
    for key, value in values.items():
        if key not in known:
            if is_broken(key.partition(".")[0]):
                continue
            raise SpikebandError(f"unknown setting {key!r}; the nearest is {nearest(key, known)!r}")
        *sections, name = key.split(".")
        (tree.setdefault(sections[0], {}) if sections else tree)[name] = value
    try:
        return whole_model()(**tree)
    except ValidationError as error:
        raise SpikebandError(explain(error)) from None


def dotted_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from dotted_keys(type(field.default), f"{name}.")
        else:
            yield prefix + name


def text_of(file: Path) -> str:
    if file.stat().st_size > limits.SETTINGS_BYTES:
        raise SpikebandError(f"{file} is over the limit of {limits.SETTINGS_BYTES:,} bytes for settings")
    return text.decode(file.read_bytes())


def parsed(content: str, name: object) -> dict[str, Any]:
    """TOML as a tree. An error shows its line."""
    try:
        tree = tomllib.loads(content)
        dict(flatten(tree))  # too deep a tree fails here, and not later
    except (ValueError, RecursionError) as error:
        raise SpikebandError(f"{name} is not valid TOML: {error}{_hint(content, str(error))}") from None
    return tree


def _hint(content: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = content.split("\n")[int(place[1]) - 1] if place else content.rstrip().rpartition("\n")[2]
    hint = f": {line.strip()[:100]}" if line.isprintable() else f": {line[:100]!r}"
    if re.search("[“”‘’„]", line):
        return f'{hint}; type straight quotes, as in "this"'
    if "\\" in line:
        return f"{hint}; put a path with backslashes in single quotes"
    return hint


def _read(file: Path) -> dict[str, Any]:
    values = dict(flatten(parsed(text_of(file), file)))
    for key in values.keys() & _PATH_KEYS:
        values[key] = _beside(file, values[key])
    return values


def _beside(file: Path, value: Any) -> Any:
    """A relative path in a settings file starts at that file's folder."""
    if isinstance(value, list):
        return [_beside(file, each) for each in value]
    return file.parent / Path(value).expanduser() if isinstance(value, str) else value


def flatten(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _assignment(assignment: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in assignment.partition("="))
    if not equals:
        raise SpikebandError(f"--set takes key=value, not {assignment!r}")
    try:
        typed = tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        typed = value
    default: Any = whole_model()()
    for name in key.split("."):
        default = getattr(default, name, None)
    if isinstance(default, tuple) and not isinstance(typed, list):
        # Shells eat quotes and brackets, so a list may also be written a,b.
        return key, [each.strip() for each in value.strip("[]").split(",") if each.strip()]
    return key, value if key in _PATH_KEYS and not isinstance(typed, str | list) else typed

"""The settings that the operator can change while the server runs."""

import reprlib
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from spikeband.errors import SpikebandError
from spikeband.settings.base import Section
from spikeband.settings.mistakes import explain
from spikeband.settings.server import ServerSettings

AnySettings = TypeVar("AnySettings", bound=ServerSettings)


def changed(settings: AnySettings, changes: Mapping[str, Any]) -> AnySettings:
    """With all of these dotted keys set, or an error."""
    known = values(settings)
    if unknown := [key for key in changes if key not in known]:
        raise SpikebandError(
            f"{reprlib.repr(unknown[0])} cannot be set while the server runs; these can: {', '.join(known)}"
        )
    return replaced(settings, changes)


def replaced(settings: AnySettings, changes: Mapping[str, Any]) -> AnySettings:
    """The same for any keys of sections, live or not."""
    for key, value in changes.items():
        name, field = key.split(".")
        section = getattr(settings, name)
        try:
            section = section.model_validate(section.model_dump(exclude_unset=True) | {field: value})
        except ValidationError as error:
            raise SpikebandError(f"{name}.{explain(error)}") from None
        settings = settings.model_copy(update={name: section})
    return settings


def check(settings: ServerSettings, changes: dict[str, Any], fingers: int | None = None) -> None:
    """Refuse values that are valid each by itself, but not together. A stored session may have such ones."""
    check_together(changed(settings, changes), changes, fingers)


def check_together(settings: ServerSettings, changes: dict[str, Any], fingers: int | None = None) -> None:
    """The same for settings that already have the changes."""
    if any(key.startswith("output.") for key in changes) and (reason := settings.output.misfit(fingers)):
        raise SpikebandError(reason)
    for name in {key.partition(".")[0] for key in changes}:
        keys = [key.partition(".")[2] for key in changes if key.partition(".")[0] == name]
        if reason := getattr(settings, name).conflict(keys):
            raise SpikebandError(reason)


def values(settings: ServerSettings) -> dict[str, Any]:
    sections = ((name, each) for name, each in vars(settings).items() if isinstance(each, Section))
    return {f"{name}.{key}": getattr(section, key) for name, section in sections for key in section.LIVE}

"""One file serves every command, so a task, rig, subject or plug-in registers its section as an entry point."""

import sys
from functools import cache
from typing import Any

from pydantic import ValidationError, create_model

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.settings.base import Section
from spikeband.settings.server import ServerSettings

_DOC = """Every setting, with a section for each part. The manual's page on settings gives each key's meaning and unit.

Raises:
    pydantic.ValidationError: If a key is unknown, or a value out of range.

Example:
    >>> Settings(bin_s=0.032, training={"lag_bins": 2})
"""


@cache
def registered() -> dict[str, type[Section]]:
    """One that cannot be used is named, and left out."""
    sections = {}
    for name in registry.names("settings"):
        try:
            sections[registry.section_name(name)] = _checked(name)
        except SpikebandError as error:
            print(f"warning: {error}", file=sys.stderr)
    return sections


def is_broken(section: str) -> bool:
    return section not in registered() and section in map(registry.section_name, registry.names("settings"))


@cache
def whole_model() -> type[ServerSettings]:
    """The public `Settings`: the server's own, and every registered section."""
    sections: dict[str, Any] = {name: (section, section()) for name, section in registered().items()}
    return create_model("Settings", __base__=ServerSettings, __module__="spikeband.settings", __doc__=_DOC, **sections)


def stored(values: dict[str, Any]) -> ServerSettings:
    """A session's settings. A plug-in that has since gone or changed does not keep it from opening."""
    kept = {key: each for key, each in values.items() if key in whole_model().model_fields}
    for name in kept.keys() & registered().keys():
        try:
            registered()[name].model_validate(kept[name])
        except ValidationError:
            del kept[name]
    return whole_model()(**kept)


def _checked(name: str) -> type[Section]:
    section, key = registry.load("settings", name), registry.section_name(name)
    if key in ServerSettings.model_fields or hasattr(ServerSettings, key) or not key.isidentifier() or key[0] == "_":
        raise registry.failure("settings", name, "needs another name for its settings")
    if not (isinstance(section, type) and issubclass(section, Section)):
        raise registry.failure("settings", name, "has settings that are no subclass of Section")
    if any(field.is_required() for field in section.model_fields.values()):
        raise registry.failure("settings", name, "has a setting without a default")
    return section

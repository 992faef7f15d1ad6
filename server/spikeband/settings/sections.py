"""One file serves every command, so a task, rig or subject registers its section as an entry point."""

from functools import cache
from importlib import metadata
from typing import Any

from pydantic import create_model

from spikeband.settings.base import Section
from spikeband.settings.server import ServerSettings


@cache
def registered() -> dict[str, type[Section]]:
    return {point.name: point.load() for point in metadata.entry_points(group="spikeband.settings")}


@cache
def whole_model() -> type[ServerSettings]:
    """The public `Settings`: the server's own, and every registered section."""
    sections: dict[str, Any] = {name: (section, section()) for name, section in registered().items()}
    return create_model("Settings", __base__=ServerSettings, __module__="spikeband.settings", **sections)

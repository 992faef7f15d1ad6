"""The installed decoders, features, tasks, rigs, readers and settings sections. Ours are entry points too."""

from functools import cache
from importlib import metadata
from typing import Any

from spikeband.errors import SpikebandError

GROUPS = ("decoders", "features", "tasks", "rigs", "readers", "settings")
OURS = "spikeband"


@cache
def _installed() -> Any:
    return metadata.entry_points()


@cache
def points(group: str) -> dict[str, metadata.EntryPoint]:
    """By name, ours first. A name that is taken stays with the first."""
    found: dict[str, metadata.EntryPoint] = {}
    for point in sorted(_installed().select(group=f"spikeband.{group}"), key=lambda each: not _is_ours(each)):
        found.setdefault(point.name, point)
    return found


def names(group: str) -> list[str]:
    return list(points(group))


def is_ours(group: str, name: str) -> bool:
    return name in points(group) and _is_ours(points(group)[name])


def package(group: str, name: str) -> str:
    dist = points(group)[name].dist
    return dist.name if dist else points(group)[name].module


def section_name(name: str) -> str:
    """A plug-in's settings are the section of its own name."""
    return name.replace("-", "_")


def load(group: str, name: str, needed_package: str | None = None) -> Any:
    if name not in points(group):
        if needed_package:
            raise SpikebandError(f"this needs the plug-in {name!r}; install the package {needed_package}")
        raise SpikebandError(f"{name!r} is none of the installed {group}; choose from {', '.join(points(group))}")
    try:
        return points(group)[name].load()
    except (Exception, SystemExit) as error:
        raise failure(group, name, f"cannot be loaded: {type(error).__name__}: {error}") from None


def made(group: str, name: str, base: type) -> Any:
    """An instance of the class that is registered under this name."""
    found = load(group, name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise failure(group, name, f"is no subclass of {base.__name__}")
    try:
        return found()
    except Exception as error:
        raise failure(group, name, f"cannot be made: {type(error).__name__}: {error}") from None


def failure(group: str, name: str, what: str) -> SpikebandError:
    return SpikebandError(f"the plug-in {name!r} of the package {package(group, name)} {what}")


def others() -> dict[str, str]:
    """Each plug-in of another package, with that package or with why it cannot be used. It loads them all."""
    found = {}
    for group in GROUPS:
        for point in _installed().select(group=f"spikeband.{group}"):
            key, first = f"{group}: {point.name}", points(group)[point.name]
            if point.value != first.value:
                found[f"{key} ({point.value})"] = f"left out, because {package(group, point.name)} has that name"
            elif not _is_ours(point):
                try:
                    load(group, point.name)
                    found[key] = package(group, point.name)
                except SpikebandError as error:
                    found[key] = str(error)
    return found


def _is_ours(point: metadata.EntryPoint) -> bool:
    return point.module.partition(".")[0] in (OURS, f"{OURS}_clients", f"{OURS}_analysis")

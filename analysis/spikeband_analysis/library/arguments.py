"""The library's arguments, in any of the forms that a notebook has them in."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.settings import Settings, TrainingSettings
from spikeband.settings.files import flatten, load_settings
from spikeband.settings.server import ServerSettings
from spikeband_analysis.evaluation.parallel import Workers

AnySettings = Settings | TrainingSettings | Mapping[str, Any] | str | Path | None


def as_settings(given: AnySettings) -> Settings:
    """A dictionary may have sections, dotted keys, and the keys of [training] by themselves."""
    if isinstance(given, ServerSettings):
        return given
    if isinstance(given, str | Path):
        return load_settings(as_path(given, "settings"))
    if isinstance(given, TrainingSettings):
        given = {"training": given.model_dump(exclude_unset=True)}
    if not isinstance(given, Mapping | None):
        raise SpikebandError(f"settings should be a dictionary or a file's path, not {type(given).__name__}")
    values = {}
    for key, value in flatten(dict(given or {})):
        is_of_training = key in TrainingSettings.model_fields and key not in ServerSettings.model_fields
        values[f"training.{key}" if is_of_training else key] = value
    return load_settings(None, (), **values)


def as_path(given: Any, what: str) -> Path:
    if not isinstance(given, str | Path):
        raise SpikebandError(f"{what} should be a path, not {type(given).__name__}")
    path = Path(given).expanduser()
    if not path.exists():
        raise SpikebandError(f"there is no {path}")
    return path


def as_workers(jobs: int | None) -> Workers:
    if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
        raise SpikebandError(f"jobs should be a number of processes from 1 on, not {jobs!r}")
    return Workers(jobs or -1)


def check_method(method: Any) -> None:
    if method not in registry.names("decoders"):
        raise SpikebandError(f"unknown method {method!r}; choose from {', '.join(registry.names('decoders'))}")

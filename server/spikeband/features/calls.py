"""How the engine calls a plug-in's code."""

from collections.abc import Callable
from typing import Any

from spikeband.errors import PluginError

# Given a plug-in's name and a job, it returns the job's result, or None if the bin must go without.
Caller = Callable[[str, Callable[[], Any]], Any]


def in_line(name: str, job: Callable[[], Any]) -> Any:
    """Offline, a failure is an error."""
    try:
        return job()
    except (Exception, SystemExit) as error:
        raise PluginError(f"the plug-in {name!r} failed: {type(error).__name__}: {error}") from error

"""The tasks that `spikeband task` and `spikeband demo` can run: the entry points in `spikeband.tasks`."""

from contextlib import suppress
from typing import Any

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.tasks.link import Link
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.task import Task


def task_named(name: str, link: Link, settings: Settings, seed: int) -> Task:
    found = registry.load("tasks", name)
    task = (found if isinstance(found, type) and issubclass(found, Task) else MovementTask)(link, settings, seed)
    task.name = name
    return task


def described() -> list[dict[str, Any]]:
    """For the console, with the default first. A plug-in that cannot be loaded is left out."""
    found = []
    for name in dict.fromkeys([MovementTask.name, *registry.names("tasks")]):
        with suppress(SpikebandError):
            task = registry.load("tasks", name)
            is_biofeedback = getattr(task, "kind", None) == "cursor"
            about = str(getattr(task, "about", ""))
            found.append({"name": name, "about": about, "is_biofeedback": is_biofeedback})
    return found

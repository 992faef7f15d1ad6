"""The tasks that `spikeband task` and `spikeband demo` can run: the entry points in `spikeband.tasks`."""

from contextlib import suppress
from typing import Any

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.tasks.link import Link
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.protocol_files import outline, reading
from spikeband_clients.tasks.protocol_files.steps import Protocol
from spikeband_clients.tasks.settings import TaskSettings
from spikeband_clients.tasks.task import Task


def task_named(name: str | Protocol, link: Link, settings: Settings, seed: int) -> Task:
    """An installed task, or the one that runs a protocol file."""
    if isinstance(name, Protocol):
        runner = MovementTask(link, settings, seed)
        runner.file = name
        return runner
    found = registry.load("tasks", name)
    task = (found if isinstance(found, type) and issubclass(found, Task) else MovementTask)(link, settings, seed)
    task.name = name
    return task


def offered(protocol: Protocol, settings: Settings) -> dict[str, Any]:
    """What the console shows of a protocol file before it runs."""
    return {
        "name": protocol.name,
        "about": f"{protocol.heading.about or ''} {outline.likely_length(protocol, settings)}.".strip(),
        "is_biofeedback": False,
        "task": protocol.task,
        "steps": [outline.described(step) for step in protocol.steps],
    }


def described(settings: Settings) -> list[dict[str, Any]]:
    """For the console: the lab's files, and then the tasks. A plug-in that cannot be loaded is left out."""
    found = []
    for path in TaskSettings.of(settings).protocols:
        try:
            found.append(offered(reading.read(path, settings), settings))
        except SpikebandError as error:  # a file that is being edited must not keep the console from starting
            found.append({"name": path.name, "about": str(error), "is_biofeedback": False})
    for name in dict.fromkeys([MovementTask.name, *registry.names("tasks")]):
        with suppress(SpikebandError):
            task = registry.load("tasks", name)
            is_biofeedback = getattr(task, "kind", None) == "cursor"
            about = str(getattr(task, "about", ""))
            found.append({"name": name, "about": about, "is_biofeedback": is_biofeedback, "task": name})
    return found

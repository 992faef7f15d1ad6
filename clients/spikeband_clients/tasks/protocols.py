"""The tasks that `spikeband task` and `spikeband demo` can run: the entry points in `spikeband.tasks`."""

from spikeband import registry
from spikeband.settings import Settings
from spikeband_clients.tasks.link import Link
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.task import Task


def task_named(name: str, link: Link, settings: Settings, seed: int) -> Task:
    found = registry.load("tasks", name)
    task = (found if isinstance(found, type) and issubclass(found, Task) else MovementTask)(link, settings, seed)
    task.name = name
    return task

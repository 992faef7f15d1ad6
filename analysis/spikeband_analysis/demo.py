"""A whole experiment on one machine: the server and the subject as children, and the task in this process."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.processes import as_arguments, child, local_server
from spikeband_clients.tasks.link import LiveLink

SHORT_PROTOCOL = {"hand_trials": 100, "kalman_trials": 90, "refit_trials": 80}
_OWN = ("ingest", "updates", "control", "session", "keys")


def shortened(settings: Settings) -> Settings:
    """Fewer trials, where the user has not set the number."""
    return settings.replace(task=SHORT_PROTOCOL | settings.task.model_dump(exclude_unset=True))


def new_folder(stem: str = "spikeband-demo") -> Path:
    paths = (Path(stem if count == 1 else f"{stem}-{count}") for count in range(1, 1_000_000))
    return next(path for path in paths if not path.exists())


@contextmanager
def experiment(settings: Settings, folder: Path, seed: int, speed: str = "max") -> Iterator[LiveLink]:
    """The task's link to a new server and a subject that waits for it."""
    shared = as_arguments(settings, *_OWN)
    folder.mkdir(parents=True, exist_ok=True)
    with (
        (folder / "server.log").open("a") as log,
        local_server("--session", folder, *shared, stderr=log) as server,
    ):
        endpoints = {name: server[name] for name in ("ingest", "updates", "control")}
        arguments = ["simulate", "--wait-for-task", "--speed", speed, "--seed", seed, *shared]
        arguments += ["--ingest", server["ingest"], "--updates", server["updates"]]
        with child(arguments, stderr=log) as subject:

            def check_alive(silent_s: float) -> None:
                rejection = link.feed.status.get("last_rejection")
                if rejection or subject.poll() is not None or silent_s > 30:
                    raise SpikebandError(rejection or f"the experiment stopped; see {log.name}")

            with LiveLink(settings.replace(**endpoints, keys={}), check_alive) as link:
                link.join()
                yield link

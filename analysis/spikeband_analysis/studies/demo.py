"""A whole experiment on one machine: the server and the subject as children, and the task in this process."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.api.processes import as_arguments, child, local_server
from spikeband_clients.simulation.likeness import read_table
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.simulation.subject import completed
from spikeband_clients.tasks.link import LiveLink
from spikeband_clients.tasks.protocol_files import checks, reading
from spikeband_clients.tasks.protocol_files.steps import INITIAL, Protocol

_NEEDED: dict[str, dict[str, Any]] = {
    "biofeedback": {"features": ["lfp"], "bin_s": 0.02, "subject": {"field_potentials": True}},
    "observation": {"subject": {"can_move": False}},
    "person": {"subject": {"can_move": False}},
    "four-dof": {"subject": {"fingers": 4}},
}
_SHORTENED: dict[str, dict[str, Any]] = {
    "fingers": {"task": {"hand_trials": 100, "kalman_trials": 90, "refit_trials": 80}},
    "cursor": {"task": {"hand_trials": 80, "kalman_trials": 60, "refit_trials": 40}},
    "observation": {"task": {"assisted_trials": 30, "refit_trials": 60}},
    "biofeedback": {
        "subject": {"channels": 32},
        "task": {"rest_s": 2},
        "biofeedback": {
            "cues": 12,
            "cue_every_s": 4,
            "calibration_s": 10,
            "exploration_s": 20,
            "test_blocks": 2,
            "test_targets": 10,
            "target_s": 5,
        },
    },
}
SILENCE_S = 30
_OWN = ("ingest", "updates", "control", "session", "keys")


def with_defaults(settings: Settings, defaults: dict[str, Any]) -> Settings:
    """These values, wherever the user has not set their own."""
    given = settings.model_dump(exclude_unset=True)
    merged = {
        key: value | given.get(key, {}) if isinstance(value, dict) else given.get(key, value)
        for key, value in defaults.items()
    }
    return settings.replace(**merged)


def prepared(settings: Settings, protocol: str = "fingers", is_full: bool = False) -> Settings:
    if like := SubjectSettings.of(settings).like:
        settings = with_defaults(settings, {"bin_s": read_table(like).bin_s})
        settings = settings.replace(subject=completed(SubjectSettings.of(settings), settings.bin_s))
    settings = with_defaults(settings, _NEEDED.get(protocol, {}))
    settings = with_defaults(settings, {"task": {"fingers": SubjectSettings.of(settings).fingers}})
    return settings if is_full else with_defaults(settings, _SHORTENED.get(protocol, _SHORTENED["fingers"]))


def checked(path: Path, settings: Settings, has_decoder: bool) -> Protocol:
    """A protocol file that this subject can do, with no decoder but those that it makes."""
    protocol = reading.read(path, settings)
    checks.check_sources(protocol, [INITIAL] if has_decoder else [])
    with checks.within(protocol.name):
        checks.check(protocol, settings, SubjectSettings.of(settings).fingers)
    return protocol


def new_folder(stem: str = "spikeband-demo") -> Path:
    paths = (Path(stem if count == 1 else f"{stem}-{count}") for count in range(1, 1_000_000))
    return next(path for path in paths if not path.exists())


@contextmanager
def experiment(settings: Settings, folder: Path, seed: int, is_watched: bool = False) -> Iterator[LiveLink]:
    """The task's link to a new server and a subject that waits for it."""
    if not is_watched:  # in lockstep the subject waits for each training, which is no stall
        settings = with_defaults(settings, {"stall_s": SILENCE_S})
    shared = as_arguments(settings, *_OWN)
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "server.log").open("a") as log, local_server("--session", folder, *shared, stderr=log) as server:
        endpoints = {name: server[name] for name in ("ingest", "updates", "control")}
        arguments = ["simulate", "--wait-for-task", "--speed", 1 if is_watched else "max", "--seed", seed, *shared]
        arguments += ["--ingest", server["ingest"], "--updates", server["updates"]]
        with child(arguments, stderr=log) as subject:

            def check_alive(silent_s: float) -> None:
                rejection = link.feed.status.get("last_rejection")
                if rejection or subject.poll() is not None or silent_s > SILENCE_S:
                    raise SpikebandError(rejection or f"the experiment stopped; see {log.name}")

            with LiveLink(settings.replace(**endpoints, keys={}), check_alive, is_watched) as link:
                link.join()
                yield link

"""Starts a whole rig from one file, keeps it running, and says how it is."""

import json
import secrets
import shlex
from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.api.feed import Feed
from spikeband_clients.api.processes import as_arguments
from spikeband_clients.console import blinding
from spikeband_clients.console.settings import TOKEN_VARIABLE
from spikeband_clients.day import checks
from spikeband_clients.day.programs import Program
from spikeband_clients.day.settings import RunSettings
from spikeband_clients.rigs.bridge import bridges

CHECK_S = 3.0
ENDPOINTS = ("ingest", "updates", "control")


def sources(settings: Settings) -> dict[str, list[object]]:
    """The commands that give the input, by name."""
    plan = RunSettings.of(settings)
    if plan.bridges is None and plan.simulate is None and "rig" in settings.model_fields_set:
        raise SpikebandError(
            'the settings describe a rig but name no bridge; add one, as in run.bridges = ["open-ephys"]'
        )
    commands: dict[str, list[object]] = {}
    for number, text in enumerate(plan.bridges or (), 1):
        try:
            rig, *rest = shlex.split(text.replace("\\", "\\\\"))
        except ValueError:
            rig = text
        if rig not in bridges():
            raise SpikebandError(
                f"run.bridges: {text!r} must begin with one of {', '.join(bridges())}, and close its quotes"
            )
        commands[f"bridge-{number}-{rig}"] = ["bridge", rig, *rest]
    if plan.simulate or (plan.simulate is None and plan.bridges is None):
        commands["simulator"] = ["simulate", "--speed", plan.speed]
    return commands


def dated_folder(settings: Settings) -> Path:
    stem = RunSettings.of(settings).sessions / f"{datetime.now():%Y-%m-%d-%H%M}"
    return next(
        path for count in range(1, 1000) if not (path := Path(f"{stem}-{count}") if count > 1 else stem).exists()
    )


class Supervisor:
    """Leaving the `with` statement stops the clients, and then the server."""

    def __init__(self, settings: Settings, resumes: bool, say: Callable[[str], None]) -> None:
        self.folder, self._say = settings.session or dated_folder(settings), say
        self._sources, self._settings = sources(settings), settings
        self._resumes, self._stack = resumes, ExitStack()
        self._programs: list[Program] = []
        self.exit_code = 0

    def __enter__(self) -> dict[str, Any]:
        """Where to find the server and the console."""
        with self._stack:
            ready = self._start_server()
            shared = as_arguments(self._settings, "session", "decoder")
            is_simulated = "simulator" in self._sources
            command = ["console", "--no-task", *["--simulated"] * is_simulated, *shared]
            console = self._start("console", command, {TOKEN_VARIABLE: secrets.token_urlsafe(24)})
            address = self._first_line(console).strip()
            console.arguments += ["--port", address.split("/")[2].rpartition(":")[2]]
            for name, command_line in (self._sources | {"task": ["task", "--on-request"]}).items():
                # A bridge's own flags come last, and so win over the shared settings.
                self._start(name, [command_line[0], *shared, *command_line[1:]])
            self._stack = self._stack.pop_all()
        return ready | {"console": address, "simulated": is_simulated}

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
        if self.exit_code:
            self._say(f"The server ended badly: {self._programs[0].last_words}")

    def watch(self, is_stopping: Callable[[], bool]) -> None:
        settings, speed = self._settings, RunSettings.of(self._settings).speed if "simulator" in self._sources else 1
        with Feed("status", "features", endpoint=settings.updates, keys=settings.keys) as feed:
            said: object = None
            found: object = None
            before: dict[str, Any] = {}
            features, has_trials = list[Any](), False
            while not is_stopping():
                for news in filter(None, map(Program.review, self._programs)):
                    self._say(f"ALARM: {news}")
                if not (update := feed.get(0.1)) or update["topic"] == "features":
                    features += [update["features"]] if update and not has_trials and len(features) < 200 else []
                    continue
                # The server moves its log if the folder goes away, and that is where a new one must resume.
                server = self._programs[0].arguments
                server[server.index("--session") + 1] = update["session"]
                summary = _summary(update)
                if (key := (summary[0], *(each.partition(":")[0] + each[-25:] for each in summary[1:]))) != said:
                    said = key
                    self._say("\n  ".join(summary))
                has_trials |= bool(update["task_blocks"])
                if before.get("state") != update["state"] or before.get("run") != update["run"]:
                    before, features = update, []
                elif not has_trials and update["sent_ns"] - before["sent_ns"] > CHECK_S * 1e9:
                    wrong = list(checks.problems(settings, before, update, features, speed))
                    if (kinds := [each.partition(":")[0] for each in wrong]) != found:
                        found = kinds
                        ready = (
                            "Ready: the disk, the input's rate and units, the hand and the latency are all in order."
                        )
                        self._say("\n  ".join(["Before the first trial:", *wrong]) if wrong else ready)
                    before, features = update, []

    def _start_server(self) -> dict[str, Any]:
        (self.folder / "logs").mkdir(parents=True, exist_ok=True)
        own = ["serve", "--json", "--session", self.folder]
        server = Program(
            "server",
            [*own, *as_arguments(self._settings, "session"), *["--resume"] * self._resumes],
            self.folder / "logs",
        )
        self._programs.append(server)
        self._stack.callback(lambda: setattr(self, "exit_code", server.stop()))
        ready = json.loads(self._first_line(server))
        self._settings = self._settings.replace(**{name: ready[name] for name in ENDPOINTS})
        server.arguments = [*own, "--resume", *(part for name in ENDPOINTS for part in (f"--{name}", ready[name]))]
        return ready

    def _start(self, name: str, arguments: list[Any], environment: dict[str, str] | None = None) -> Program:
        self._programs.append(program := Program(name, arguments, self.folder / "logs", environment))
        self._stack.callback(program.stop)
        return program

    @staticmethod
    def _first_line(program: Program) -> str:
        assert program.process.stdout
        if not (line := program.process.stdout.readline()):
            program.process.wait()
            raise SpikebandError(f"the {program.name} did not start: {program.last_words}")
        return line


def _summary(status: dict[str, Any]) -> list[str]:
    if blinding.is_blind(status):
        status = blinding.without_conditions("status", status, status)
    task = status["task"] and (status["task"]["block"] or ("idle" if status["task"]["state"] == "idle" else None))
    blocks = status["task_blocks"]
    doing = (
        "no task" if not status["task"] else "task idle" if task == "idle" else f"block {task or ''.join(blocks[-1:])}"
    )
    head = f"input {status['state']}, driven by {status['source']}{', FROZEN' * status['frozen']}, {doing}"
    return [
        head,
        *(f"ALARM: {each}" for each in status["alarms"]),
        *(f"warning: {each}" for each in status["warnings"]),
    ]

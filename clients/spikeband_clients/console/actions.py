"""Passes a page's requests on to the server's control socket."""

import asyncio
import time
from contextlib import suppress
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.settings import Settings, text
from spikeband_clients.api.control import Control, Reply, file_parts
from spikeband_clients.console import blinding
from spikeband_clients.console.board import SILENCE_S, Board
from spikeband_clients.console.task_client import TaskClient
from spikeband_clients.tasks.protocol_files import checks, reading
from spikeband_clients.tasks.protocol_files.steps import INITIAL
from spikeband_clients.tasks.protocols import offered

OPERATIONS = (
    "status",
    "run",
    "train",
    "use",
    "mask",
    "freeze",
    "set",
    "accept",
    "dismiss",
    "admit",
    "note",
    "intend",
    "event",
    "watch",
    "progress",
    "screen",
)
POLL_S = 0.01
GONE_S = 10.0
TASK_START_S = 30.0
REVIEW_S, RETRY_S = 0.1, 2.0


class Actions:
    """No request waits for another, so a freeze goes out at once during a long training."""

    def __init__(self, control: Control, board: Board, task_client: TaskClient, settings: Settings) -> None:
        self._settings = settings
        self._control, self._board, self._task_client = control, board, task_client

    async def perform(self, request: Any) -> Reply:
        if not isinstance(request, dict) or request.get("op") not in OPERATIONS:
            raise SpikebandError(f"expected a JSON object whose op is one of {', '.join(OPERATIONS)}")
        if request["op"] == "run" and request.get("action") in ("block", "protocol"):
            await self._have_task_client()
        reply = await self._ask(request)
        if request["op"] == "status" and blinding.is_blind(reply):
            return blinding.without_conditions("status", reply, reply)
        return reply

    async def check_protocol(self, name: str, file: bytes) -> Reply:
        name = name if name.endswith(".toml") else f"{name}.toml"
        protocol = await asyncio.to_thread(reading.parse, text.decode(file), name, self._settings)
        checks.check_sources(protocol, [INITIAL, *protocol.heading.external, *self._board.status.get("decoders", ())])
        return {"ok": True, "text": protocol.text} | offered(protocol, self._settings)

    async def load(self, file: bytes) -> Reply:
        return [await self._ask({"op": "load", **part}) for part in file_parts(file)][-1]

    async def follow_history(self) -> None:
        """Fetch whatever the status says has been added."""
        board = self._board
        while True:
            run = board.status.get("run")
            if board.history_length >= board.status.get("history", 0) or board.silent_s > SILENCE_S:
                await asyncio.sleep(REVIEW_S)
                continue
            with suppress(SpikebandError):
                reply = await self._ask({"op": "history", "start": board.history_length})
                if run == board.status["run"]:
                    board.add_history(reply["events"])
            await asyncio.sleep(POLL_S)

    async def replace_lost_tasks(self) -> None:
        """A new task client goes on with what the lost one was asked to do."""
        while True:
            await asyncio.sleep(REVIEW_S)
            lost = self._board.status.get("lost_task")
            if lost and lost["takes_requests"] and self._board.silent_s < SILENCE_S:
                with suppress(SpikebandError):
                    await self._have_task_client()
                await asyncio.sleep(RETRY_S)

    def report_screen(self, is_shown: bool) -> None:
        self._control.notify("screen", is_shown=is_shown)

    async def _ask(self, request: dict[str, Any]) -> Reply:
        run = self._board.status.get("run")
        try:
            ticket = self._control.submit(**request)
        except (OverflowError, TypeError, ValueError) as error:
            raise SpikebandError(f"the request cannot be sent: {error}") from None
        sent = time.perf_counter()
        while not self._control.is_answered(ticket):
            is_gone = min(self._board.silent_s, time.perf_counter() - sent) > GONE_S
            if is_gone or (run and run != self._board.status["run"]):
                raise SpikebandError("the server went away before it answered")
            await asyncio.sleep(POLL_S)
        return self._control.result(ticket, 0)

    async def _have_task_client(self) -> None:
        if not self._task_client.may_start or (await self._ask({"op": "status"}))["task"]:
            return
        self._task_client.start()
        deadline = time.perf_counter() + TASK_START_S
        while not self._board.task:
            if not self._task_client.is_running or time.perf_counter() > deadline:
                raise SpikebandError("the task client did not start; the console's terminal may say why")
            await asyncio.sleep(POLL_S)

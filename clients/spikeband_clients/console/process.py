"""The console's process: its connections, its children and its web server, started and ended together."""

import asyncio
import os
import secrets
import signal
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from aiohttp import web

from spikeband.errors import SpikebandError
from spikeband.protocol import access
from spikeband.settings import Settings
from spikeband_clients.api.control import Control
from spikeband_clients.api.feed import Feed
from spikeband_clients.console import layout
from spikeband_clients.console.actions import Actions
from spikeband_clients.console.board import Board
from spikeband_clients.console.settings import TOKEN_VARIABLE, ConsoleSettings
from spikeband_clients.console.site import Site
from spikeband_clients.console.task_client import TaskClient
from spikeband_clients.tasks.protocols import described

LOOPBACK, PORT = "127.0.0.1", 5580
TOPICS = ("position", "features", "task", "trial", "signal", "status")
WAIT_S = 0.1  # the longest that a socket call blocks
BATCH = 500


def serve(
    settings: Settings, port: int | None, may_start_task: bool, is_simulated: bool, announce: Callable[[str, str], None]
) -> None:
    """Until Ctrl-C or SIGTERM. `announce` gets the addresses of the operator's page and the subject's screen."""
    own = ConsoleSettings.of(settings)
    electrodes = own.layout and layout.read(own.layout)
    with (
        _listen(own.port if port is None else port) as listener,
        Feed(*TOPICS, endpoint=settings.updates, keys=settings.keys) as feed,
        Control(settings.control, timeout_s=WAIT_S, keys=settings.keys) as control,
        TaskClient(settings, may_start_task) as task_client,
    ):
        token, origin = (
            os.environ.pop(TOKEN_VARIABLE, None) or secrets.token_urlsafe(24),
            f"http://{LOOPBACK}:{listener.getsockname()[1]}",
        )
        board = Board(access.is_local(settings.updates), is_simulated, electrodes or None, described(settings))
        actions = Actions(control, board, task_client, settings)
        site = Site(board, actions, token)

        async def run() -> None:
            stopping = asyncio.Event()
            with suppress(NotImplementedError):
                asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
            runner = web.AppRunner(site.application(), access_log=None, shutdown_timeout=WAIT_S)
            await runner.setup()
            try:
                await web.SockSite(runner, listener).start()
                announce(f"{origin}/?token={token}", f"{origin}/subject")
                async with asyncio.TaskGroup() as group:
                    chores = [
                        group.create_task(each()) for each in (actions.follow_history, actions.replace_lost_tasks)
                    ]
                    await _follow(feed, board, task_client, stopping)
                    for chore in chores:
                        chore.cancel()
            finally:
                await runner.cleanup()

        asyncio.run(run())


def _listen(port: int | None) -> socket.socket:
    """With no port named, the usual one if that is free."""
    if port is None:
        with suppress(OSError):
            return socket.create_server((LOOPBACK, PORT))
    try:
        return socket.create_server((LOOPBACK, port or 0))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise SpikebandError(
            f"cannot listen on port {port}: {reason}; choose another with --port, or --port 0 for a free one"
        ) from None


async def _follow(feed: Feed, board: Board, task_client: TaskClient, stopping: asyncio.Event) -> None:
    """Reads every update, whatever the pages do, so that the server never holds any back for the console."""
    with ThreadPoolExecutor(1) as thread:
        while not stopping.is_set():
            for update in await asyncio.wrap_future(thread.submit(_arrived, feed)):
                board.take(update)
                if update["topic"] == "task":
                    task_client.give_way_to(update)
            board.review()


def _arrived(feed: Feed) -> list[dict[str, Any]]:
    updates: list[dict[str, Any]] = []
    while len(updates) < BATCH and (update := feed.get(0 if updates else WAIT_S)):
        updates.append(update)
    return updates

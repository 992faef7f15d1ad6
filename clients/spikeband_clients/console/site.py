"""The console's addresses: two pages, their updates, the control operations and the report."""

import asyncio
import json
import time
from collections.abc import Awaitable
from contextlib import suppress
from pathlib import Path

from aiohttp import web

from spikeband.commands.options import plain
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.store import archive
from spikeband_clients.api.control import Reply
from spikeband_clients.console import blinding, guard
from spikeband_clients.console.actions import Actions
from spikeband_clients.console.board import Board
from spikeband_clients.console.report import report_of
from spikeband_clients.display import words

STATIC = Path(__file__).parent / "static"
PAGES = {"/": "operator.html", "/subject": "subject.html"}
# Not left to the system's table, in which a module's type may be one that browsers refuse to run.
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
SUBJECT_PARTS = ("status", "position", "task", "trial")
PARTS = {
    "subject": SUBJECT_PARTS,
    "operator": (*SUBJECT_PARTS, "levels", "blocks", "layout", "tasks", "signal", "history", "names", "plan"),
}
HEARTBEAT_S = 0.5
FRAME_S = 1 / 240  # no display shows more
REPORT_POLICY = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; font-src data:"


class Site:
    def __init__(self, board: Board, actions: Actions, token: str) -> None:
        self._board, self._actions, self._token = board, actions, token
        self._files = {f"/static/{path.name}": path for path in STATIC.iterdir() if path.suffix in TYPES}
        self._files |= {address: STATIC / name for address, name in PAGES.items()}
        self._reporting = asyncio.Lock()
        self._screens: set[web.WebSocketResponse] = set()  # the subject's screens that are open
        self._screen_reported = 0.0

    def application(self) -> web.Application:
        application = web.Application(middlewares=[guard.same_origin_only], client_max_size=limits.CONTROL_BYTES // 2)
        application.on_response_prepare.append(guard.add_headers)
        application.add_routes(
            [
                *(web.get(address, self._file) for address in self._files),
                web.get("/updates/{page:operator|subject}", self._updates),
                web.post("/control", self._control),
                web.post("/freeze", self._freeze),
                web.post("/decoder", self._decoder),
                web.post("/protocol", self._protocol),
                web.get("/report", self._report),
            ]
        )
        return application

    async def _file(self, request: web.Request) -> web.Response:
        path = self._files[request.path]
        return web.Response(body=path.read_bytes(), content_type=TYPES[path.suffix], charset="utf-8")

    async def _updates(self, request: web.Request) -> web.WebSocketResponse:
        """One answer for each message from the page, so a slow page skips updates instead of queueing them."""
        socket = web.WebSocketResponse(compress=False, max_msg_size=1024)
        await socket.prepare(request)
        page = request.match_info["page"]
        seen: dict[str, str] = {}
        try:
            with suppress(ConnectionError):
                await socket.send_json({"mayAct": guard.has_token(request, self._token)})
                async for _ in socket:
                    self._note_screen(socket, is_shown=page == "subject")
                    await socket.send_str(await self._board.news(seen, PARTS[page], HEARTBEAT_S))
                    await asyncio.sleep(FRAME_S)
        finally:
            self._note_screen(socket, is_shown=False)
        return socket

    def _note_screen(self, socket: web.WebSocketResponse, is_shown: bool) -> None:
        """The server hears of each change at once, and else twice a second."""
        was_any = bool(self._screens)
        if is_shown:
            self._screens.add(socket)
        else:
            self._screens.discard(socket)
        is_due = is_shown and time.perf_counter() - self._screen_reported > HEARTBEAT_S
        if is_due or was_any != bool(self._screens):
            self._screen_reported = time.perf_counter()
            self._actions.report_screen(bool(self._screens))

    async def _freeze(self, request: web.Request) -> web.Response:
        """It needs no token, so that it works from the subject's screen, and after a restart has changed the token."""
        if "Origin" not in request.headers:
            raise web.HTTPForbidden(text="the console answers only its own pages")
        return await _answer(self._actions.perform({"op": "freeze"}))

    async def _control(self, request: web.Request) -> web.Response:
        guard.require_token(request, self._token)
        try:
            fields = json.loads(await request.read())
        except (ValueError, RecursionError):
            raise web.HTTPBadRequest(text="the request is not JSON") from None
        return await _answer(self._actions.perform(fields))

    async def _decoder(self, request: web.Request) -> web.Response:
        """The page sends the file itself, so that neither the console nor the server opens a path that it was told."""
        guard.require_token(request, self._token)
        file = await request.clone(client_max_size=archive.DECODER_BYTES).read()
        return await _answer(self._actions.load(file))

    async def _protocol(self, request: web.Request) -> web.Response:
        """Checks a protocol file that the page sends. The answer has its text, for the request that will run it."""
        guard.require_token(request, self._token)
        return await _answer(self._actions.check_protocol(request.query.get("name", ""), await request.read()))

    async def _report(self, request: web.Request) -> web.Response:
        guard.require_token(request, self._token)
        if not self._board.status:
            raise web.HTTPConflict(text="there is no session to report on: no server has answered yet")
        if blinding.is_blind(self._board.status):
            raise web.HTTPConflict(text="the block is blind, so the report has to wait until it is over")
        try:
            async with self._reporting:
                page = await report_of(self._board.status["session"])
        except SpikebandError as error:
            raise web.HTTPConflict(text=str(error)) from None
        headers = {"Content-Security-Policy": REPORT_POLICY}
        return web.Response(body=page, content_type="text/html", charset="utf-8", headers=headers)


async def _answer(reply: Awaitable[Reply]) -> web.Response:
    try:
        return web.json_response(plain(await reply))
    except SpikebandError as error:
        return web.json_response({"ok": False, "error": words.without_keys(str(error))})

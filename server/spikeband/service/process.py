"""The server as a process: start-up, scheduling, signals and a clean end."""

import asyncio
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.service.server import Server
from spikeband.service.system.announcer import Announcer
from spikeband.service.system.children import STOP_SIGNALS, noted_signals
from spikeband.service.system.scheduling import tune
from spikeband.service.system.sockets import Sockets
from spikeband.settings.server import ServerSettings
from spikeband.store import running
from spikeband.store.decoder_files import Decoder
from spikeband.store.session import schema
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.session.log import SessionLog, lock
from spikeband.store.session.raw import RawRecorder
from spikeband.store.session.reader import Session
from spikeband.store.session.resume import ResumeState, resumed_settings


def serve(settings: ServerSettings, on_ready: Callable[[dict[str, Any]], None], resumes: bool = False) -> None:
    """Run until a signal says stop. `on_ready` gets the endpoints and the session folder."""
    signals = noted_signals()

    async def run() -> None:
        with opened(settings, resumes) as (server, ready):
            tune(server.engine.settings, server.announcer)
            on_ready(ready)
            await server.run(lambda: bool(signals))

    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(run())
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def opened(settings: ServerSettings, resumes: bool = False) -> Iterator[tuple[Server, dict[str, Any]]]:
    """A server for the running event loop, and where to find it. On leaving, any loss of records is an error."""
    decoder = Decoder.load(settings.decoder) if settings.decoder else None
    if (settings.record_raw or resumes) and not settings.session:
        raise SpikebandError(
            f"{'--resume' if resumes else 'record_raw'} needs a session folder; name one with --session"
        )
    losses: list[str] = []

    def close(what: str, writer: BackgroundWriter) -> None:
        if lost := writer.close():
            losses.append(
                f"{lost:,} records of the {what} were not written ({writer.error or 'the disk was full or slow'})"
            )
        if isinstance(writer, SessionLog) and writer.moved:
            losses.append(writer.moved)
        if isinstance(writer, SessionLog) and writer.rescued and writer.rescued.parent != writer.folder:
            losses.append(
                f"the last trials, notes and decoders are in {writer.rescued}; move that into {writer.folder}"
            )

    with ExitStack() as stack:
        announcer = Announcer()
        stack.callback(announcer.close)
        asked = settings
        if resumes and settings.session:
            if not (settings.session / schema.DATABASE).is_file():
                raise SpikebandError(f"{settings.session} holds no session to resume")
            stack.enter_context(lock(settings.session))
            with Session(settings.session) as session:
                settings = resumed_settings(session, asked)
        elif decoder:
            settings = decoder.adopted_by(settings)
        settings = settings.with_plugins()
        for each in settings.feature_plugins:
            registry.load("features", each.name, each.package)
        sockets = Sockets(settings)
        stack.callback(sockets.close)
        stack.enter_context(running.listed(sockets.endpoints["ingest"], sockets.endpoints["control"]))
        folder = settings.session or Path(tempfile.mkdtemp(prefix="spikeband-session-"))
        server: Server | None = None
        if not settings.session:
            stack.callback(lambda: _discard_unless_used(folder, server, announcer))
        if not resumes:
            stack.enter_context(lock(folder))
        log = SessionLog(folder, settings, resumes)
        stack.callback(close, "session log", log)
        raw = RawRecorder(folder / schema.RAW) if settings.record_raw else None
        if raw:
            stack.callback(close, "raw recording", raw)
        if resumes:
            with Session(folder) as session:
                server = Server(settings, decoder, sockets, log, raw, announcer, ResumeState(session, asked))
        else:
            server = Server(settings, decoder, sockets, log, raw, announcer)
        yield server, {**sockets.endpoints, "session": str(folder), "temporary": not settings.session}
    if losses:
        raise SpikebandError("; ".join(losses))


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()
    import uvloop

    return uvloop.new_event_loop()


def _discard_unless_used(folder: Path, server: Server | None, announcer: Announcer) -> None:
    if server and (server.task.trials or len(server.decoders.library.decoders) > bool(server.engine.settings.decoder)):
        announcer.say(f"The temporary session holds trials or decoders, so it is kept: {folder}")
    else:
        shutil.rmtree(folder, ignore_errors=True)

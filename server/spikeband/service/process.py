"""The server as a process: start-up, scheduling, signals and a clean end."""

import asyncio
import ctypes
import faulthandler
import gc
import os
import platform
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.service.announcer import Announcer
from spikeband.service.server import Server
from spikeband.service.sockets import Sockets
from spikeband.settings.server import ServerSettings
from spikeband.store import running
from spikeband.store.decoder_files import Decoder
from spikeband.store.session import schema
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.session.log import SessionLog, lock
from spikeband.store.session.raw import RawRecorder
from spikeband.store.session.reader import Session
from spikeband.store.session.standing import Standing

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def serve(settings: ServerSettings, on_ready: Callable[[dict[str, Any]], None], resumes: bool = False) -> None:
    """Run until a signal says stop. `on_ready` gets the endpoints and the session folder."""
    signals: list[int] = []
    # From here on a signal only sets a flag, so no number of them can interrupt a write.
    for number in STOP_SIGNALS:
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # nohup stays in force
            signal.signal(number, lambda number, _: signals.append(number))

    async def run() -> None:
        with opened(settings, resumes) as (server, ready):
            _tune_process(server.engine.settings, server.announcer)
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
        if isinstance(writer, SessionLog) and writer.rescued and writer.rescued.parent != writer.folder:
            losses.append(
                f"the last trials, notes and decoders are in {writer.rescued}; move that into {writer.folder}"
            )

    with ExitStack() as stack:
        announcer = Announcer()
        stack.callback(announcer.close)
        standing = None
        if resumes and settings.session:
            if not (settings.session / schema.DATABASE).is_file():
                raise SpikebandError(f"{settings.session} holds no session to resume")
            stack.enter_context(lock(settings.session))
            with Session(settings.session) as session:
                standing = Standing(session)
            settings = standing.settings(settings)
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
        server = Server(settings, decoder, sockets, log, raw, announcer, standing)
        if standing and server.engine.driver.is_frozen:
            announcer.say("The session goes on, with the output frozen. Unfreeze it when the subject is ready.")
        yield server, {**sockets.endpoints, "session": str(folder), "temporary": not settings.session}
    if losses:
        raise SpikebandError("; ".join(losses))


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()
    import uvloop

    return uvloop.new_event_loop()


def _discard_unless_used(folder: Path, server: Server | None, announcer: Announcer) -> None:
    if server and (server.task.trials or len(server.decoders.by_id) > bool(server.engine.settings.decoder)):
        announcer.say(f"The temporary session holds trials or decoders, so it is kept: {folder}")
    else:
        shutil.rmtree(folder, ignore_errors=True)


def _tune_process(settings: ServerSettings, announcer: Announcer) -> None:
    threadpool_limits(1)
    faulthandler.enable(2)  # a crash in a library then says where it happened
    # A background thread must hand the interpreter back quickly when a block arrives.
    sys.setswitchinterval(0.0002)
    if platform.libc_ver()[0] == "glibc":
        # Else each large block's memory goes back to the system, and the next pays a fault for every page.
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(mmap_threshold, 4 * limits.MIB)
        mallopt(trim_threshold, 32 * limits.MIB)
    gc.collect()
    gc.freeze()
    if settings.cpus:
        try:
            for thread in Path("/proc/self/task").iterdir():
                os.sched_setaffinity(int(thread.name), settings.cpus)
        except (OSError, ValueError, OverflowError) as error:
            announcer.say(f"warning: cannot pin to cpus {list(settings.cpus)} ({error}); using every core")
    if settings.realtime_priority:
        try:
            # ZeroMQ's own threads carry every block too, so they get the same priority.
            for thread in Path("/proc/self/task").iterdir():
                if int(thread.name) == os.getpid() or (thread / "comm").read_text().startswith("ZMQbg/IO"):
                    policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
                    os.sched_setscheduler(int(thread.name), policy, os.sched_param(settings.realtime_priority))
        except OSError as error:
            announcer.say(f"warning: cannot take real-time priority ({error}); running at normal priority")

"""Real processes and sockets for the tests. Blocks are built by hand, from the protocol's description."""

import asyncio
import json
import subprocess
import sys
import time
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from types import SimpleNamespace

import msgpack
import numpy as np
import zmq
from click.testing import CliRunner

from spikeband.commands import cli
from spikeband.service.process import opened
from spikeband.settings import Settings
from spikeband_clients import Control, Feed
from spikeband_clients.api.processes import FREE_PORTS, child

TIMEOUT_S = 120  # only a failing test waits so long. A busy machine can take three times the usual


def frames(samples, first_sample=0, **header):
    samples = np.asarray(samples)
    fields = {"v": 1, "stream": "neural", "kind": "broadband", "first_sample": first_sample, "rate_hz": 30_000}
    fields |= {"channels": samples.shape[1], "dtype": samples.dtype.name} | header
    return [msgpack.packb(fields), samples.tobytes()]


def until(condition, what="the condition"):
    deadline = time.monotonic() + TIMEOUT_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


def take(feed, count, topic=None):
    updates = []
    while len(updates) < count:
        update = feed.get(TIMEOUT_S)
        assert update, f"only {len(updates)} of {count} updates came"
        updates += [update] * (topic in (None, update["topic"]))
    return updates


def run(*arguments):
    """A command in this process. An exception that would be a traceback fails the test."""
    return CliRunner().invoke(cli.main, [str(each) for each in arguments], catch_exceptions=False)


def run_json(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def error_of(*arguments):
    result = run(*arguments)
    assert result.exit_code != 0, result.output
    return result.stderr


def run_process(*arguments, **options):
    command = [sys.executable, "-m", "spikeband", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=5 * TIMEOUT_S, **options)


class RunningServer:
    def __init__(self, session, arguments=(), keys=None):
        self.session, self._arguments, self._keys = session, arguments, keys
        self._stack = ExitStack()

    def __enter__(self):
        with ExitStack() as stack:
            self._log = stack.enter_context(self.session.with_suffix(".log").open("a"))
            arguments = ["serve", "--json", "--session", self.session, *FREE_PORTS, *self._arguments]
            self.process = stack.enter_context(child(arguments, stderr=self._log))
            line = self.process.stdout.readline()
            assert line, self.stderr
            self.endpoints = json.loads(line)
            self.control = stack.enter_context(Control(self.endpoints["control"], timeout_s=TIMEOUT_S, keys=self._keys))
            self._context = zmq.Context()
            stack.callback(self._context.destroy, linger=0)
            self._sockets = []
            self.ingest = None if self._keys else self.socket(zmq.PUSH, "ingest")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._stack.close()
        assert "Traceback" not in self.stderr, self.stderr

    @property
    def stderr(self):
        return self.session.with_suffix(".log").read_text()

    def flags(self, *names):
        return [part for name in names for part in (f"--{name}", self.endpoints[name])]

    def socket(self, kind, name):
        self._sockets.append(socket := self._context.socket(kind))
        socket.rcvtimeo = socket.sndtimeo = TIMEOUT_S * 1000
        socket.connect(self.endpoints[name])
        return socket

    def feed(self, *topics):
        feed = self._stack.enter_context(Feed(*topics, endpoint=self.endpoints["updates"], keys=self._keys))
        feed.wait_ready(TIMEOUT_S)
        return feed

    def child(self, *arguments):
        return self._stack.enter_context(child(arguments, stderr=self._log))

    def send(self, samples, first_sample=0, **header):
        self.ingest.send_multipart(frames(samples, first_sample, **header))

    def send_rows(self, rows, first_bin=0, kind="features", **header):
        """One float32 row a 50 ms bin."""
        stream = "hand" if kind == "hand" else "neural"
        self.send(np.asarray(rows, np.float32), first_bin, **{"stream": stream, "kind": kind, "rate_hz": 20} | header)

    def status_when(self, condition=None, **expected):
        def matching():
            self.last = status = self.control.status()
            return status if expected.items() <= status.items() and (not condition or condition(status)) else None

        try:
            return until(matching)
        except AssertionError:
            raise AssertionError(f"expected {expected}; the status stayed {self.last}") from None

    def crash(self):
        self.process.kill()
        self.process.wait(TIMEOUT_S)

    def resumed(self, *arguments):
        """A server for the same session, on the same ports."""
        ports = self.flags("ingest", "updates", "control")
        return self._stack.enter_context(RunningServer(self.session, ["--resume", *ports, *arguments]))

    def stop(self):
        self.process.terminate()
        return self.process.wait(TIMEOUT_S)


@asynccontextmanager
async def serving(session, **settings):
    """The service in this event loop, on free ports."""
    free = dict.fromkeys(("ingest", "updates", "control"), "tcp://127.0.0.1:*")
    stack, is_stopping = AsyncExitStack(), asyncio.Event()
    async with stack:
        server, ready = stack.enter_context(opened(Settings(session=session, **free | settings)))
        running = asyncio.create_task(server.run(is_stopping.is_set))
        stack.push_async_callback(asyncio.wait_for, running, TIMEOUT_S)
        stack.callback(is_stopping.set)
        yield SimpleNamespace(**ready, stop=stack.aclose)

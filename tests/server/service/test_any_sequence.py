"""Random samples, faults, senders, tasks, operations and crashes, against a service with real sockets.

After each step: `ok` came from sound and fresh input, the fingers kept within their range and otherwise still, and
the operator's word stands. At the end the session verifies.
"""

import asyncio
import shutil
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import zmq
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from oracles import SOUND
from rig import TIMEOUT_S, frames, take, until
from spikeband import Session, SpikebandError, TrainingSettings, train
from spikeband.engine.update import is_still
from spikeband.service.process import opened
from spikeband.settings import Settings
from spikeband.store.session.verify import verify
from spikeband_clients import Control, Feed

DECODER = train(SOUND, settings=TrainingSettings(position_mode="integrate"))
SPOILERS = {
    "sound": lambda rows: rows,
    "zeros": lambda rows: 0 * rows,
    "burst": lambda rows: 3 * rows,
    "nan": lambda rows: np.nan * rows,
    "huge": lambda rows: 1e30 * rows,
    "stale": lambda rows: rows,
    "noisy": lambda rows: rows * np.where(np.arange(24) == 20, 9, 1),
}


class Day(RuleBasedStateMachine):
    @initialize()
    def begin(self):
        self.folder, self.parts = Path(tempfile.mkdtemp()), 0
        DECODER.save(self.folder / "decoder.npz")
        self.session, self.stack = self.folder / "0", ExitStack()
        self.source, self.masked, self.is_frozen = DECODER.id, [], False
        self.bin, self.bins, self.sender, self.position = 0, 0, 0, None
        self.serve(resumes=False)

    def serve(self, resumes):
        ports = dict.fromkeys(("ingest", "updates", "control"), "tcp://127.0.0.1:*")
        wanted = Settings(session=self.session, decoder=self.folder / "decoder.npz", stall_s=0.05, **ports)
        ready, is_stopping = {}, threading.Event()

        async def run():
            with opened(wanted, resumes) as (server, endpoints):
                ready.update(endpoints)
                await server.run(is_stopping.is_set)

        (thread := threading.Thread(target=asyncio.run, args=(run(),))).start()
        self.stack.callback(thread.join)
        self.stack.callback(is_stopping.set)
        until(lambda: ready)
        self.control, *self.tasks = (self.stack.enter_context(Control(ready["control"])) for _ in range(3))
        self.feed = self.stack.enter_context(Feed("position", "features", endpoint=ready["updates"]))
        self.feed.wait_ready(TIMEOUT_S)
        self.ingest = self.stack.enter_context(self.stack.enter_context(zmq.Context()).socket(zmq.PUSH))
        self.ingest.connect(ready["ingest"])
        self.has_sent = False

    def send(self, rows, bin, sender, **header):
        self.ingest.send_multipart(frames(np.float32(rows), bin, kind="features", rate_hz=20, sender=sender, **header))

    @rule(kind=st.sampled_from(["sound", "sound", *SPOILERS]), count=st.integers(1, 30), gap=st.sampled_from([0, 0, 7]))
    def samples(self, kind, count, gap):
        self.bin, stamp = self.bin + gap, {}
        if kind == "stale":
            self.restart_the_source()
            stamp = {"live": True, "sent_ns": time.monotonic_ns() - 2 * 10**9}
        self.send(SPOILERS[kind](SOUND.features[self.bins % 1900 :][:count]), self.bin, self.sender, **stamp)
        self.bin, self.bins, self.has_sent, dropped = self.bin + count, self.bins + count, True, self.dropped()
        self.is_owner = True
        while count:
            update = take(self.feed, 1)[0]
            count -= update["topic"] == "features"
            if update["topic"] == "position":
                self.check(update, kind, dropped)

    def dropped(self):
        return self.control.status()["dropped_channels"]

    def check(self, update, kind, dropped):
        quality, position = update["quality"], update["position"]
        assert all(0 <= each <= 1 for each in position)
        if self.is_frozen:
            assert "frozen" in quality
        if kind == "stale" or (self.source != "hand" and kind not in ("sound", "noisy")):
            assert is_still(quality)
        if kind == "noisy" and self.source != "hand" and quality == "ok":
            assert 20 in self.masked + dropped + self.dropped()
        if is_still(quality) and self.position:
            assert position == self.position
        self.position = position

    @rule()
    def restart_the_source(self):
        self.sender, self.bin, self.is_owner = self.sender + 1, 0, False

    @precondition(lambda self: self.has_sent and self.is_owner)
    @rule()
    def a_second_sender(self):
        """The owner is heard just before. After a silence, a new sender would rightly count as its restart."""
        self.send(SOUND.features[:0], self.bin, self.sender)
        self.send(0 * SOUND.features[:3], 9000, "second")
        self.samples("sound", 2, 0)

    @rule(frozen=st.booleans())
    def freeze(self, frozen):
        self.control.freeze(frozen)
        self.is_frozen = frozen

    @rule(channels=st.lists(st.integers(0, 25), max_size=4))
    def mask(self, channels):
        with suppress(SpikebandError):
            self.control.mask(channels)
            self.masked = sorted(set(channels))

    @rule(source=st.sampled_from(["hand", DECODER.id, DECODER.id, "unknown"]))
    def use(self, source):
        with suppress(SpikebandError):
            self.control.use(source)
            self.source = source

    @precondition(lambda self: self.has_sent)
    @rule(who=st.integers(0, 1), state=st.sampled_from(["reach", "reach", "done"]), assist=st.sampled_from([0, 0.5]))
    def task(self, who, state, assist):
        report = {"state": state, "seq": self.bins - 1, "target": [0.1, 0.9], "assist": assist, "block": str(who)}
        before = self.control.status()["task"]
        try:
            self.tasks[who].request("task", **report)
        except SpikebandError:
            assert before["block"] == str(1 - who)
        else:
            after = self.control.status()["task"]
            assert not (before and after and before["state"] != "done" and before["block"] != after["block"])

    @rule()
    def crash(self):
        """A copy of the folder, made while the server runs, is what a kill would have left."""
        self.control.note("the last word")
        self.parts += 1
        self.session = shutil.copytree(self.session, self.folder / str(self.parts), ignore=lambda *_: ["reserve"])
        self.stack.close()
        self.is_frozen |= self.source != "hand"
        self.serve(resumes=True)

    @invariant()
    def the_operators_word_stands(self):
        status = self.control.status()
        assert (status["source"], status["masked"], status["frozen"]) == (self.source, self.masked, self.is_frozen)
        assert status["bins"] == self.bins

    def teardown(self):
        if hasattr(self, "stack"):
            self.stack.close()
            with Session(self.session) as session:
                result = verify(session)
            shutil.rmtree(self.folder)
            assert (result.bins, result.differences, result.missing) == (self.bins, [], [])


TestDay = Day.TestCase
TestDay.settings = settings(max_examples=25, stateful_step_count=25)

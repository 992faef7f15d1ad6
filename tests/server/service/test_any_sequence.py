"""Random samples, faults, senders, tasks, operations, jobs and crashes, against a service with real sockets.

A day has each step twice, in a random order. SPIKEBAND_TEST_DAYS runs more days than the usual few.

Every kind of source drives. After each step: the bins came in order, none that is held, stale or frozen moved, unsound
input was not `ok`, and both a doubt and the operator's word have lasted. At the end the session verifies, and a loop
that was only frozen where the server crashed gives the same updates.
"""

import asyncio
import dataclasses
import os
import random
import shutil
import threading
import time
from contextlib import ExitStack, suppress
from importlib.metadata import EntryPoint
from unittest import mock

import numpy as np
import pytest
import zmq

from presses import CLICK, MOVING, with_presses
from rig import TIMEOUT_S, frames, take, until
from spikeband import Session, SpikebandError, TrainingSettings, registry, train
from spikeband.decoders.decoder import identified
from spikeband.decoders.plugin import Plugged
from spikeband.engine import changes
from spikeband.engine.sources.hand import Hand
from spikeband.engine.update import Update
from spikeband.protocol.quality import Quality
from spikeband.service.control.trainer import Trainer
from spikeband.service.process import opened
from spikeband.settings import Settings
from spikeband.store import decoder_files
from spikeband.store.session.history import History
from spikeband.store.session.verify import Replay, Verification, verify
from spikeband.store.training import Training
from spikeband_clients import Control, Feed

pytestmark = pytest.mark.slow

TABLE = MOVING
INTEGRATING = train(TABLE, settings=TrainingSettings(position_mode="integrate"))
ESTIMATING = train(TABLE.rows(slice(4000)), settings=TrainingSettings(history_bins=2))
TRAINED = train(TABLE.rows(slice(2000, None)), settings=TrainingSettings(position_mode="integrate", lag_bins=1))
PLUGIN = identified(dataclasses.replace(INTEGRATING, method="jumpy", model=Plugged("jumpy", "faulty_plugins", {})))
JUMPY = {"jumpy": EntryPoint("jumpy", "faulty_plugins:Jumpy", "spikeband.decoders")}
SOURCES = ["hand", "external", INTEGRATING.id, INTEGRATING.id, ESTIMATING.id, PLUGIN.id]
ADAPTATIONS = [
    {},
    {"align": True},
    {"free_use": True},
    {"recalibration_half_life_s": 300, "recalibration_every_s": 2},
    {"recalibration_half_life_s": 300, "recalibration_every_s": 2, "baseline_half_life_s": 60, "artefact_sd": 4},
]
SPOILERS = {
    "sound": lambda rows: rows,
    "pressing": lambda rows: with_presses(rows, [(3, 40)]),
    "zeros": lambda rows: 0 * rows,
    "loud": lambda rows: 3 * rows,
    "nan": lambda rows: np.nan * rows,
    "huge": lambda rows: 1e30 * rows,
    "stale": lambda rows: rows,
    "noisy": lambda rows: rows * np.where(np.arange(24) == 20, 9, 1),
    "shuffled": lambda rows: np.roll(rows, 7, axis=1),
}


class Day:
    def __init__(self, folder, patches, adapt):
        self.folder, self.parts, self.adapt = folder, 0, adapt
        self.session, self.stack = self.folder / "0", ExitStack()
        patches.enter_context(mock.patch.dict(registry.points("decoders"), JUMPY))
        trained = Training(TRAINED, decoder_files.to_bytes(TRAINED), [], None)
        patches.enter_context(mock.patch.object(Trainer, "run", lambda *_: trained))
        INTEGRATING.save(self.folder / "decoder.npz")
        # What the operator has said.
        self.source, self.scheduled, self.masked, self.is_frozen, self.alert = INTEGRATING.id, None, [], False, None
        self.live = {"output.gain": 2, "output.smoothing_s": 0, "adapt.align": adapt.get("align", False)}
        self.has_click = False
        self.accepted_by = None  # the source for which the loud level is the normal one
        # What has been seen.
        self.bin, self.bins, self.sender, self.position = 0, 0, 0, None
        self.doubted, self.may_be_loud = set(), self.live["adapt.align"] or "free_use" in adapt
        patches.callback(self.stack.close)
        self.serve(resumes=False)
        for decoder in (ESTIMATING, PLUGIN, CLICK):
            self.control.request("load", file=decoder_files.to_bytes(decoder))

    def serve(self, resumes):
        """Each start has the same command line."""
        ports = dict.fromkeys(("ingest", "updates", "control"), "tcp://127.0.0.1:*")
        given = {"adapt": self.adapt, "output": {"gain": 2}, "stall_s": 0.05, "answer_wait_s": TIMEOUT_S}
        wanted = Settings(session=self.session, decoder=self.folder / "decoder.npz", **given, **ports)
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
        self.control.request("drive", name="external", seq=0, velocity=[0, 0])

    def send(self, kind, count, at_once=True, **header):
        """One row a packet takes the fast path, where it can."""
        rows = np.float32(SPOILERS[kind](TABLE.features[self.bins % 7000 :][:count]))
        hand = np.float32(TABLE.position[self.bins % 7000 :][:count])
        self.ingest.send_multipart(frames(hand, self.bin, stream="hand", kind="hand", rate_hz=20))
        for first in range(0, count, count if at_once else 1):
            own = rows if at_once else rows[first : first + 1]
            self.ingest.send_multipart(
                frames(own, self.bin + first, kind="features", rate_hz=20, sender=self.sender, **header)
            )
        self.bin += count

    def receive(self, kind, count):
        """A position comes before its features, unless those await an answer."""
        first, last, shown = self.bins, self.bins + count - 1, []
        while True:
            update = take(self.feed, 1)[0]
            if "awaits" in update:
                self.control.notify("drive", name="external", seq=update["seq"], velocity=[0.3, -0.3])
            elif update["topic"] == "position":
                self.check(update, kind, update["seq"] - first)
                shown.append(update)
            if update["seq"] == last and "awaits" not in update:
                break
        assert [each["seq"] for each in shown] == list(range(last + 1 - len(shown), last + 1))
        assert [each["bin"] for each in shown] == list(range(self.bin - len(shown), self.bin))
        self.bins += count
        self.take_scheduled(last)
        status = self.control.status()
        self.doubted = {self.source} if "misfit" in [each["key"] for each in status["alerts"]] else set()

    def take_scheduled(self, seq):
        if self.scheduled and self.scheduled[1] <= seq:
            self.source, self.scheduled, self.accepted_by = self.scheduled[0], None, None

    def check(self, update, kind, place):
        quality, position = Quality(update["quality"]), update["position"]
        self.take_scheduled(update["seq"])
        assert update.get("origin", update["source"]) in (self.source, "assist")
        assert all(0 <= each <= 1 for each in position)
        assert quality.has("frozen") == self.is_frozen
        assert not (update["click"] and quality.is_still)
        assert not (update["pressed"] and (self.is_frozen or kind == "stale"))
        if quality.is_still and self.position:
            assert position == self.position
        self.position = position
        if kind == "stale":
            assert quality.is_still
        if self.source == "hand" or self.is_frozen:
            return
        if kind in ("zeros", "nan") or (kind in ("loud", "huge") and not self.may_be_loud):
            assert quality.is_still
        if kind == "loud" and self.accepted_by == self.source and place >= 10:
            assert not quality.has("artefact")
        if self.source in self.doubted and place == 0:
            assert quality.has("misfit")

    def samples(self, kind, count, gap=0, at_once=True):
        self.bin, stamp = self.bin + gap, {}
        if kind == "stale":
            self.restart_the_source()
            stamp, at_once = {"live": True, "sent_ns": time.monotonic_ns() - 2 * 10**9}, True
        self.send(kind, count, at_once, **stamp)
        self.receive(kind, count)

    def half_a_minute(self, kind):
        self.samples(kind, 620)

    def restart_the_source(self):
        self.sender, self.bin = self.sender + 1, 0

    def a_second_sender(self):
        """The owner is heard just before. After a silence, a new sender would rightly count as its restart."""
        self.samples("sound", 1)
        for rows, bin, sender in ((TABLE.features[:0], self.bin, self.sender), (0 * TABLE.features[:3], 99_000, "2nd")):
            self.ingest.send_multipart(frames(np.float32(rows), bin, kind="features", rate_hz=20, sender=sender))
        self.samples("sound", 2)

    def leave_a_hung_external_decoder(self, way_out):
        self.freeze(False)
        self.samples("sound", 1)
        self.use("external", 0)
        blocks = self.control.status()["blocks"]
        self.send("sound", 4, at_once=False)
        until(lambda: self.control.status()["blocks"] == blocks + 5)
        self.use(way_out, 0)
        self.send("sound", 4, at_once=False)
        self.receive("sound", 8)

    def freeze(self, frozen):
        self.control.freeze(frozen)
        self.is_frozen = frozen

    def mask(self, channels):
        with suppress(SpikebandError):
            self.control.mask(channels)
            self.masked = sorted(set(channels))

    def use(self, source, after):
        with suppress(SpikebandError):
            self.control.request("use", source=source, not_before_seq=self.bins + after)
            self.scheduled = source, self.bins + after
            self.take_scheduled(self.bins if not after else -1)

    def begin_a_drag(self):
        self.control.use(CLICK.id)
        self.has_click = True
        self.samples("sound", 12)
        self.samples("pressing", 10, at_once=False)

    def train(self):
        self.control.train()
        self.source, self.scheduled, self.accepted_by, self.doubted = TRAINED.id, None, None, set()

    def set(self, change):
        self.control.set(change)
        self.live |= change
        if "adapt.align" in change:  # that answers a doubt about the means
            self.doubted, self.accepted_by, self.may_be_loud = set(), None, True

    def a_block_with_a_condition(self, source, settings, after, crashes):
        self.samples("sound", 1)
        if self.scheduled:
            return
        usual, live = self.source, self.live
        self.control.request("condition", name="a", source=source, settings=settings, not_before_seq=self.bins + after)
        self.scheduled, self.live, self.doubted = (source, self.bins + after), live | settings, set()
        self.samples("sound", 12, at_once=False)
        self.scheduled = usual, 10**9  # it comes back by itself, so a crash freezes the output for it too
        if crashes:
            self.crash(unfreezes=True)
        self.control.request("condition")
        self.source, self.scheduled, self.live, self.doubted = usual, None, live, set()

    def accept_a_louder_array(self):
        self.samples("sound", 15)
        self.samples("loud", 30)
        with suppress(SpikebandError):
            self.control.request("accept")
            is_scaled = self.source != "external" and not self.live["adapt.align"] and not self.may_be_loud
            self.accepted_by, self.may_be_loud = self.source if is_scaled else None, True

    def a_programs_alert(self, text):
        self.control.alert("juice", text)
        self.alert = text

    def task(self, who, state, assist):
        self.samples("sound", 1)
        report = {"state": state, "seq": self.bins - 1, "target": [0.1, 0.9], "assist": assist, "block": str(who)}
        before = self.control.status()["task"]
        try:
            self.tasks[who].request("task", **report)
        except SpikebandError:
            assert before["block"] == str(1 - who)
        else:
            after = self.control.status()["task"]
            assert not (before and after and before["state"] != "done" and before["block"] != after["block"])

    def report(self, target, **fields):
        with suppress(SpikebandError):  # the other client owns the task
            self.tasks[0].request("task", state="reach", seq=self.bins - 1, target=target, block="0", **fields)

    def targets_to_recalibrate_on(self):
        for _ in range(90):
            self.samples("loud" if self.accepted_by else "sound", 1)
            ahead = TABLE.position[self.bins % 7000 + 1] - TABLE.position[self.bins % 7000]
            self.report(np.add(self.position or 0.5, 20 * ahead), radius=0.01, open_loop=True)
        self.samples("loud" if self.accepted_by else "sound", 30)

    def targets_out_of_reach(self, is_dismissed):
        for _ in range(23):
            self.samples("sound", 20)
            self.report([-3, -3])
        self.samples("sound", 1)
        if is_dismissed:
            with suppress(SpikebandError):
                self.control.request("dismiss")
            self.doubted = set()

    def crash(self, unfreezes):
        """A copy of the folder, made while the server runs, is what a kill would have left."""
        self.control.note("the last word")
        until(lambda: self.logged_bins() == self.bins)
        self.parts += 1
        self.session = shutil.copytree(self.session, self.folder / str(self.parts), ignore=lambda *_: ["reserve"])
        self.stack.close()
        self.is_frozen |= {self.source, self.scheduled[0] if self.scheduled else "hand"} != {"hand"}
        self.is_frozen |= self.has_click
        self.serve(resumes=True)
        self.the_operators_word_stands()
        if unfreezes:
            self.freeze(False)

    def logged_bins(self):
        with Session(self.session) as session:
            return len(session)

    def the_operators_word_stands(self):
        status = self.control.status()
        source = status["decoder_traits"].get(status["source"], {}).get("origin") or status["source"]
        assert (source, status["masked"], status["frozen"]) == (self.source, self.masked, self.is_frozen)
        assert bool(status["click_decoder"]) == self.has_click
        assert self.live.items() <= status["settings"].items() and status["bins"] == self.bins
        assert {each["key"]: each["text"] for each in status["alerts"]}.get("juice") == self.alert

    def a_doubt_lasts(self):
        if self.source in self.doubted:
            assert self.control.status()["fit"] < 0.65


def without_crashes(session):
    """Compares the session with one loop that is frozen at each crash, whose stream then begins anew."""
    history, result = History(session), Verification()
    replay = Replay(history)
    replay.begin(history.parts[0])
    for each in history.of(history.parts):
        if isinstance(each, Update):
            replay.compare(each, result)
        elif isinstance(each, changes.Resume):
            replay.loop.apply(changes.Assist())
            if set(replay.loop.snapshot().sources) != {Hand()}:
                replay.loop.apply(changes.Freeze(True))
            replay.loop._begin_bin(each.epoch)
        else:
            replay.loop.apply(each)
    return result


# Each step with the values that its arguments are drawn from.
SAMPLES = {"kind": ["sound", "loud", *SPOILERS], "count": range(1, 31), "gap": [0, 0, 7], "at_once": [True, False]}
SETTINGS = [{"output.gain": 0.5}, {"output.smoothing_s": 0.1}, {"adapt.align": True}, {"adapt.align": False}]
PERTURBATIONS = [{"output.gain": 0.25}, {"output.rotation_deg": 60, "output.delay_s": 0.15}]
STEPS = [
    *[(Day.samples, SAMPLES)] * 4,
    *[(Day.use, {"source": [*SOURCES, "unknown"], "after": [0, 0, 9]})] * 2,
    *[(Day.crash, {"unfreezes": [True, True, False]})] * 2,
    (Day.half_a_minute, {"kind": ["sound", "shuffled", "shuffled"]}),
    (Day.restart_the_source, {}),
    (Day.a_second_sender, {}),
    (Day.leave_a_hung_external_decoder, {"way_out": ["hand", INTEGRATING.id, ESTIMATING.id]}),
    (Day.freeze, {"frozen": [True, False]}),
    (Day.mask, {"channels": [[], [3], [20, 1, 1], [2, 25]]}),
    (Day.train, {}),
    (Day.begin_a_drag, {}),
    (Day.set, {"change": SETTINGS}),
    (
        Day.a_block_with_a_condition,
        {"source": SOURCES, "settings": PERTURBATIONS, "after": [0, 5], "crashes": [False, False, True]},
    ),
    (Day.accept_a_louder_array, {}),
    (Day.a_programs_alert, {"text": [None, "the bottle is empty"]}),
    (Day.task, {"who": [0, 1], "state": ["reach", "reach", "done"], "assist": [0, 0.5]}),
    (Day.targets_to_recalibrate_on, {}),
    (Day.targets_out_of_reach, {"is_dismissed": [True, False]}),
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("SPIKEBAND_TEST_DAYS", 10))))
def test_a_random_day(seed, tmp_path):
    rng = random.Random(seed)
    with ExitStack() as patches:
        day = Day(tmp_path, patches, ADAPTATIONS[seed % len(ADAPTATIONS)])
        day.use(rng.choice(SOURCES), 0)
        for step, choices in rng.sample(2 * STEPS, 2 * len(STEPS)):
            arguments = {name: rng.choice(values) for name, values in choices.items()}
            print(step.__name__, arguments)
            step(day, **arguments)
            day.the_operators_word_stands()
            day.a_doubt_lasts()
        day.stack.close()
        with Session(day.session) as session:
            result, uncrashed = verify(session), without_crashes(session)
    assert (result.differences, result.missing, result.altered, uncrashed.differences) == ([], [], [], [])

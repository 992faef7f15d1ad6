"""Streams to a real server under random faults, then accounts for every sample. `make soak` runs it."""

import argparse
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

import msgpack
import numpy as np
import psutil
import zmq

from oracles import noise
from rig import RunningServer, frames, run_json, until
from spikeband import Session

CHANNELS = 16


class Soak:
    def __init__(self, server, seed):
        self.server, self.random, self.pool = server, random.Random(seed), noise(60_000, CHANNELS, "float32")
        self.next_sample = self.epoch = self.sent = self.skipped = self.bad = 0
        self.sender, self.faults, self.checksum = 0, Counter(), 0
        self.earlier = 0, 0, 0  # what was sent, skipped and refused before the last crash

    def send(self, count, spoil=None, gain=1):
        samples = self.pool[self.random.randrange(30_000) :][:count] * np.float32(gain)
        if spoil is not None:
            samples[count // 2 :, self.random.randrange(CHANNELS)] = spoil
        hand = np.float32([[0.5 + 0.4 * np.sin(self.next_sample / 9000)]])
        self.server.send(hand, self.next_sample, stream="hand", kind="hand")
        self.server.send(samples, self.next_sample, sender=self.sender)
        self.next_sample += count
        self.sent += count
        self.checksum += int(samples.view(np.uint32).sum(dtype=np.uint64))

    def lose_samples(self):
        lost = self.random.choice([1, 29, 1500, 100_000, 2**32])
        self.next_sample += lost
        self.skipped += lost

    def restart_source(self):
        self.next_sample, self.epoch, self.sender = 0, self.epoch + 1, self.sender + 1
        self.send(30)
        self.server.status_when(epoch=self.epoch)

    def bad_values(self):
        self.send(300, self.random.choice([np.nan, np.inf, 1e30]))

    def bad_message(self):
        header, payload = frames(self.pool[:30], sender=self.sender)
        self.server.ingest.send_multipart(
            self.random.choice([[b"x"], [header, payload[:-1]], frames(noise(30, 3), sender=self.sender)])
        )
        self.bad += 1

    def burst(self):
        self.send(30_000)

    def stall_source(self):
        time.sleep(0.4)

    def pause_server(self):
        self.server.process.send_signal(signal.SIGSTOP)
        time.sleep(0.3)
        self.server.process.send_signal(signal.SIGCONT)

    def stuck_subscriber(self):
        self.server.socket(zmq.SUB, "updates").subscribe(b"")

    def mask(self):
        self.server.control.mask(self.random.sample(range(CHANNELS), 2))

    def freeze(self):
        self.server.control.freeze(self.random.random() < 0.2)

    def train(self):
        self.server.control.notify("train")

    def kill_trainer(self):
        for trainer in psutil.Process(self.server.process.pid).children():
            trainer.kill()

    def dead_amplifier(self):
        self.send(9000, gain=0)

    def loud_array(self):
        self.send(9000, gain=3)

    def second_sender(self):
        self.server.ingest.send_multipart(frames(self.pool[:30], sender="second"))
        self.bad += 1
        self.send(30)

    def second_task(self):
        for _ in range(2):
            task = self.server.socket(zmq.DEALER, "control")
            task.send(msgpack.packb({"v": 1, "op": "task", "state": "reach", "target": [0.9], "assist": 0.5}))

    def long_request(self):
        self.server.control.notify("mask", channels=[-1] * 40_000)

    def crash(self):
        """Once all is on disk, so that the account can still be exact. Tests cover a crash in mid-write."""
        before = self.account()
        self.server.control.note("a crash follows")
        raw = self.server.session / "raw"
        until(lambda: sum(path.stat().st_size for path in raw.glob("*.bin")) == self.sent * CHANNELS * 4)
        self.server.crash()
        self.server = self.server.resumed()
        after = self.server.control.status()
        assert after["masked"] == before["masked"]
        assert after["frozen"] or (after["source"] == "hand" and not before["frozen"])
        self.earlier, self.epoch = (self.sent, self.skipped, self.bad), after["epoch"]
        self.send(30)

    def account(self):
        """The status, once it shows every sample that was sent to this server."""
        self.send(30)
        sent, skipped, bad = np.subtract((self.sent, self.skipped, self.bad), self.earlier).tolist()
        return self.server.status_when(samples=sent, missing_samples=skipped, rejected_blocks=bad, epoch=self.epoch)

    def run(self, seconds):
        names = ["lose_samples", "restart_source", "bad_values", "bad_message", "burst", "stall_source", "pause_server"]
        names += ["stuck_subscriber", "mask", "freeze", "train", "kill_trainer", "dead_amplifier", "loud_array"]
        names += ["second_sender", "second_task", "long_request", "crash"]
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            for _ in range(self.random.randrange(1, 100)):
                self.send(count := self.random.randrange(1, 600))
                time.sleep(count / 30_000)
            self.faults[name := self.random.choice(names)] += 1
            try:
                getattr(self, name)()
            except psutil.NoSuchProcess:
                continue


def soak(folder, seconds, seed):
    with RunningServer(Path(folder) / "session", ["--record-raw"]) as server:
        run = Soak(server, seed)
        run.run(seconds)
        status, server = run.account(), run.server
        memory_mb = psutil.Process(server.process.pid).memory_info().rss // 10**6
        assert server.stop() == 0
    with Session(server.session) as session:
        files = session.raw_files()
        assert sum(file.rows for file in files) == run.sent
        assert sum(int(np.fromfile(file.path, np.uint32).sum(dtype=np.uint64)) for file in files) == run.checksum
        assert sum(event.detail["samples"] for event in session.events("gap")) == run.skipped
        assert all(0 <= update.position[0] <= 1 for update in session.updates() if update.position)
        is_dead = lambda update: update.source not in ("hand", "assist") and not update.features.any()  # noqa: E731
        assert all(update.quality != "ok" for update in session.updates() if is_dead(update))
        swaps = len(session.events("use"))
    report = run_json("verify", server.session)
    assert report["bins"] == report["bins_from_raw"] == status["bins"]
    return f"{run.sent:,} samples, {status['bins']:,} bins, {run.faults.total()} faults, {swaps} swaps, {memory_mb} MB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print("Every sample is accounted for:", soak(folder, arguments.minutes * 60, arguments.seed))

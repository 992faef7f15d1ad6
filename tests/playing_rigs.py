"""Each mock rig at its real pace, and a shipped config's first day against it."""

import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import rig_mocks as mocks
from oracles import SOUND, noise
from rig import TIMEOUT_S, until
from spikeband import Session, SpikeBandPower, Table, train
from spikeband_clients import Control
from spikeband_clients.api.processes import child

CONFIGS = Path(__file__).parents[1] / "configs"
NOISE_UV, HUM_UV = 10, 30


def second_of(channels):
    """Counts of white noise, and of hum at 60 Hz."""
    hum = HUM_UV * 2**0.5 * np.sin(2 * np.pi * 60 * np.arange(30_000) / 30_000)[:, None]
    return np.int16((noise(30_000, channels, "float32") * NOISE_UV / 100 + hum) / mocks.MICROVOLTS)


@contextmanager
def paced(send, channels=16, length=300):
    """Calls `send` with each first sample and its counts, when they are due."""
    is_over, counts = threading.Event(), np.tile(second_of(channels), (2, 1))

    def play():
        began, first = time.perf_counter(), 0
        while not is_over.wait(max(0, began + (first + length) / 30_000 - time.perf_counter())):
            send(first, counts[first % 30_000 :][:length])
            first += length

    (thread := threading.Thread(target=play)).start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


@contextmanager
def open_ephys():
    def send(first, counts):
        for message in mocks.open_ephys_messages(first, counts, 30_000):
            plugin.send_multipart(message)

    with mocks.publisher() as plugin, paced(send):
        yield [f"rig.address={plugin.last_endpoint.decode()}"], {}


@contextmanager
def falcon():
    with mocks.publisher() as plugin, paced(lambda *block: plugin.send(mocks.falcon_message(*block, 30_000))):
        yield [f"rig.address={plugin.last_endpoint.decode()}"], {}


@contextmanager
def spikeglx():
    with mocks.RunningSpikeGlx(second_of(16)) as rig:
        yield [f"rig.address={rig.address}"], {}


@contextmanager
def intan():
    with mocks.Rhx(is_attended=True) as rhx, paced(rhx.play, length=384):
        yield [f"rig.address=127.0.0.1:{rhx.ports[0]}"], {}


@contextmanager
def brand():
    def send(first, counts):
        with redis.pipeline(transaction=False) as together:
            mocks.brand_entries(together, np.arange(first, first + len(counts), dtype="<u4"), counts)
            together.execute()

    with tempfile.TemporaryDirectory() as folder, mocks.brand(path := Path(folder, "redis")) as redis, paced(send):
        yield [f"rig.address={path}"], {}


@contextmanager
def blackrock():
    """The bridge's process imports the stand-in in place of pycbsdk."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "pycbsdk.py").write_text(
            "import sys, playing_rigs\nsys.modules[__name__] = playing_rigs.Nplay(96)\n"
        )
        yield ["rig.device=nplay"], {"PYTHONPATH": os.pathsep.join([folder, str(Path(__file__).parent)])}


class Nplay(mocks.Cerebus):
    __spec__ = None

    def __enter__(self):
        def send(first, counts):
            if self.callbacks:
                self.play((first + np.arange(len(counts))) * 10**9 // 30_000, counts)

        self._playing = paced(send, self.electrodes)
        self._playing.__enter__()
        return self

    def __exit__(self, *exception):
        self._playing.__exit__(None, None, None)


def first_day(rig, assignments, environment, folder):
    """`check`, and then a trial under `run`. Returns the report's neural stream."""
    config, more = CONFIGS / f"{rig}.toml", [*assignments, f"run.sessions={folder}", "run.hours=0.01"]
    flags = [part for each in more for part in ("--set", each)]
    command = [sys.executable, "-m", "spikeband", "check", config, "--json", "--seconds", "2", *flags]
    for _ in range(4):  # on a busy machine a mock falls behind, which the check rightly reports
        checked = subprocess.run(
            command, capture_output=True, text=True, timeout=3 * TIMEOUT_S, env=os.environ | environment
        )
        if not re.search("times the rate|stopped coming", checked.stdout):
            break
    assert checked.returncode == 0, checked.stdout + checked.stderr
    streams = [each for bridge in json.loads(checked.stdout)["bridges"].values() for each in bridge["streams"]]
    (neural,) = [each for each in streams if each["kind"] != "hand"]

    sbp = SpikeBandPower(neural["channels"], 30_000, scale=neural["scale"] if neural["dtype"] == "int16" else 0.25)
    features = sbp.process(np.tile(second_of(neural["channels"]), (5, 1)))
    train(Table(features, 0.05, SOUND.position[:100])).save(folder / "decoder.npz")
    more = [f"{name}=tcp://127.0.0.1:*" for name in ("ingest", "updates", "control")]
    more += ["console.port=0", f"decoder={folder / 'decoder.npz'}", "task.timeout_s=0.6", "stale_s=60", "stall_s=60"]
    flags += [part for each in more for part in ("--set", each)]
    with child(["run", config, "--json", *flags], stderr=subprocess.DEVNULL, environment=environment) as day:
        ready = json.loads(day.stdout.readline())
        with Control(ready["control"]) as control:
            until(lambda: (status := control.status())["state"] == "running" and status["task"], "samples and a task")
            control.request("run", action="block", trials=1)
            until(lambda: _has_trial(ready["session"]), "a trial")
    return neural


def _has_trial(folder):
    with Session(folder) as session:
        return any(each.outcome != "interrupted" for each in session.trials())

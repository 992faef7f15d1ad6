"""The fast path and the Python path give the same bits."""

import asyncio
import tempfile
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
import zmq.asyncio
from hypothesis import given, settings
from hypothesis import strategies as st

from oracles import SOUND, noise
from rig import TIMEOUT_S, frames, run_json, serving, take
from spikeband import Session, SpikeBandPower, Table, TrainingSettings, train
from spikeband.service.data.fast_path import FastPath
from spikeband_clients import aio
from spikeband_kernels import sockets

SAMPLES = noise(120_000, 5)
TABLE = Table(SpikeBandPower(5, 30_000, bin_s=0.004).process(SAMPLES), 0.004, SOUND.position[:1000])
DECODER = train(TABLE, settings=TrainingSettings(position_mode="integrate"))
STEPS = ["gap", "restart", "cut header", "other format", "three frames", "odd payload", "rail", "burst", "hand"]
STEPS += ["float number", "no stamp", "extra key", "empty", "mask", "freeze", "gain", "assist"]
REQUESTS = {
    "mask": lambda turn: {"op": "mask", "channels": [turn % 5] * (turn % 3)},
    "freeze": lambda turn: {"op": "freeze", "frozen": turn % 3 == 0},
    "gain": lambda turn: {"op": "set", "settings": {"output.gain": 1 + turn % 2}},
    "assist": lambda turn: {"op": "task", "state": "reach", "seq": 0, "target": [0.1, 0.9], "assist": turn % 2},
}


def messages(plan):
    first = 0
    for turn, (step, length, blocks) in enumerate([("none", 120, 2), *plan]):
        first = {"gap": first + 7 * turn**2, "restart": 0}.get(step, first)
        header, payload = frames(SAMPLES[:3], first)
        yield from {
            "cut header": [[header[: turn % len(header)], payload]],
            "other format": [frames(SAMPLES[:3], first, scale=2.0)],
            "three frames": [[header, payload, b""]],
            "odd payload": [[header, payload[:-1]]],
            "hand": [frames(np.float32([[0.2, 0.3]]), first, stream="hand", kind="hand")],
            "empty": [[header, b""]],
        }.get(step, [REQUESTS[step](turn)] if step in REQUESTS else [])
        for block in range(blocks):
            samples = SAMPLES[first % 100_000 :][:length] * np.int16(4 if step == "burst" else 1)
            samples[0, 0] = 32_767 if step == "rail" and block == 3 else samples[0, 0]
            more = {"sent_ns": 7**block} | {"no stamp": {"sent_ns": None}, "extra key": {"mine": block}}.get(step, {})
            yield frames(samples, float(first) if step == "float number" else first, **more)
            first += length


async def served(plan, folder):
    """All that was published and logged, and the counts."""
    DECODER.save(folder / "decoder.npz")
    settings = {"decoder": folder / "decoder.npz", "adapt": {"drop_channels": False}}
    async with serving(folder / "session", **settings) as server, aio.Control(server.control) as control:
        with zmq.asyncio.Context() as context, context.socket(zmq.PUSH) as ingest, context.socket(zmq.SUB) as updates:
            for topic in ("position", "features", "status"):
                updates.subscribe(topic)
            ingest.connect(server.ingest)
            updates.connect(server.updates)
            await updates.recv_multipart()

            async def caught_up():
                while (status := await control.status())["blocks"] + status["rejected_blocks"] < sent:
                    pass
                return status

            sent, published = 0, []
            for message in messages(plan):
                if isinstance(message, dict):
                    await caught_up()
                    await control.request(**message)
                else:
                    await ingest.send_multipart(message)
                    sent += 1
            status = await caught_up()
            while sum(each[0] == b"features" for each in published) < status["bins"]:
                published += [each for each in [await updates.recv_multipart()] if each[0] != b"status"]
    with Session(folder / "session") as session:
        logged = list(session.column("seq, epoch, bin, t, quality, features, faults, source, position, velocity, hand"))
    counts = {key: status[key] for key in ("blocks", "samples", "missing_samples", "rejected_blocks", "last_rejection")}
    return published, logged, counts


@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.sampled_from(STEPS), st.sampled_from([1, 30, 47, 120, 300]), st.integers(1, 22)), max_size=12)
)
def test_any_input_gives_the_same_messages_and_log_with_and_without_the_fast_path(plan):
    def outcome(is_compiled):
        with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
            patch.setattr(sockets, "IS_AVAILABLE", is_compiled)
            return asyncio.run(asyncio.wait_for(served(plan, Path(folder)), TIMEOUT_S))

    assert outcome(True) == outcome(False)


async def test_the_fast_path_takes_and_publishes_the_usual_blocks(tmp_path, monkeypatch):
    on_bin, was_sent = FastPath._on_bin, []
    monkeypatch.setattr(FastPath, "_on_bin", lambda *given: (was_sent.append(bool(given[-1])), on_bin(*given)))
    published, _, counts = await served([("none", 30, 20)], tmp_path)
    assert (was_sent, counts["samples"]) == ([True] * 6, 840)
    assert msgpack.unpackb(published[-2][1])["sent_ns"] == 7**19


def test_a_session_with_the_human_chain_verifies_through_masks_and_restarts(start_server):
    config = Path(__file__).parents[3] / "configs" / "human-array.toml"
    server = start_server("--config", config, "--record-raw", "--set", "calibration_s=0.1", "--set", "array_channels=4")
    feed, samples = server.feed("features"), noise(60_000, 8)
    steps = [(0, 30_333, [1]), (30_333, 40_000, [9, 14]), (45_000, 60_000, [3]), (0, 6_120, [])]
    for blocks, (first, stop, masked) in enumerate(steps, 1):
        server.send(samples[first:stop], first)
        server.status_when(blocks=blocks)
        server.control.mask(masked)
    updates = take(feed, 100)
    assert [each["quality"] for each in (updates[22], updates[23], updates[-1])] == ["calibrating", "ok", "ok"]
    server.stop()
    report = run_json("verify", server.session)
    assert (report["mismatches"], report["bins_from_raw"]) == (0, report["bins"])

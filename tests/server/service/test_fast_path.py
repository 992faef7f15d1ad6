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
from spikeband.service.data.pipeline import Pipeline
from spikeband_clients import aio
from spikeband_kernels import sockets

SAMPLES = noise(120_000, 6)
TABLE = Table(SpikeBandPower(6, 30_000, bin_s=0.004).process(SAMPLES), 0.004, SOUND.position[:1000])
DECODER = train(TABLE, settings=TrainingSettings(position_mode="integrate"))
STEPS = ["gap", "restart", "cut header", "other format", "three frames", "odd payload", "rail", "burst", "hand"]
STEPS += ["float number", "no stamp", "extra key", "empty", "mask", "freeze", "gain", "assist", "blank", "pulse"]
STEPS += ["moving hand", "other order"]
DAYS = {
    "one stream": {},
    "raw": {"record_raw": True},
    "joined": {"streams": ["neural", "second"], "join_wait_s": 1000, "record_raw": True},
    "blanking": {"blank": {"above_uv": 800}},
    "average": {"reference": "average"},
    "lfp": {"features": ["lfp"], "bin_s": 0.004, "decoder": None},
}
REQUESTS = {
    "mask": lambda turn: {"op": "mask", "channels": [turn % 5] * (turn % 3)},
    "freeze": lambda turn: {"op": "freeze", "frozen": turn % 3 == 0},
    "gain": lambda turn: {"op": "set", "settings": {"output.gain": 1 + turn % 2}},
    "assist": lambda turn: {"op": "task", "state": "reach", "seq": 0, "target": [0.1, 0.9], "assist": turn % 2},
}


def messages(plan, streams):
    first = 0
    for turn, (step, length, blocks) in enumerate([("none", 120, 2), *plan]):
        first = {"gap": first + 7 * turn**2, "restart": 0}.get(step, first)
        header, payload = frames(SAMPLES[:3, : 6 // len(streams)], first)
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
            samples[0] += 3000 * (step == "pulse" and block % 4 == 0)
            more = {"sent_ns": 7**block} | {
                "no stamp": {"sent_ns": None},
                "extra key": {"mine": block},
                "blank": {"blank": [[first + 20, 50]] * (block % 5 == 0)},
            }.get(step, {})
            if step == "moving hand":
                positions = np.float32(np.abs(samples[: length - turn % 2 * (length // 2), :2]) / 500)
                yield frames(positions, first, stream="hand", kind="hand")
            shares = list(zip(streams, np.split(samples, len(streams), axis=1), strict=True))
            for stream, share in shares[:: -1 if step == "other order" else 1]:
                yield frames(share, float(first) if step == "float number" else first, stream=stream, **more)
            first += length


async def served(plan, folder, day="one stream"):
    """All that was published, logged and recorded, and the counts."""
    DECODER.save(folder / "decoder.npz")
    settings = {"decoder": folder / "decoder.npz", "adapt": {"drop_channels": False}} | DAYS[day]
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
            for message in messages(plan, settings.get("streams", ["neural"])):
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
        logged += [each.blanked for each in session.updates()]
    logged += sorted((path.suffix, path.read_bytes()) for path in folder.glob("session/raw/*"))
    counts = {key: status[key] for key in ("blocks", "samples", "missing_samples", "rejected_blocks", "last_rejection")}
    return (published, logged, counts), status["fast_path_bins"]


@settings(max_examples=60)
@given(
    st.sampled_from(list(DAYS)),
    st.lists(
        st.tuples(st.sampled_from(STEPS), st.sampled_from([1, 30, 47, 120, 300]), st.integers(1, 22)), max_size=12
    ),
)
def test_any_input_gives_the_same_messages_and_log_with_and_without_the_fast_path(day, plan):
    def outcome(is_compiled):
        with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
            patch.setattr(sockets, "IS_AVAILABLE", is_compiled)
            return asyncio.run(asyncio.wait_for(served(plan, Path(folder), day), TIMEOUT_S))[0]

    assert outcome(True) == outcome(False)


@pytest.mark.parametrize("day", DAYS)
async def test_the_fast_path_takes_and_publishes_the_usual_packets(day, tmp_path, monkeypatch):
    take, in_python = Pipeline.take, []
    monkeypatch.setattr(Pipeline, "take", lambda *given: in_python.append(given[1].format.stream) or take(*given))
    (published, _, _), fast_bins = await served([("moving hand", 30, 20)], tmp_path, day)
    assert in_python == [*DAYS[day].get("streams", ["neural"]), "hand"]
    assert fast_bins == (0 if day == "lfp" else 6)
    assert msgpack.unpackb(published[-1][1])["sent_ns"] == 7**19


def test_the_scope_shows_the_samples_of_a_stream_on_the_fast_path(start_server):
    server = start_server()
    feed = server.feed("signal")
    server.send(SAMPLES[:30])
    server.status_when(blocks=1)
    server.control.request("watch", channel=4)
    for first in range(30, 9000, 30):
        server.send(SAMPLES[first : first + 30], first)
    shown = np.frombuffer(take(feed, 1)[0]["samples"], "<f4")
    np.testing.assert_array_equal(shown, SAMPLES[30:, 4][: len(shown)])


def test_a_bin_that_waits_for_a_lost_stream_goes_out_without_it(start_server, tmp_path):
    DECODER.save(tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz", "--set", 'streams=["a", "b"]')
    feed = server.feed()
    for first in range(0, 600, 120):
        server.send(SAMPLES[first : first + 120, :3], first, stream="a")
        server.send(SAMPLES[first : first + 120, 3:], first, stream="b")
    server.send(SAMPLES[600:720, :3], 600, stream="a")
    assert ["missing:b" in each["quality"] for each in take(feed, 6)] == [False] * 5 + [True]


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

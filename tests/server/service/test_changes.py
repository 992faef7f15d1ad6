"""Changes of source that meet other work: waiting bins, other servers, trainings and files."""

import asyncio
import dataclasses
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest

from oracles import SOUND
from rig import run_json, take
from spikeband import Decoder, Session, SpikebandError, TrainingSettings, train
from spikeband.decoders.decoder import identified
from spikeband.engine.engine import Engine
from spikeband.protocol.messages import Train, Use
from spikeband.service.control.decoders import Decoders
from spikeband.settings import Settings
from spikeband.store import decoder_files
from spikeband.store.session.log import SessionLog
from spikeband.store.session.verify import verify
from spikeband.store.training import Training

FEATURES = SOUND.features
DECODER = train(SOUND, settings=TrainingSettings(position_mode="integrate"))


@pytest.mark.parametrize("way_out", [{"op": "use", "source": DECODER.id}, {"op": "freeze"}], ids=["use", "freeze"])
def test_bins_that_waited_for_a_hung_external_decoder_go_out_in_order(way_out, start_server, tmp_path):
    DECODER.save(tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz", "--set", "answer_wait_s=100")
    feed, rows = server.feed("position"), np.repeat(FEATURES[:100], 2, axis=0)

    def send(start, stop):
        for row in range(start, stop):
            server.send_rows(rows[row : row + 1], row, rate_hz=40)

    send(0, 120)
    shown = take(feed, 60)
    server.control.request("drive", name="hung", seq=0, velocity=[0, 0])
    server.control.use("hung")
    send(120, 141)
    server.status_when(blocks=141, bins=60)
    server.control.request(**way_out)
    server.send_rows(rows[:0], 141, rate_hz=40)
    send(141, 200)
    shown += take(feed, 40)
    assert [(each["seq"], each["bin"]) for each in shown] == [(number, number) for number in range(100)]


def test_a_forwarding_servers_freeze_is_not_the_next_servers(start_server, tmp_path):
    DECODER.save(tmp_path / "decoder.npz")
    last = start_server("--decoder", tmp_path / "decoder.npz")
    first, feed = start_server("--set", f"forward={last.endpoints['ingest']}"), last.feed("position")
    first.control.freeze()
    first.send_rows(FEATURES[:5])
    assert [each["quality"] for each in take(feed, 5)] == ["ok"] * 5
    first.stop()
    last.send_rows(FEATURES[:5], quality="gap,frozen,held")  # as an older server sends it
    assert [each["quality"] for each in take(feed, 5)] == ["gap"] * 5


class Gate:
    """An `offload` whose work ends only once it is opened."""

    def __init__(self):
        self.opened, self.entered = asyncio.Event(), asyncio.Event()

    async def __call__(self, job, *arguments):
        self.entered.set()
        await self.opened.wait()
        return job(*arguments)


@pytest.fixture
def gated(tmp_path):
    log, gate = SessionLog(tmp_path, Settings()), Gate()
    trained = train(SOUND)
    engine = Engine(Settings(), DECODER, log.event)
    decoders = Decoders(engine, log, lambda request: Training(trained, decoder_files.to_bytes(trained), [], None), gate)
    decoders.begin()
    yield decoders, engine.loop, gate
    log.close()


async def test_a_decoder_that_is_retired_while_its_use_waits_still_gets_the_fingers(gated):
    decoders, loop, gate = gated
    old, new = (identified(dataclasses.replace(DECODER, is_recalibrated=True, notes=(each,))) for each in "ab")
    decoders.library.add(old)
    waiting = asyncio.gather(decoders.mask([1]), decoders.use(Use(source=old.id)))
    await gate.entered.wait()
    decoders.library.add_adapted(new, replaced=old)
    gate.opened.set()
    await waiting
    assert loop.snapshot().chosen is old and old.id in decoders.library.decoders


async def test_a_choice_made_during_a_training_stands(gated):
    decoders, loop, gate = gated
    training = asyncio.create_task(decoders.train(Train()))
    await gate.entered.wait()
    await decoders.use(Use(source="hand"))
    gate.opened.set()
    assert (await training)["seq"] is None and loop.snapshot().chosen.id == "hand"


def test_any_other_contents_give_another_id():
    others = [DECODER.without([1]), DECODER.without([2]), DECODER.rescaled(np.full(24, 2.0))]
    assert len({DECODER.id, *(each.id for each in others)}) == 4
    assert DECODER.without([1]).id == others[0].id and DECODER.without([]) is DECODER


def test_a_file_that_bears_another_decoders_id_is_loaded_as_one_of_its_own(start_server, tmp_path):
    DECODER.save(tmp_path / "decoder.npz")
    dataclasses.replace(DECODER.without([1, 2]), id=DECODER.id).save(tmp_path / "fewer.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz")
    fewer = server.control.load(tmp_path / "fewer.npz")
    assert fewer != DECODER.id == server.control.load(tmp_path / "decoder.npz")
    assert server.control.load(tmp_path / "fewer.npz") == fewer
    server.control.use(fewer)
    assert server.control.status()["untrained_channels"] == [1, 2]
    server.send_rows(FEATURES[:20])
    server.status_when(bins=20)
    server.stop()
    assert Decoder.load(server.session / "decoders" / f"{DECODER.id}.npz").active.all()
    assert run_json("verify", server.session)["mismatches"] == 0
    resumed = server.resumed("--decoder", tmp_path / "fewer.npz")
    assert resumed.control.status()["decoders"] == [DECODER.id, fewer]


def test_the_parts_of_a_refused_file_are_not_kept(server):
    part, process = bytes(3 << 20), psutil.Process(server.process.pid)
    before = process.memory_info().rss
    with pytest.raises(SpikebandError, match="too large"):
        for number in range(200):
            server.control.request("load", file=part, offset=number * len(part), more=True)
    assert process.memory_info().rss - before < 100 << 20
    with pytest.raises(SpikebandError, match="does not follow"):
        server.control.request("load", file=b"", offset=number * len(part))


@pytest.mark.parametrize("day", ["z-scoring", "recalibration", "external"])
def test_a_session_of_the_second_release_goes_on_and_verifies(day, start_server, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "formats" / "2" / f"{day}-session", tmp_path / "session-0")
    with Session(tmp_path / "session-0") as session:
        last = list(session.updates())[-30:]
    server = start_server("--resume")
    assert server.control.status()["source"] == last[-1].source
    server.control.freeze(False)
    server.send_rows([each.features for each in last])
    server.status_when(bins=last[-1].seq + 31)
    server.stop()
    with Session(server.session) as session:
        result = verify(session)
    # Another processor may round the first part differently.
    assert not result.altered and all(each["seq"] <= last[-1].seq and each["by"] < 1e-3 for each in result.differences)

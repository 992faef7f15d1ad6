"""The asyncio clients, against the service in the same event loop."""

import asyncio
import threading

import numpy as np
import pytest

from oracles import band_power, noise, tuned_table
from rig import TIMEOUT_S, serving
from spikeband import Session, SpikebandError
from spikeband.service.control.trainer import Trainer
from spikeband_clients import aio


@pytest.fixture
async def service(tmp_path):
    async with serving(tmp_path / "session") as service:
        yield service


@pytest.fixture
def held_training(monkeypatch):
    """A training lasts until this is set, and then fails."""
    release = threading.Event()

    def run(self, request):
        release.wait(TIMEOUT_S)
        raise SpikebandError("let go")

    monkeypatch.setattr(Trainer, "run", run)
    yield release
    release.set()


async def status_when(control, **expected):
    async with asyncio.timeout(TIMEOUT_S):
        while not expected.items() <= (status := await control.status()).items():
            await asyncio.sleep(0.01)
    return status


async def test_samples_go_in_and_updates_come_out(service):
    samples, updates = noise(3000, 4), []
    async with (
        aio.Feed("position", "features", endpoint=service.updates) as feed,
        aio.Source(30_000, scale=0.25, endpoint=service.ingest, wait=True) as source,
    ):
        assert (await feed.wait_ready())["state"] == "waiting"
        assert await feed.get(0.01) is None
        await source.send_hand([0.5])
        for piece in np.split(samples, 100):
            assert await source.send(piece)
        async for update in feed:
            if len(updates := [*updates, update]) == 4:
                break
    assert (source.sent_samples, source.dropped_samples) == (3000, 0)
    assert [update["position"] for update in updates[::2]] == [[0.5], [0.5]]
    np.testing.assert_allclose([update["features"] for update in updates[1::2]], band_power(samples) / 4, rtol=1e-5)


async def test_a_decoder_is_trained_and_swapped(service):
    table = tuned_table(100)
    async with (
        aio.Source(20, kind="features", endpoint=service.ingest, wait=True) as source,
        aio.Control(service.control) as control,
    ):
        for features, position in zip(table.features, table.position, strict=True):
            await source.send_hand(position)
            await source.send([features])
        await status_when(control, bins=100)
        reply = await control.train(lag_bins=1)
        assert (reply["lag_bins"], (await control.status())["source"]) == (1, reply["decoder"])
        assert await control.mask([2]) == await control.use("hand") == 100
        await status_when(control, masked=[2], source="hand")
        with pytest.raises(SpikebandError, match="there is no source"):
            await control.use("nothing")


async def test_requests_at_once_each_get_their_own_answer(held_training, service):
    async with aio.Control(service.control) as control:
        training = asyncio.create_task(control.train())
        await status_when(control, training=True)
        notes = [control.note(str(number)) for number in range(50)]
        *seqs, refusal, status = await asyncio.gather(
            *notes, control.use("nothing"), control.status(), return_exceptions=True
        )
        assert (seqs, status["training"], training.done()) == ([0] * 50, True, False)
        assert "there is no source" in str(refusal)
        held_training.set()
        with pytest.raises(SpikebandError, match="let go"):
            await training
    await service.stop()
    with Session(service.session) as session:
        assert [event.detail["text"] for event in session.events("note")] == [str(number) for number in range(50)]


async def test_a_cancelled_request_leaves_the_client_usable(held_training, service):
    async with aio.Control(service.control) as control:
        training = asyncio.create_task(control.train())
        await status_when(control, training=True)
        training.cancel()
        with pytest.raises(asyncio.CancelledError):
            await training
        held_training.set()
        await status_when(control, training=False)
        assert await control.freeze() == 0


async def test_a_get_that_is_cancelled_at_any_moment_loses_no_update(service):
    async with (
        aio.Feed("features", endpoint=service.updates) as feed,
        aio.Source(20, kind="features", endpoint=service.ingest, wait=True) as source,
    ):
        await feed.wait_ready()
        for seq in range(60):
            getting = asyncio.create_task(feed.get())
            await source.send([[1.0]])
            for _ in range(seq):
                await asyncio.sleep(0)
            update = await feed.get(TIMEOUT_S) if getting.cancel() else getting.result()
            assert update["seq"] == seq


async def test_a_source_that_waits_for_a_server_blocks_no_other_task_and_can_be_cancelled(service):
    await service.stop()
    async with aio.Source(30_000, endpoint=service.ingest, wait=True) as source:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(source.send(noise(30, 2)), 0.05)
        assert (source.next_sample, source.sent_samples) == (0, 0)


async def test_a_server_that_goes_away_ends_a_wait_and_is_found_again(held_training, service, tmp_path):
    async with aio.Control(service.control) as control, aio.Feed("status", endpoint=service.updates) as feed:
        first = (await feed.wait_ready())["run"]
        training = asyncio.create_task(control.train())
        await status_when(control, training=True)
        await service.stop()
        with pytest.raises(SpikebandError, match="went away"):
            await asyncio.wait_for(training, TIMEOUT_S)
        held_training.set()
        control.timeout_s = 0.05
        with pytest.raises(SpikebandError, match="no server answers"):
            await control.status()
        control.timeout_s = TIMEOUT_S
        async with serving(tmp_path / "second", updates=service.updates, control=service.control):
            second = (await control.status())["run"]
            while (await feed.get(TIMEOUT_S))["run"] != second:
                pass
    assert first != second


async def test_closing_ends_a_wait_in_another_task(service):
    async with aio.Feed(endpoint=service.updates) as feed:
        await feed.wait_ready()
        getting = asyncio.create_task(feed.get())
        assert await feed.get(0.01) is None
    with pytest.raises(SpikebandError, match="was closed"):
        await getting

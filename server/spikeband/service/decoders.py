"""The session's decoders, and each change of which one drives and which channels it reads."""

import asyncio
from collections.abc import Callable
from typing import Any

import numpy as np

from spikeband.adaptation.upkeep import Upkeep
from spikeband.decoders import files
from spikeband.decoders.decoder import Decoder
from spikeband.driver import HAND
from spikeband.engine import Engine
from spikeband.errors import SpikebandError
from spikeband.messages import Train
from spikeband.service.trainer import Trainer
from spikeband.session.log import SessionLog


class Decoders:
    def __init__(self, engine: Engine, log: SessionLog) -> None:
        self.by_id: dict[str, Decoder] = {}
        self.is_training = False
        self._engine, self._driver, self._log = engine, engine.driver, log
        self._trainer = Trainer(log.folder)
        self._changing = asyncio.Lock()
        self.masked: list[int] = []  # by the operator
        self.dropped: list[int] = []  # for their health
        self.upkeep = Upkeep(engine.settings, engine.driver)
        self.upkeep_error: str | None = None
        self._upkeep_task: asyncio.Task | None = None

    @property
    def channels(self) -> int | None:
        width = self._engine.width or (self._driver.decoder.channels if self._driver.decoder else None)
        return width and width // self._engine.settings.values_per_channel

    @property
    def untrained(self) -> list[int]:
        """The channels that the decoder in use never read."""
        decoder = self.by_id.get(self._driver.source)
        return np.flatnonzero(~decoder.active[:: self._engine.settings.values_per_channel]).tolist() if decoder else []

    def add(self, decoder: Decoder, file: bytes) -> None:
        self.by_id[decoder.id] = decoder
        self._log.decoder(decoder.id, file)

    async def train(self, request: Train) -> dict[str, Any]:
        if self.is_training:
            raise SpikebandError("a decoder is already being trained")
        defaults = self._engine.settings.training.model_dump(exclude_unset=True)
        settings = defaults | request.settings.model_dump(exclude_unset=True)
        settings["mask"] = sorted({*settings.get("mask", ()), *self.masked})
        request = Train.model_validate(request.model_dump() | {"settings": settings})
        self.is_training = True
        try:
            await asyncio.to_thread(self._log.flush)
            if self._log.error:
                raise SpikebandError(f"training reads the session, which cannot be written: {self._log.error}")
            decoder, file = await asyncio.to_thread(self._trainer.run, request)
        except SpikebandError as error:
            self._log.event("training_failed", self._driver.seq, {"method": request.method, "error": str(error)})
            raise
        finally:
            self.is_training = False
        self.add(decoder, file)
        reply = {"decoder": decoder.id, "lag_bins": decoder.lag_bins, "notes": list(decoder.notes)}
        self._log.event("trained", self._driver.seq, reply | request.model_dump(mode="json"))
        return reply | {"seq": await self.use(decoder.id, request.not_before_seq) if request.activate else None}

    async def use(self, source: str, not_before_seq: int) -> int:
        if source != HAND and source not in self.by_id:
            raise SpikebandError(f"there is no source {source!r}; choose from {', '.join([HAND, *self.by_id])}")
        async with self._changing:
            if source == HAND:
                return self._driver.use(None, not_before_seq)
            decoder = await asyncio.to_thread(self.by_id[source].without, self._driver.masked)
            self._engine.check_fits(decoder)
            return self._driver.use(decoder, not_before_seq)

    async def mask(self, channels: list[int]) -> int:
        if self.channels is None:
            raise SpikebandError("no input has arrived yet, so there are no channels to mask")
        if channels and max(channels) >= self.channels:
            raise SpikebandError(f"there is no channel {max(channels)}; the channels are 0 to {self.channels - 1}")
        async with self._changing:
            await self._leave_out({*channels, *self.dropped})
            self.masked = sorted(set(channels))
            return self._driver.seq

    def keep_up(self) -> None:
        """Start the channel review or the recalibration, if one is due and none is under way."""
        if self._upkeep_task is None or self._upkeep_task.done():
            decoder = self.by_id.get(self._driver.source)
            review, recalibrate = self.upkeep.due_review(decoder), self.upkeep.due_recalibration(decoder)
            if review or recalibrate:
                self._upkeep_task = asyncio.create_task(self._keep_up(review, recalibrate, self._driver.source))

    async def _keep_up(
        self, review: Callable[[], set[int]] | None, recalibrate: Callable[[], Decoder | None] | None, source: str
    ) -> None:
        try:
            if review:
                unsound = sorted(await asyncio.to_thread(review))
                if self._engine.settings.adapt.drop_channels and unsound != self.dropped:
                    async with self._changing:
                        await self._leave_out({*self.masked, *unsound})
                        self.dropped = unsound
            if recalibrate and (decoder := await asyncio.to_thread(recalibrate)):
                await self._adopt(decoder, source)
            self.upkeep_error = None
        except Exception as error:
            self.upkeep_error = str(error)

    async def _adopt(self, decoder: Decoder, replaced: str) -> None:
        file = await asyncio.to_thread(files.to_bytes, decoder)
        async with self._changing:
            masked = await asyncio.to_thread(decoder.without, self._driver.masked)
            # The operator's own choice, made meanwhile or for later, comes first.
            if self._driver.source == replaced and not self._driver.scheduled and not self._driver.is_frozen:
                if self.by_id[replaced].method == decoder.method and replaced != next(iter(self.by_id)):
                    del self.by_id[replaced]  # it stays in the session
                self.add(decoder, file)
                self._driver.use(masked)

    async def _leave_out(self, channels: set[int]) -> None:
        driver, solved, masked = self._driver, {}, tuple(sorted(channels))
        for decoder in driver.decoders():
            solved[decoder.id] = await asyncio.to_thread(self.by_id[decoder.id].without, masked)
        if driver.scheduled and driver.scheduled[1]:
            driver.scheduled = driver.scheduled[0], solved[driver.scheduled[1].id]
        driver.mask(masked, solved.get(driver.source))

    def close(self) -> None:
        self._trainer.close()

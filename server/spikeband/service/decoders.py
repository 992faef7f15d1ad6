"""The session's decoders, and each change of which one drives and which channels it reads."""

import asyncio
from typing import Any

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

    def add(self, decoder: Decoder, file: bytes) -> None:
        self.by_id[decoder.id] = decoder
        self._log.decoder(decoder.id, file)

    async def train(self, request: Train) -> dict[str, Any]:
        if self.is_training:
            raise SpikebandError("a decoder is already being trained")
        defaults = self._engine.settings.training.model_dump(exclude_unset=True)
        settings = defaults | request.settings.model_dump(exclude_unset=True)
        settings["mask"] = sorted({*settings.get("mask", ()), *self._driver.masked})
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
        width, masked = self._engine.width, tuple(sorted(set(channels)))
        if width is None and self._driver.decoder:
            width = self._driver.decoder.channels
        if width is None:
            raise SpikebandError("no input has arrived yet, so there are no channels to mask")
        if masked and masked[-1] >= width:
            raise SpikebandError(f"there is no channel {masked[-1]}; the channels are 0 to {width - 1}")
        async with self._changing:
            driver, solved = self._driver, {}
            for decoder in driver.decoders():
                solved[decoder.id] = await asyncio.to_thread(self.by_id[decoder.id].without, masked)
            if driver.scheduled and driver.scheduled[1]:
                driver.scheduled = driver.scheduled[0], solved[driver.scheduled[1].id]
            driver.mask(masked, solved.get(driver.source))
            return driver.seq

    def close(self) -> None:
        self._trainer.close()

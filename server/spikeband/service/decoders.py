"""The session's decoders, and each change of which one drives and which channels it reads."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.engine.engine import Engine
from spikeband.engine.update import HAND
from spikeband.engine.upkeep import Upkeep
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Train
from spikeband.store import decoder_files
from spikeband.store.session.log import SessionLog


class Decoders:
    """`offload` runs slow work: in a thread for the server, and in line for a study, which must repeat exactly."""

    def __init__(
        self,
        engine: Engine,
        log: SessionLog,
        train: Callable[[Train], tuple[Decoder, bytes]],
        offload: Callable[..., Awaitable[Any]],
    ) -> None:
        self.by_id: dict[str, Decoder] = {}
        self.is_training = False
        self._engine, self._driver, self._log = engine, engine.driver, log
        self._train, self._offload = train, offload
        self._changing = asyncio.Lock()
        self.masked: list[int] = []  # by the operator
        self.dropped: list[int] = []  # for their health
        self.upkeep = Upkeep(engine.settings, engine.driver)
        self.upkeep_error: str | None = None
        if decoder := engine.driver.decoder:
            self.add(decoder, decoder_files.to_bytes(decoder))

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
            await self._offload(self._log.flush)
            if self._log.error:
                raise SpikebandError(f"training reads the session, which cannot be written: {self._log.error}")
            decoder, file = await self._offload(self._train, request)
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
            decoder = await self._offload(self.by_id[source].without, self._driver.masked)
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

    def due_upkeep(self) -> Coroutine[Any, Any, None] | None:
        """The channel review or the recalibration, if one is due. Finish it before asking again."""
        decoder = self.by_id.get(self._driver.source)
        review, recalibrate = self.upkeep.due_review(decoder), self.upkeep.due_recalibration(decoder)
        return self._keep_up(review, recalibrate, self._driver.source) if review or recalibrate else None

    async def _keep_up(
        self, review: Callable[[], set[int]] | None, recalibrate: Callable[[], Decoder | None] | None, source: str
    ) -> None:
        try:
            if review:
                unsound = sorted(await self._offload(review))
                if self._engine.settings.adapt.drop_channels and unsound != self.dropped:
                    async with self._changing:
                        await self._leave_out({*self.masked, *unsound})
                        self.dropped = unsound
            if recalibrate and (decoder := await self._offload(recalibrate)):
                await self._adopt(decoder, source)
            self.upkeep_error = None
        except Exception as error:
            self.upkeep_error = str(error)

    async def _adopt(self, decoder: Decoder, replaced: str) -> None:
        file = await self._offload(decoder_files.to_bytes, decoder)
        async with self._changing:
            masked = await self._offload(decoder.without, self._driver.masked)
            # The operator's own choice, made meanwhile or for later, comes first.
            if self._driver.source == replaced and not self._driver.scheduled and not self._driver.is_frozen:
                if self.by_id[replaced].method == decoder.method and replaced != next(iter(self.by_id)):
                    del self.by_id[replaced]  # it stays in the session
                self.add(decoder, file)
                self._driver.use(masked)

    async def _leave_out(self, channels: set[int]) -> None:
        driver, solved, masked = self._driver, {}, tuple(sorted(channels))
        for decoder in driver.decoders():
            solved[decoder.id] = await self._offload(self.by_id[decoder.id].without, masked)
        if driver.scheduled and driver.scheduled[1]:
            driver.scheduled = driver.scheduled[0], solved[driver.scheduled[1].id]
        driver.mask(masked, solved.get(driver.source))

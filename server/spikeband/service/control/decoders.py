"""The session's decoders, and each change of which one drives and which channels it reads."""

import asyncio
import io
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.training import fine_tuning
from spikeband.engine.engine import Engine
from spikeband.engine.monitor import accept
from spikeband.engine.sources.external import External
from spikeband.engine.update import HAND
from spikeband.engine.upkeep import Upkeep
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Load, Train
from spikeband.store import archive, decoder_files
from spikeband.store.session.log import SessionLog
from spikeband.store.session.resume import LeftOut, ResumeState

SURE_S = 1.0  # of signals at their new level


async def in_line(job: Callable[..., Any], *arguments: Any) -> Any:
    return job(*arguments)


def finished(work: Coroutine[Any, Any, Any]) -> Any:
    """The result of a coroutine that never has to wait."""
    try:
        work.send(None)
    except StopIteration as end:
        return end.value
    raise RuntimeError("work that runs in line has waited")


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
        self.outside: dict[str, External] = {}  # the decoders in other processes that have made themselves known
        self.is_training = False
        self._engine, self._driver, self._log = engine, engine.driver, log
        self._train, self._offload = train, offload
        self._changing = asyncio.Lock()
        self._parts: list[bytes] = []  # of a file that is being loaded
        self._choices = 0  # how often the operator has chosen a source
        self.left_out = LeftOut(excluded=sorted(set(engine.settings.training.mask)))
        self.dropped: list[int] = []  # for their health
        self.upkeep = Upkeep(engine.settings, engine.driver)
        self.upkeep_error: str | None = None
        if decoder := engine.driver.decoder:
            self.add(decoder, decoder_files.to_bytes(decoder))
            self.left_out.excluded = sorted({*self.left_out.excluded, *decoder.excluded})
        if self.left_out.excluded and not engine.epoch:
            self._remember()

    def resume(self, resumed: ResumeState, given: Decoder | None) -> None:
        """All as the operator left it, but frozen if a decoder drove: nobody may be ready for the fingers to move.

        A decoder that is `given` drives only if it is new to the session.
        """
        driver, source, scheduled = self._driver, resumed.source, resumed.scheduled
        self.by_id = {each.id: each for each in resumed.decoders}
        self.outside.update(resumed.outside)
        self.left_out = resumed.left_out
        if given and given.id not in self.by_id:
            self._engine.check_fits(given)
            self.add(given, decoder_files.to_bytes(given))
            source, scheduled = given.id, None
        if self.left_out.masked:
            driver.mask(tuple(self.left_out.masked), None)
        choices = [(source, 0), *([(scheduled["source"], scheduled["seq"])] if scheduled else [])]
        if resumed.is_frozen or any(source != HAND for source, _ in choices):
            driver.freeze(True)
        for source, seq in choices:
            driver.use(
                self.by_id[source].without(driver.masked) if source in self.by_id else self.outside.get(source), seq
            )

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
        choices = self._choices
        if mask := request.settings.mask:
            settings = request.settings.model_copy(update={"mask": tuple(self._distinct(mask))})
            request = request.model_copy(update={"settings": settings})
        if self.is_training:
            raise SpikebandError("a decoder is already being trained")
        defaults = self._engine.settings.training.model_dump(exclude_unset=True)
        if request.origin:
            self._check_origin(request)
            defaults = {key: value for key, value in defaults.items() if key not in fine_tuning.KEPT}
        wanted = defaults | request.settings.model_dump(exclude_unset=True)
        excluded = LeftOut(excluded=self.left_out.excluded).for_training(request.settings)
        wanted["mask"] = sorted({*excluded, *self.left_out.masked})
        request = Train.model_validate(request.model_dump(exclude={"settings"}) | {"settings": wanted})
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
        if excluded != self.left_out.excluded:
            self.left_out.excluded = excluded
            self._remember()
        reply: dict[str, Any] = {"decoder": decoder.id, "lag_bins": decoder.lag_bins, "notes": list(decoder.notes)}
        if decoder.shaping and ((output := self._driver.settings.output).gain != 1 or output.smoothing_s):
            reply["notes"].append(
                f"output.gain = {output.gain:g} and output.smoothing_s = {output.smoothing_s:g} still apply"
            )
        if is_overruled := request.activate and choices != self._choices:
            reply["notes"].append("not put to use, because another source was chosen while it trained")
        self._log.event("trained", self._driver.seq, reply | request.model_dump(mode="json", by_alias=True))
        is_used = request.activate and not is_overruled
        return reply | {"seq": await self.use(decoder.id, request.not_before_seq) if is_used else None}

    async def load(self, request: Load) -> dict[str, Any]:
        """Add an earlier day's decoder. It drives once it is chosen."""
        if not request.offset:
            self._parts = []
        if request.offset != sum(map(len, self._parts)) or request.offset > archive.DECODER_BYTES:
            raise SpikebandError("this part does not follow on from the last one, or the file is too large")
        self._parts.append(request.file)
        if request.more:
            return {}
        parts, self._parts = self._parts, []
        file = await self._offload(b"".join, parts)
        decoder = await self._offload(decoder_files.read, io.BytesIO(file))
        self._engine.check_fits(decoder)
        self.add(self.by_id.get(decoder.id, decoder), file)
        if not {*decoder.excluded} <= {*self.left_out.excluded}:
            self.left_out.excluded = sorted({*self.left_out.excluded, *decoder.excluded})
            self._remember()
        self._log.event("loaded", self._driver.seq, {"decoder": decoder.id})
        return {"decoder": decoder.id, "notes": decoder.notes}

    async def accept(self) -> dict[str, Any]:
        """Go on with the decoder in use, scaled to the levels that the signals have now."""
        decoder, guard = self.by_id.get(self._driver.source), self._driver.guard
        if guard is None or guard.unsound_bins * self._driver.bin_s < SURE_S:
            raise SpikebandError(
                f"there is nothing to accept: no change of level has held the fingers for {SURE_S:g} s"
            )
        if decoder is None or (self._driver.alignment and self._driver.settings.adapt.align):
            self._driver.relearn()
            return {"decoder": self._driver.source, "seq": self._driver.seq}
        choices, bins = self._choices, list(self._driver.recent)[-guard.unsound_bins :]
        scaled = await self._offload(accept.accepted, decoder, bins)
        self.add(scaled, await self._offload(decoder_files.to_bytes, scaled))
        return {"decoder": scaled.id, "seq": await self.use(scaled.id, 0) if choices == self._choices else None}

    async def use(self, source: str, not_before_seq: int) -> int:
        if source not in (sources := [HAND, *self.by_id, *self.outside]):
            raise SpikebandError(f"there is no source {source!r}; choose from {', '.join(sources)}")
        self._choices += 1
        async with self._changing:
            if source not in self.by_id:
                return self._driver.use(self.outside.get(source), not_before_seq)
            decoder = await self._offload(self.by_id[source].without, self._driver.masked)
            self._engine.check_fits(decoder)
            return self._driver.use(decoder, not_before_seq)

    async def mask(self, channels: list[int]) -> int:
        if self.channels is None:
            raise SpikebandError("no input has arrived yet, so there are no channels to mask")
        channels = self._distinct(channels)
        async with self._changing:
            await self._leave_out({*channels, *self.dropped})
            self.dropped = sorted(set(self.dropped).difference(channels))
            unmasked = set(self.left_out.masked).difference(channels)
            self.upkeep.health.excuse(unmasked, self._driver.seq)
            self.left_out = LeftOut(sorted(set(channels)), sorted(set(self.left_out.excluded) - unmasked))
            self._remember()
            return self._driver.seq

    def due_upkeep(self) -> Coroutine[Any, Any, None] | None:
        """The channel review or the recalibration, if one is due. Finish it before asking again."""
        decoder = self.by_id.get(self._driver.source)
        review, recalibrate = self.upkeep.due_review(decoder), self.upkeep.due_recalibration(decoder)
        return self._keep_up(review, recalibrate, self._driver.source) if review or recalibrate else None

    def _check_origin(self, request: Train) -> None:
        if request.origin not in self.by_id:
            known = f"choose from {', '.join(self.by_id)}" if self.by_id else "load one first"
            raise SpikebandError(f"there is no decoder {request.origin!r} to start from; {known}")
        fine_tuning.check_origin(
            self.by_id[request.origin], request.method if "method" in request.model_fields_set else None
        )

    def _distinct(self, channels: Sequence[int]) -> list[int]:
        distinct = sorted(set(channels))
        if distinct and distinct[-1] >= (count := self.channels or 0):
            known = f"the channels are 0 to {count - 1}" if count else "no input has arrived yet"
            raise SpikebandError(f"there is no channel {distinct[-1]}; {known}")
        return distinct

    def _remember(self) -> None:
        self._log.event("left_out", self._driver.seq, vars(self.left_out))

    async def _keep_up(
        self, review: Callable[[], set[int]] | None, recalibrate: Callable[[], Decoder | None] | None, source: str
    ) -> None:
        try:
            if review:
                masked = self.left_out.masked
                unsound = sorted((await self._offload(review)).difference(masked))
                if self._engine.settings.adapt.drop_channels and unsound != self.dropped:
                    async with self._changing:
                        await self._leave_out({*self.left_out.masked, *unsound})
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
        if driver.scheduled and isinstance(driver.scheduled[1], Decoder):
            driver.scheduled = driver.scheduled[0], solved[driver.scheduled[1].id]
        driver.mask(masked, solved.get(driver.source))
        self._engine.unreference_masked()

"""The operations that change who drives and what it reads, and the loop's own jobs. All have a slow part."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager, suppress
from typing import IO, Any

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.model import Forecast
from spikeband.decoders.training import fine_tuning
from spikeband.engine import changes
from spikeband.engine.changes import Change, Choice, Job
from spikeband.engine.engine import Engine
from spikeband.engine.left_out import LeftOut
from spikeband.engine.library import Library
from spikeband.engine.snapshot import lineage_of
from spikeband.engine.sources.hand import Hand
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Condition, Load, Train, Use
from spikeband.service.control.external_fits import ExternalFits
from spikeband.service.control.upload import Upload
from spikeband.settings import live
from spikeband.store import decoder_files
from spikeband.store.session.log import SessionLog
from spikeband.store.session.resume import ResumeState
from spikeband.store.training import Training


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
        train: Callable[[Train], Training],
        offload: Callable[..., Awaitable[Any]],
    ) -> None:
        self.library = Library()
        self.is_training = False
        self.job_error: str | None = None
        self._engine, self._loop, self._log = engine, engine.loop, log
        self._train, self._offload = train, offload
        self._changing = asyncio.Lock()  # held from preparing a change until it is applied
        self._upload, self._uploading = Upload(), asyncio.Lock()
        self._choices = 0  # how often the operator has chosen a source

    def begin(self) -> None:
        """For a new session, whose engine may have been given a decoder."""
        self._exclude_too(self._engine.settings.training.mask)
        for decoder in self._loop.snapshot().decoders:
            self._add(decoder, decoder_files.to_bytes(decoder))
            self._exclude_too(decoder.excluded)

    def resume(self, resumed: ResumeState, given: Decoder | None) -> None:
        """For a session whose loop has been resumed. A decoder that is `given` drives only if it is new to it."""
        self.library.external.update(resumed.session.outside_decoders())
        last_recalibrated: dict[str, Choice] = {}
        for id in resumed.session.decoder_ids():
            with suppress(SpikebandError):  # a damaged one must not stop the day
                decoder = resumed.session.decoder(id)
                self.library.add_adapted(decoder, last_recalibrated.get(decoder.lineage, Hand()))
                last_recalibrated[decoder.lineage] = decoder
        for in_use in self._loop.snapshot().decoders:
            self.library.add(in_use)
        given = given and self.library.distinct(given)
        is_new = given is not None and given.id not in self.library.decoders
        if is_new or self._loop.snapshot().is_frozen:
            self._loop.apply(changes.Freeze(True))
        if given and is_new:
            self._engine.check_fits(given)
            self._add(given, decoder_files.to_bytes(given))
            self._loop.apply(changes.using(given))
        with suppress(SpikebandError):  # the operator hears of a missing plug-in on trying to unfreeze
            self._loop.preparation(changes.Freeze(False))()

    def close(self) -> None:
        self._upload.close()

    @property
    def channels(self) -> int | None:
        width = self._engine.width
        if width is None and (decoder := self._loop.snapshot().decoder):
            width = decoder.channels
        return width and width // self._engine.settings.values_per_channel

    async def use(self, request: Use) -> int:
        change = changes.using(self.library.find(request.source), request.not_before_seq, request.between)
        self._choices += isinstance(change, changes.Use)
        async with self._changing:
            return await self._apply(change)

    async def take_up(self, request: Condition) -> int:
        source = self.library.newest(request.source) if request.source else None
        if isinstance(source, Decoder) and source.is_click:
            raise SpikebandError(f"{source.id} is a click decoder, and moves nothing")
        live.check(self._loop.settings, request.settings, self._loop.snapshot().fingers)
        async with self._changing:
            return await self._apply(changes.Condition(request.name, source, request.settings, request.not_before_seq))

    async def mask(self, channels: list[int]) -> int:
        if self.channels is None:
            raise SpikebandError("no input has arrived yet, so there are no channels to mask")
        masked = self._distinct(channels)
        async with self._changing:
            before = self._loop.snapshot().left_out
            seq = await self._apply(changes.Mask(masked, tuple(each for each in before.dropped if each not in masked)))
            unmasked = set(before.masked) - set(masked)
            excluded = self._loop.snapshot().left_out.excluded
            self._loop.apply(changes.Exclude(tuple(each for each in excluded if each not in unmasked)))
            return seq

    async def accept(self) -> dict[str, Any]:
        """Go on with the signals at the level that they have now."""
        async with self._changing:
            job = self._loop.accept_job()
            seq = await self._finish(job, await self._offload(job.run))
            return {"decoder": self._loop.snapshot().chosen.id, "seq": seq}

    def dismiss(self) -> int:
        """The operator says that the targets were missed for another reason than the decoder."""
        state = self._loop.snapshot()
        if not state.is_failing:
            raise SpikebandError("there is nothing to dismiss: the task's targets raise no doubt")
        return self._loop.apply(changes.Judge(lineage_of(state.chosen), is_failing=False))

    async def load(self, request: Load) -> dict[str, Any]:
        """Add an earlier day's decoder. It drives once it is chosen."""
        async with self._uploading:
            upload = await self._offload(self._upload.add, request)
            if upload is None:
                return {}
            with upload:
                read = await self._offload(decoder_files.read, upload)
                self._engine.check_fits(read)
                decoder = await self._offload(self.library.distinct, read)
                if decoder.id not in self.library.decoders:
                    self._add(decoder, await self._offload(_file_of, decoder, upload if decoder is read else None))
        self._exclude_too(decoder.excluded)
        self._log.event("loaded", self._loop.seq, {"decoder": decoder.id, "method": decoder.method})
        return {"decoder": decoder.id, "notes": decoder.notes}

    async def train(self, request: Train) -> dict[str, Any]:
        choices = self._choices
        request, excluded = self._completed(request)
        decoder, file, blocks, parent, rival = await self._trained(request)
        self._add(decoder, file)
        self._exclude(excluded)
        notes, output = list(decoder.notes), self._loop.settings.output
        if decoder.shaping and (output.gain != 1 or output.smoothing_s):
            notes.append(f"output.gain = {output.gain:g} and output.smoothing_s = {output.smoothing_s:g} still apply")
        reply: dict[str, Any] = {"decoder": decoder.id, "lag_bins": decoder.lag_bins, "notes": notes}
        async with self._changing:
            objection = self._objection(choices, rival) if request.activate and not decoder.is_click else None
            if objection:
                notes.append(f"not put to use, because {objection}")
                reply["not_used_because"] = objection
            about = {"method": decoder.method, "trained_on": blocks, "parent": parent}
            self._log.event("trained", self._loop.seq, reply | request.model_dump(mode="json", by_alias=True) | about)
            if self._loop.snapshot().doubts_all and not decoder.is_click:
                self._loop.apply(changes.Excuse(decoder.lineage))
            if not request.activate or objection:
                return reply | {"seq": None}
            return reply | {"seq": await self._apply(changes.using(decoder, request.not_before_seq, request.between))}

    def _objection(self, choices: int, rival: tuple[str, Forecast] | None) -> str | None:
        """Why a decoder that has just been trained should not take over."""
        state = self._loop.snapshot()
        if choices != self._choices or state.overrides.source is not None:
            return "another source was chosen while it trained"
        if rival is None or self.library.lineage(rival[0]) != lineage_of(state.chosen):
            return None
        if not (forecast := rival[1]).is_clearly_worse:
            return None
        return f"{forecast.expected:.2f} bit/s is expected of it, where the decoder in use gave {forecast.measured:.2f}"

    def due_jobs(self) -> Coroutine[Any, Any, None] | None:
        """The loop's own, if any is due. Finish them before asking again."""
        jobs = self._loop.due_jobs()
        return self._run_jobs(jobs) if jobs else None

    async def _run_jobs(self, jobs: list[Job]) -> None:
        self.job_error = None
        for job in jobs:
            try:
                result = await self._offload(job.run)
                async with self._changing:
                    await self._finish(job, result)
            except Exception as error:
                self.job_error = str(error)

    async def _finish(self, job: Job, result: list[Change]) -> int | None:
        """Apply a job's changes, unless the loop has moved on. Returns the first seq that they affect."""
        files = {}
        for change in result:
            await self._offload(self._loop.preparation(change))
            if isinstance(change, changes.Adapt):
                files[change.decoder] = await self._offload(decoder_files.to_bytes, change.decoder)
        if not self._loop.is_current(job):
            return None
        for decoder, file in files.items():
            state = self._loop.snapshot()
            replaced = state.click if decoder.is_click and state.click else state.chosen
            self.library.add_adapted(decoder, replaced)
            self.library.note_successor(replaced.id, decoder.id)
            self._log.decoder(decoder.id, file)
        seq = self._loop.seq
        for change in result:
            self._loop.apply(change)
        return seq

    async def _apply(self, change: changes.Use | changes.UseClick | changes.Condition | changes.Mask) -> int:
        if isinstance(change, changes.Mask):
            await self._offload(self._loop.preparation(change))
        elif isinstance(change.source, Decoder):
            await self._offload(self._loop.preparation(change))
            self._engine.check_fits(change.source)
            self.library.add(change.source)  # a recalibration may have retired it meanwhile
        return self._loop.apply(change)

    def _add(self, decoder: Decoder, file: bytes) -> None:
        self.library.add(decoder)
        self._log.decoder(decoder.id, file)

    def _exclude(self, channels: Sequence[int]) -> None:
        if tuple(channels) != self._loop.snapshot().left_out.excluded:
            self._loop.apply(changes.Exclude(tuple(channels)))

    def _exclude_too(self, channels: Sequence[int]) -> None:
        self._exclude(sorted({*self._loop.snapshot().left_out.excluded, *channels}))

    def _distinct(self, channels: Sequence[int]) -> tuple[int, ...]:
        distinct, count = tuple(sorted(set(channels))), self.channels or 0
        if distinct and distinct[-1] >= count:
            known = f"the channels are 0 to {count - 1}" if count else "no input has arrived yet"
            raise SpikebandError(f"there is no channel {distinct[-1]}; {known}")
        return distinct

    def _completed(self, request: Train) -> tuple[Train, list[int]]:
        """With the server's own settings and masks; and the channels that are excluded once it has succeeded."""
        self._distinct(request.settings.mask)
        defaults = self._engine.settings.training.model_dump(exclude_unset=True)
        if request.origin:
            self._check_origin(request.origin, request.method if "method" in request.model_fields_set else None)
            defaults = {key: value for key, value in defaults.items() if key not in fine_tuning.KEPT}
        left_out = self._loop.snapshot().left_out
        wanted = defaults | request.settings.model_dump(exclude_unset=True)
        wanted["mask"] = left_out.for_training(request.settings)
        excluded = LeftOut(excluded=left_out.excluded).for_training(request.settings)
        return Train.model_validate(request.model_dump(exclude={"settings"}) | {"settings": wanted}), excluded

    def _check_origin(self, id: str, method: str | None) -> None:
        decoders = self.library.decoders
        if id not in decoders:
            known = f"choose from {', '.join(decoders)}" if decoders else "load one first"
            raise SpikebandError(f"there is no decoder {id!r} to start from; {known}")
        fine_tuning.check_origin(decoders[id], method)

    async def _trained(self, request: Train) -> Training:
        async with self._training(request.method):
            return await self._offload(self._train, request)

    async def train_external(
        self, request: Train, labels: Callable[[Train], tuple[bytes, list[str]]], fits: ExternalFits
    ) -> dict[str, Any]:
        """The one that `request` starts from. It goes on driving, or takes over afterwards."""
        name, choices = str(request.origin), self._choices
        async with self._training(name):
            file, blocks = await self._offload(labels, request)
            await fits.fit(name, file)
        self._log.event("fitted", self._loop.seq, {"decoder": name, "trained_on": blocks})
        reply = {"decoder": name, "lag_bins": 0, "notes": []}
        self._loop.apply(changes.Excuse(name))
        if not request.activate or self._objection(choices, None):
            return reply | {"seq": None}
        use = Use(source=name, not_before_seq=request.not_before_seq, between=request.between)
        return reply | {"seq": await self.use(use)}

    @asynccontextmanager
    async def _training(self, method: str) -> AsyncIterator[None]:
        """One at a time, with all of the session on disk."""
        if self.is_training:
            raise SpikebandError("a decoder is already being trained")
        self.is_training = True
        try:
            await self._offload(self._log.flush)
            if self._log.error:
                raise SpikebandError(f"training reads the session, which cannot be written: {self._log.error}")
            yield
        except SpikebandError as error:
            self._log.event("training_failed", self._loop.seq, {"method": method, "error": str(error)})
            raise
        finally:
            self.is_training = False


def _file_of(decoder: Decoder, upload: IO[bytes] | None) -> bytes:
    """The file as it came, if it still is the decoder's."""
    if upload is None:
        return decoder_files.to_bytes(decoder)
    upload.seek(0)
    return upload.read()

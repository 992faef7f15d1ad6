"""What each control request does. docs/protocol.md describes them for users."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from spikeband.engine.update import HAND
from spikeband.errors import SpikebandError
from spikeband.protocol import messages
from spikeband.service.control.decoders import Decoders
from spikeband.service.control.markers import Markers
from spikeband.service.control.requests import Operation, Reply
from spikeband.service.control.task_owner import TaskOwner
from spikeband.service.control.task_relay import TaskRelay
from spikeband.service.data.ingest import Ingest
from spikeband.service.data.pipeline import Pipeline
from spikeband.service.data.timing import percentiles_us
from spikeband.store.session.log import SessionLog

DISK_WAIT_S = 0.5


def operations(
    ingest: Ingest,
    pipeline: Pipeline,
    decoders: Decoders,
    task: TaskRelay,
    owner: TaskOwner,
    markers: Markers,
    log: SessionLog,
    status: Callable[[], Reply],
    publish_status: Callable[[], None],
) -> dict[str, Operation]:
    driver = pipeline.engine.driver

    def lasting(operate: Callable[[Any], Reply | Awaitable[Reply]]) -> Callable[[Any], Awaitable[Reply]]:
        """It takes effect at once, but is answered when it is on disk, so that no crash undoes what was confirmed."""

        async def written(outcome: Reply | Awaitable[Reply]) -> Reply:
            reply = await outcome if inspect.isawaitable(outcome) else outcome
            await asyncio.wait([asyncio.wrap_future(log.hurry())], timeout=DISK_WAIT_S)
            return reply

        return lambda request: written(operate(request))

    async def use(request: messages.Use) -> Reply:
        return {"seq": await decoders.use(request.source, request.not_before_seq)}

    async def mask(request: messages.Mask) -> Reply:
        return {"seq": await decoders.mask(request.channels)}

    def freeze(request: messages.Freeze) -> Reply:
        driver.freeze(request.frozen)
        return {"seq": driver.seq}

    def set_live(request: messages.Set) -> Reply:
        driver.set(request.settings)
        publish_status()  # a task reads its settings there
        return {"seq": driver.seq}

    def drive(request: messages.Drive) -> Reply:
        if request.name in decoders.by_id:
            raise SpikebandError(f"{request.name!r} is a trained decoder; an outside one needs another name")
        return pipeline.answers.drive(request)

    def admit(request: messages.Admit) -> Reply:
        ingest.interrupt()
        stream, sender = pipeline.gate.let_in(request.stream, None if request.sender is None else str(request.sender))
        return {"stream": stream, "sender": sender}

    def event(request: messages.Event) -> Reply:
        ingest.settle()
        return markers.add(request)

    def watch(request: messages.Watch) -> Reply:
        ingest.interrupt()
        pipeline.scope.watch(request.channel)
        return {}

    def run(request: messages.Run) -> Reply:
        task.check_is_free(request)
        if request.action != "stop" and request.protocol != "observation" and driver.source == HAND:
            if request.protocol == "carry-over":
                raise SpikebandError("carry-over starts from an earlier decoder; load one and put it to use first")
            if driver.seq and not driver.has_hand and driver.settings.features != ("lfp",):
                raise SpikebandError(
                    "no hand position is arriving, so nothing would move the fingers. "
                    "Send the hand, use a decoder, or run the observation protocol"
                )
        return task.run(request)

    def note(request: messages.Note) -> Reply:
        log.event("note", driver.seq, {"text": request.text})
        return {"seq": driver.seq}

    async def timing(request: messages.Timing) -> Reply:
        moments = pipeline.stage_times.last()
        if request.reset:
            pipeline.stage_times.clear()
        return {"stages_us": await asyncio.to_thread(percentiles_us, moments)}

    return {
        "status": (messages.Message, lambda _: status()),
        "task": (messages.TaskReport, owner.report),
        "trial": (messages.Trial, lasting(owner.trial)),
        "progress": (messages.Progress, lasting(task.note_progress)),
        "run": (messages.Run, run),
        "event": (messages.Event, lasting(event)),
        "watch": (messages.Watch, watch),
        "load": (messages.Load, lasting(decoders.load)),
        "intend": (messages.Intend, task.intend),
        "train": (messages.Train, lasting(decoders.train)),
        "use": (messages.Use, lasting(use)),
        "drive": (messages.Drive, drive),
        "mask": (messages.Mask, lasting(mask)),
        "freeze": (messages.Freeze, lasting(freeze)),
        "set": (messages.Set, lasting(set_live)),
        "accept": (messages.Message, lasting(lambda _: decoders.accept())),
        "admit": (messages.Admit, lasting(admit)),
        "note": (messages.Note, lasting(note)),
        "timing": (messages.Timing, timing),
    }

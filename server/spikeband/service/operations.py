"""What each control request does. docs/protocol.md describes them for users."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from spikeband.protocol import messages
from spikeband.service.control import Operation, Reply
from spikeband.service.decoders import Decoders
from spikeband.service.ingest import Ingest
from spikeband.service.pipeline import Pipeline
from spikeband.service.task_owner import TaskOwner
from spikeband.service.task_relay import TaskRelay
from spikeband.service.timing import percentiles_us
from spikeband.store.session.log import SessionLog

DISK_WAIT_S = 0.5


def operations(
    ingest: Ingest,
    pipeline: Pipeline,
    decoders: Decoders,
    task: TaskRelay,
    owner: TaskOwner,
    log: SessionLog,
    status: Callable[[], Reply],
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
        return {"seq": driver.seq}

    def admit(request: messages.Admit) -> Reply:
        ingest.interrupt()
        stream, sender = pipeline.gate.let_in(request.stream, None if request.sender is None else str(request.sender))
        return {"stream": stream, "sender": sender}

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
        "run": (messages.Run, task.run),
        "intend": (messages.Intend, task.intend),
        "train": (messages.Train, lasting(decoders.train)),
        "use": (messages.Use, lasting(use)),
        "mask": (messages.Mask, lasting(mask)),
        "freeze": (messages.Freeze, lasting(freeze)),
        "set": (messages.Set, lasting(set_live)),
        "accept": (messages.Message, lasting(lambda _: decoders.accept())),
        "admit": (messages.Admit, lasting(admit)),
        "note": (messages.Note, lasting(note)),
        "timing": (messages.Timing, timing),
    }

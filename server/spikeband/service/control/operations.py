"""What each control request does. docs/protocol.md describes them for users."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from spikeband import registry
from spikeband.engine import changes
from spikeband.engine.sources.external import External
from spikeband.engine.sources.hand import Hand
from spikeband.errors import SpikebandError
from spikeband.protocol import messages
from spikeband.service.control.decoders import Decoders
from spikeband.service.control.external_fits import ExternalFits
from spikeband.service.control.markers import Markers
from spikeband.service.control.requests import Operation, Reply
from spikeband.service.control.screen import ScreenWatch
from spikeband.service.control.task_owner import TaskOwner
from spikeband.service.control.task_relay import TaskRelay
from spikeband.service.control.trainer import Trainer
from spikeband.service.data.ingest import Ingest
from spikeband.service.data.pipeline import Pipeline
from spikeband.service.data.timing import percentiles_us
from spikeband.settings import live
from spikeband.store.session.log import SessionLog

DISK_WAIT_S = 0.5
HISTORY_EVENTS = 50  # in one reply


def operations(
    ingest: Ingest,
    pipeline: Pipeline,
    decoders: Decoders,
    task: TaskRelay,
    owner: TaskOwner,
    markers: Markers,
    screen: ScreenWatch,
    trainer: Trainer,
    fits: ExternalFits,
    raise_alert: Callable[[messages.Alert], None],
    log: SessionLog,
    status: Callable[[], Reply],
    publish_status: Callable[[], None],
) -> dict[str, Operation]:
    loop = pipeline.engine.loop

    def lasting(operate: Callable[[Any], Reply | Awaitable[Reply]]) -> Callable[[Any], Awaitable[Reply]]:
        """It takes effect at once, but is answered when it is on disk, so that no crash undoes what was confirmed."""

        async def written(outcome: Reply | Awaitable[Reply]) -> Reply:
            reply = await outcome if inspect.isawaitable(outcome) else outcome
            await asyncio.wait([asyncio.wrap_future(log.hurry())], timeout=DISK_WAIT_S)
            return reply

        return lambda request: written(operate(request))

    async def use(request: messages.Use) -> Reply:
        if request.source in decoders.library.of_kind(is_click=True):
            return {"seq": await decoders.use(request)}
        if loop.snapshot().overrides.source and request.between != "blocks":
            task.make_way("the source of each trial")
        return unless_waiting({"seq": await decoders.use(request)})

    async def train(request: messages.Train) -> Reply:
        name = request.origin
        if name is None and request.method == "refit":  # ReFIT retrains an external decoder in use that can train
            name = loop.snapshot().chosen.id
        if name in fits.names:
            own = request.model_copy(update={"origin": name})
            return unless_waiting(await decoders.train_external(own, trainer.labels, fits))
        return unless_waiting(await decoders.train(request))

    def unless_waiting(reply: Reply) -> Reply:
        """Nobody knows yet at which seq a trial or a block will end."""
        task.swap_if_due()
        return reply | {"seq": None} if loop.scheduled and loop.scheduled.between else reply

    async def condition(request: messages.Condition) -> Reply:
        return {"seq": await decoders.take_up(request)}

    def progress(request: messages.Progress) -> Reply:
        task.note_progress(request)
        if request.blind:
            publish_status()  # the screens must know before the first condition
        return {}

    async def mask(request: messages.Mask) -> Reply:
        return {"seq": await decoders.mask(request.channels)}

    def freeze(request: messages.Freeze) -> Reply:
        return {"seq": loop.apply(changes.Freeze(request.frozen))}

    def set_live(request: messages.Set) -> Reply:
        live.check(task.settings_in_force(), request.settings, loop.snapshot().fingers)
        if taken := request.settings.keys() & loop.snapshot().overrides.values:
            task.make_way(", ".join(sorted(taken)))
        seq = loop.apply(changes.Set(request.settings, request.not_before_seq))
        publish_status()  # a task reads its settings there
        return {"seq": seq}

    def drive(request: messages.Drive) -> Reply:
        external = External(request.name, len(request.velocity or request.position or ()))
        if decoders.library.external.get(external.id) != external:
            decoders.library.add_external(external, in_use=loop.snapshot().chosen.id)
        fits.note(request.name, request.can_fit)
        return {"used": pipeline.answers.take(request)}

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
        is_installed = request.protocol in (None, *registry.names("tasks"))  # a protocol file checks its own needs
        if request.action == "block" or (request.action == "protocol" and is_installed):
            check_something_can_move(request.protocol if request.action == "protocol" else None)
        return task.run(request)

    def check_something_can_move(protocol: str | None) -> None:
        state = loop.snapshot()
        if protocol in ("observation", "person") or not isinstance(state.chosen, Hand):
            return
        if protocol == "carry-over":
            raise SpikebandError("carry-over starts from an earlier decoder; load one and put it to use first")
        if loop.seq and not state.has_hand and not loop.settings.is_field_potential:
            raise SpikebandError(
                "no hand position is arriving, so nothing would move. "
                "Send the hand, use a decoder, or run the observation protocol or the person protocol"
            )

    def note(request: messages.Note) -> Reply:
        log.event("note", loop.seq, {"text": request.text})
        return {"seq": loop.seq}

    def alert(request: messages.Alert) -> Reply:
        raise_alert(request)
        return {"seq": loop.seq}

    def history(request: messages.History) -> Reply:
        return {"events": [each._asdict() for each in log.history[request.start : request.start + HISTORY_EVENTS]]}

    async def timing(request: messages.Timing) -> Reply:
        moments = pipeline.stage_times.last()
        if request.reset:
            pipeline.stage_times.clear()
        return {"stages_us": await asyncio.to_thread(percentiles_us, moments)}

    return {
        "status": (messages.Message, lambda _: status()),
        "task": (messages.TaskReport, owner.report),
        "trial": (messages.Trial, lasting(owner.trial)),
        "progress": (messages.Progress, lasting(progress)),
        "plan": (messages.Plan, lasting(task.note_plan)),
        "so_far": (messages.History, lambda request: task.so_far(request.start)),
        "condition": (messages.Condition, condition),
        "run": (messages.Run, run),
        "event": (messages.Event, lasting(event)),
        "given": (messages.Given, markers.take_receipt),
        "watch": (messages.Watch, watch),
        "load": (messages.Load, lasting(decoders.load)),
        "intend": (messages.Intend, task.intend),
        "train": (messages.Train, lasting(train)),
        "use": (messages.Use, lasting(use)),
        "drive": (messages.Drive, drive),
        "labels": (messages.LabelsPart, fits.labels),
        "fitted": (messages.Fitted, fits.take),
        "mask": (messages.Mask, lasting(mask)),
        "freeze": (messages.Freeze, lasting(freeze)),
        "set": (messages.Set, lasting(set_live)),
        "accept": (messages.Message, lasting(lambda _: decoders.accept())),
        "dismiss": (messages.Message, lasting(lambda _: {"seq": decoders.dismiss()})),
        "alert": (messages.Alert, lasting(alert)),
        "admit": (messages.Admit, lasting(admit)),
        "note": (messages.Note, lasting(note)),
        "history": (messages.History, history),
        "screen": (messages.Screen, screen.take),
        "timing": (messages.Timing, timing),
    }

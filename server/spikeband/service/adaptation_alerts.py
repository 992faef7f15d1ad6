"""Alerts about adaptation: where it cannot do what its settings ask for, and where it has not been enough."""

import math
from collections.abc import Iterator

from spikeband.engine.free_use.refit import can_refit
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.snapshot import Snapshot
from spikeband.engine.sources.hand import Hand
from spikeband.service.alerts import Alert, Choice, warning
from spikeband.service.control.task_relay import TaskRelay
from spikeband.service.loop_alerts import recovery
from spikeband.settings.training import AdaptSettings

UNTARGETED_S = 60.0
FREE_USE = Choice("Turn on free use", {"op": "set", "settings": {"adapt.free_use": True}})


def found(loop: ClosedLoop, task: TaskRelay) -> Iterator[Alert]:
    state, adapt = loop.snapshot(), loop.settings.adapt
    if isinstance(state.chosen, Hand):
        return
    if bias := state.adaptation.lasting_bias:
        speed = math.hypot(*bias) * loop.settings.output.gain
        text = f"the decoder has had a bias of {speed:.2f} range/s for half a minute. "
        if adapt.free_use:
            yield warning("bias", text + "Free use corrects it while the subject is active")
        else:
            yield warning("bias", text + "Unless the subject rests, recalibrate it, or turn on free use", FREE_USE)
    if state.adaptation.have_clicks_fallen:
        text = "the subject is active, but hardly clicks any more. If control is poor, run a short calibration"
        yield warning("free_use", text, *_way_back(state), *recovery(state, task))
    if idle := _idle(state, adapt):
        yield idle


def _way_back(state: Snapshot) -> list[Choice]:
    origins = (each.origin for each in (state.decoder, state.click) if each and each.origin)
    return [Choice(f"Go back to {origin}", {"op": "use", "source": origin}) for origin in origins]


def _idle(state: Snapshot, adapt: AdaptSettings) -> Alert | None:
    """Why nothing relearns the tuning, although a setting asks for that."""
    if not (adapt.free_use or adapt.recalibration_half_life_s):
        return None
    if state.decoder is None or not can_refit(state.decoder):
        text = f"the tuning of {state.chosen.id} is not relearnt: that takes a Kalman filter which integrates velocity"
        return warning("recalibration", text)
    if adapt.free_use and state.click is None:
        text = "free use tracks the statistics and corrects bias, but needs a click decoder to relearn the tuning"
        return warning("recalibration", text)
    if not adapt.free_use and state.adaptation.untargeted_s >= UNTARGETED_S:
        text = "continuous recalibration needs a task's targets, and has had none for a minute. "
        return warning("recalibration", text + "Free use learns from the subject's clicks instead", FREE_USE)
    return None

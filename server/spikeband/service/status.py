"""The parts of the status that describe the closed loop and its input. docs/protocol.md has every key."""

import dataclasses
from functools import cache
from statistics import fmean
from typing import Any

import numpy as np

from spikeband import registry
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.method import learns_intention
from spikeband.decoders.training import fine_tuning
from spikeband.engine.library import Library
from spikeband.engine.loop import ClosedLoop
from spikeband.service.alerts import Alert
from spikeband.service.data.pipeline import Pipeline
from spikeband.settings import live


def of_input(pipeline: Pipeline) -> dict[str, Any]:
    engine, settings = pipeline.engine, pipeline.engine.settings
    formats = [stream.format for stream in engine.streams.values()] + ([engine.hand.format] if engine.hand else [])
    return {
        "last_rejection": pipeline.last_rejection,
        "senders": {str(sender): dataclasses.asdict(each) for sender, each in pipeline.receipts.items()},
        "barred_senders": [{"stream": stream, "sender": sender} for stream, sender in pipeline.gate.barred],
        "blanked": fmean(pipeline.blanked or [0]),
        "epoch": engine.epoch,
        "bin_s": settings.bin_s,
        "band_hz": settings.band_hz,
        "channels": engine.width and engine.width // settings.values_per_channel,
        "lookahead_s": settings.lookahead_s,
        "features": settings.features,
        "field_potential": settings.is_field_potential,
        "values_per_channel": settings.values_per_channel,
        "streams": [format.describe() for format in formats],
    }


def of_loop(loop: ClosedLoop, library: Library) -> dict[str, Any]:
    state, values = loop.snapshot(), live.values(loop.settings)
    decoder, fit = state.decoder, state.match and state.match.score
    waiting = state.scheduled
    untrained = np.flatnonzero(~decoder.active[:: decoder.values_per_channel]).tolist() if decoder else []
    return {
        "settings": values,
        "changed_settings": {key: values[key] for key in state.changed_keys},
        "source": state.chosen.id,
        "next_source": waiting and {"source": waiting.source.id, "between": waiting.between},
        "frozen": state.is_frozen,
        "fingers": state.fingers,
        "has_hand": state.has_hand,
        "decoders": [*library.of_kind(is_click=False), *library.external],
        "click_decoder": state.click and state.click.id,
        "click_decoders": list(library.of_kind(is_click=True)),
        "pressed": state.is_pressed,
        "bias": state.bias,
        "decoder_traits": {id: _traits(each) for id, each in library.decoders.items()},
        "methods": registry.names("decoders"),
        "refit_methods": _refit_methods(),
        "decoder_notes": decoder.notes if decoder else (),
        "decoder_ancestors": decoder.ancestors if decoder else (),
        "fit": 0.0 if state.is_failing else fit,
        "masked": state.left_out.masked,
        "excluded_channels": state.left_out.excluded,
        "dropped_channels": state.left_out.dropped,
        "untrained_channels": untrained,
        "flat_channels": state.array.flat_channels,
        "noisy_channels": state.array.noisy_channels,
    }


def of_alerts(alerts: list[Alert]) -> dict[str, Any]:
    return {
        "alerts": [alert.described() for alert in alerts],
        "alarms": [alert.text for alert in alerts if alert.level == "alarm"],
        "warnings": [alert.text for alert in alerts if alert.level == "warning"],
        "choices": [choice._asdict() for alert in alerts for choice in alert.choices],
    }


def _traits(decoder: Decoder) -> dict[str, Any]:
    fine_tunes = fine_tuning.is_possible(decoder)
    return {"method": decoder.method, "refit": decoder.is_refit, "fine_tunes": fine_tunes, "origin": decoder.origin}


@cache
def _refit_methods() -> list[str]:
    return [name for name in registry.names("decoders") if learns_intention(name)]

"""How a recording will be read, in plain values."""

from itertools import pairwise
from typing import Any

import numpy as np

from spikeband.decoders.training.finger_range import look_like_fingers
from spikeband_clients.recordings.recording import Recording, Track


def summary(recording: Recording) -> dict[str, Any]:
    return {
        "format": recording.description,
        "streams": [
            _described(track) | {"epoch": epoch} for epoch, each in enumerate(recording.epochs) for track in each
        ],
        **_positions(recording),
        "targets": len(recording.cues),
        "warnings": recording.warnings,
        **recording.details,
    }


def _described(track: Track) -> dict[str, Any]:
    stretches = [each for each in track.stretches if each.length]
    lost = [after.first_sample - before.first_sample - before.length for before, after in pairwise(stretches)]
    return track.format.describe() | {
        "samples": track.samples,
        "seconds": track.samples / track.format.rate_hz,
        "gaps": sum(each > 0 for each in lost),
        "missing_samples": sum(lost),
    }


def _positions(recording: Recording) -> dict[str, Any]:
    """They show a wrong column, calibration or clock at a glance."""
    low, high, known_s, kept = np.inf, -np.inf, 0.0, []
    whole_s = 0.0
    for tracks in recording.epochs:
        if not (neural := next((track for track in tracks if track.format.kind != "hand"), None)):
            continue
        whole_s += neural.samples / neural.format.rate_hz
        spans = np.array([(each.first_sample, each.first_sample + each.length) for each in neural.stretches]).reshape(
            -1, 2
        )
        starts, stops = spans.T / neural.format.rate_hz
        for block in (each for track in tracks if track.format.kind == "hand" for each in track.blocks(10.0)):
            values, rate_hz = block.samples * block.format.scale, block.format.rate_hz
            is_known, middles = (
                np.isfinite(values).all(axis=1),
                (block.first_sample + 0.5 + np.arange(len(values))) / rate_hz,
            )
            known_s += (is_known & (np.searchsorted(starts, middles) > np.searchsorted(stops, middles))).sum() / rate_hz
            known = values[np.isfinite(values)]
            low, high = min(low, known.min(initial=np.inf)), max(high, known.max(initial=-np.inf))
            kept.append(values[:: max(1, round(rate_hz / 20))].copy())
    is_bounded = look_like_fingers(kept) if recording.is_bounded is None else recording.is_bounded
    return {
        "position_range": [float(low), float(high)] if low <= high else None,
        "position_share": min(1.0, float(known_s) / whole_s),
        "bounded": is_bounded if kept else None,
    }

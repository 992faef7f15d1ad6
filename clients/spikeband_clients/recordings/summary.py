"""How a recording will be read, in plain values."""

from itertools import pairwise
from typing import Any

import numpy as np

from spikeband_clients.recordings.recording import Recording, Track


def summary(recording: Recording) -> dict[str, Any]:
    return {
        "format": recording.description,
        "streams": [
            _described(track) | {"epoch": epoch} for epoch, each in enumerate(recording.epochs) for track in each
        ],
        "position_range": _position_range(recording),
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


def _position_range(recording: Recording) -> list[float] | None:
    """It shows a wrong column or a wrong calibration at a glance."""
    low, high = np.inf, -np.inf
    for track in (track for tracks in recording.epochs for track in tracks if track.format.kind == "hand"):
        for block in track.blocks(10.0):
            known = block.samples[np.isfinite(block.samples)] * track.format.scale
            low, high = min(low, known.min(initial=np.inf)), max(high, known.max(initial=-np.inf))
    return [float(low), float(high)] if low <= high else None

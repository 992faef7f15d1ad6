"""Offline work from Python: read a recording, score decoders and features, and simulate a day."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spikeband_analysis.library.data import Recording, read
    from spikeband_analysis.library.offline import across_days, compare_features, evaluate
    from spikeband_analysis.library.results import AcrossDays, ClickEvaluation, Evaluation
    from spikeband_analysis.library.simulation import SimulatedSession, simulate

__all__ = [
    "AcrossDays",
    "ClickEvaluation",
    "Evaluation",
    "Recording",
    "SimulatedSession",
    "across_days",
    "compare_features",
    "evaluate",
    "read",
    "simulate",
]

# Loaded on first use, so that each command waits only for what it needs.
_NAMES = {
    "data": ("Recording", "read"),
    "offline": ("across_days", "compare_features", "evaluate"),
    "results": ("AcrossDays", "ClickEvaluation", "Evaluation"),
    "simulation": ("SimulatedSession", "simulate"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES.items():
        if name in names:
            return getattr(importlib.import_module(f"spikeband_analysis.library.{module}"), name)
    raise AttributeError(f"module 'spikeband_analysis' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

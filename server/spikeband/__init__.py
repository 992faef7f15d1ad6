"""Real-time decoding of finger movements from intracortical recordings."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spikeband.decoders.training.labels import Labels
    from spikeband.errors import SpikebandError
    from spikeband.features.band_power import SpikeBandPower
    from spikeband.settings import TrainingSettings
    from spikeband.store.decoder_files import Decoder
    from spikeband.store.session.reader import Session
    from spikeband.store.tables import Table
    from spikeband.store.training import import_model, train, train_from

__all__ = [
    "Decoder",
    "Labels",
    "Session",
    "SpikeBandPower",
    "SpikebandError",
    "Table",
    "TrainingSettings",
    "import_model",
    "train",
    "train_from",
]

# Loaded on first use, so that a client does not wait a second for SciPy.
_MODULES = {
    "Decoder": "store.decoder_files",
    "Labels": "decoders.training.labels",
    "import_model": "store.training",
    "Session": "store.session.reader",
    "SpikeBandPower": "features.band_power",
    "SpikebandError": "errors",
    "Table": "store.tables",
    "TrainingSettings": "settings",
    "train": "store.training",
    "train_from": "store.training",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("spikeband")
    if name not in _MODULES:
        raise AttributeError(f"module 'spikeband' has no attribute {name!r}")
    return getattr(importlib.import_module(f"spikeband.{_MODULES[name]}"), name)

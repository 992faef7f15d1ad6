"""What a package needs to add a decoder or a feature. `spikeband_clients.plugins` has tasks, rigs and readers."""

import importlib
from typing import TYPE_CHECKING, Any

from spikeband.settings.base import Section

if TYPE_CHECKING:
    from spikeband.decoders.plugin import DecoderPlugin, TrainingData
    from spikeband.features.plugin import FeaturePlugin
    from spikeband.plugins.conformance import check_decoder, check_feature

__all__ = ["DecoderPlugin", "FeaturePlugin", "Section", "TrainingData", "check_decoder", "check_feature"]


def __getattr__(name: str) -> Any:
    """Loaded on first use: every command loads each plug-in's settings, which need only `Section`."""
    if name not in __all__:
        raise AttributeError(f"module 'spikeband.plugins' has no attribute {name!r}")
    module = (
        "plugins.conformance"
        if name.startswith("check_")
        else "features.plugin"
        if "Feature" in name
        else "decoders.plugin"
    )
    return getattr(importlib.import_module(f"spikeband.{module}"), name)

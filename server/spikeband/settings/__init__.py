"""Every setting. One file serves all commands, and each reads the keys that concern it."""

from typing import TYPE_CHECKING, Any

from spikeband.settings import sections
from spikeband.settings.features import FeatureSettings
from spikeband.settings.server import KeySettings, ServerSettings
from spikeband.settings.training import TrainingSettings

if TYPE_CHECKING:
    Settings = ServerSettings
    SubjectSettings: Any
    TaskSettings: Any

__all__ = ["FeatureSettings", "KeySettings", "Settings", "SubjectSettings", "TaskSettings", "TrainingSettings"]


def __getattr__(name: str) -> Any:
    """The names that other packages have a part in load those packages, so they wait for their first use."""
    if name == "Settings":
        return sections.whole_model()
    if name in __all__:
        return sections.registered()[name.removesuffix("Settings").lower()]
    raise AttributeError(f"module 'spikeband.settings' has no attribute {name!r}")

"""What talks to a spikeband server: send samples, follow positions, control it. `aio` has the same for asyncio."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spikeband.settings import KeySettings as Keys
    from spikeband_clients.api.control import Control
    from spikeband_clients.api.drive import Bin, drive
    from spikeband_clients.api.feed import Feed
    from spikeband_clients.api.source import Hand, Source

__all__ = ["Bin", "Control", "Feed", "Hand", "Keys", "Source", "drive"]


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that listing the commands does not wait for NumPy and ZeroMQ."""
    if name == "Keys":
        return importlib.import_module("spikeband.settings").KeySettings
    if name not in __all__:
        raise AttributeError(f"module 'spikeband_clients' has no attribute {name!r}")
    module = {"Hand": "source", "Bin": "drive"}.get(name, name.lower())
    return getattr(importlib.import_module(f"spikeband_clients.api.{module}"), name)

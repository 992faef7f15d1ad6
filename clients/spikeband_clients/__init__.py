"""What talks to a spikeband server: send samples, follow positions, control it."""

from spikeband.settings import KeySettings as Keys
from spikeband_clients.api.control import Control
from spikeband_clients.api.feed import Feed
from spikeband_clients.api.source import Source

__all__ = ["Control", "Feed", "Keys", "Source"]

"""What a package needs to add a task, a rig or a file reader. `spikeband.plugins` has decoders and features."""

from spikeband_clients.recordings.plugin import ReaderPlugin, Samples
from spikeband_clients.rigs.rig import Chunk, Request, RigLostError, numbered_columns
from spikeband_clients.tasks.plugin import Screen, TaskPlugin

__all__ = ["Chunk", "ReaderPlugin", "Request", "RigLostError", "Samples", "Screen", "TaskPlugin", "numbered_columns"]

"""A way to train a decoder. Each is an entry point in the group `spikeband.decoders`."""

from abc import ABC, abstractmethod

from spikeband import registry
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.model import Trained, TrainingSet
from spikeband.settings import TrainingSettings
from spikeband.settings.training import BIOFEEDBACK


class Method(ABC):
    history_s = 0.0  # how far back its inputs reach, unless `training.history_bins` is set
    _is_refit = False  # whether its labels are the intention in a closed-loop block, and not measured movement
    _is_network = False  # whether it averages its history, takes seconds to train, and can pool hand control

    @abstractmethod
    def train(
        self, name: str, training_set: TrainingSet, settings: TrainingSettings, base: Decoder | None, /
    ) -> Trained:
        """`base` is the decoder that drove the fingers, if one did."""


def learns_intention(name: str) -> bool:
    """Ours say so in their class. A plug-in says so by its name, as released, so that it need not be loaded to ask."""
    if registry.is_ours("decoders", name):
        return registry.load("decoders", name)._is_refit
    return name.endswith("refit")


def is_network(name: str) -> bool:
    return registry.is_ours("decoders", name) and registry.load("decoders", name)._is_network


def learns_in_closed_loop(name: str) -> bool:
    """Whether it learns from bins in which a decoder drove."""
    if name in BIOFEEDBACK:
        return not BIOFEEDBACK[name].selects
    return learns_intention(name)

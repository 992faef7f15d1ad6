"""A way to train a decoder. Each is an entry point in the group `spikeband.decoders`."""

from abc import ABC, abstractmethod

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.model import Trained, TrainingSet
from spikeband.settings import TrainingSettings


class Method(ABC):
    history_s = 0.0  # how far back its inputs reach, unless `training.history_bins` is set

    @abstractmethod
    def train(self, name: str, lessons: TrainingSet, settings: TrainingSettings, base: Decoder | None) -> Trained:
        """`base` is the decoder that drove the fingers, if one did."""

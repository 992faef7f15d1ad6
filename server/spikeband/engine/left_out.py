"""The channels that are not to be read, each under its reason."""

from dataclasses import dataclass

from spikeband.settings import TrainingSettings


@dataclass(frozen=True)
class LeftOut:
    masked: tuple[int, ...] = ()  # by the operator
    dropped: tuple[int, ...] = ()  # by the monitor, while they are bad
    excluded: tuple[int, ...] = ()  # from every training, by the mask of an earlier one

    @property
    def of_decoding(self) -> tuple[int, ...]:
        return tuple(sorted({*self.masked, *self.dropped}))

    def for_training(self, settings: TrainingSettings) -> list[int]:
        """Only an empty mask that is given in so many words brings the excluded ones back."""
        is_cleared = "mask" in settings.model_fields_set and not settings.mask
        excluded = () if is_cleared else self.excluded
        return sorted({*settings.mask, *self.masked, *excluded})

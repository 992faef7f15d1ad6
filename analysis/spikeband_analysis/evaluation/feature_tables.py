"""Tables of several features of one recording, each to be compared with the others."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.protocol.wire import Block
from spikeband.settings import Settings
from spikeband.settings.features import CALIBRATED, FIELD_POTENTIAL
from spikeband.store.tables import Table
from spikeband_analysis.evaluation.extraction import extract, table_of
from spikeband_clients.recordings import units as sorted_units
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording

LIVE = tuple(name for name in registry.names("features") if name != FIELD_POTENTIAL)
REFERENCES = ("none", "average", "regression")
SORTED = ("units", "units+hash")
THRESHOLDS_RMS = {"tcr": (-3.0, -3.75, -4.5), "lbtcr": (1.75, 2.25, 2.75, 3.25)}


def feature_table(
    path: Path,
    choices: Choices,
    settings: Settings,
    feature: str,
    threshold: float | None,
    noise_uv: float,
    units: Path | None,
) -> Table:
    recording = open_recording(path, choices)
    if feature in SORTED:
        table = table_of(recording, settings.replace(features=("sbp",)))
        rates = sorted_units.rates(
            units or path, table.bin_numbers, table.bin_s, feature == "units+hash", recording.clock
        )
        return dataclasses.replace(table, features=rates, faults=None, settings=None)
    if any(track.format.kind == "features" for track in recording.neural()):
        raise SpikebandError(f"{path} holds features already; comparing features or adding noise takes raw samples")
    names = feature.split("+")
    changes: dict[str, object] = dict.fromkeys(CALIBRATED, ())
    changes["features"] = [name for name in names if name in LIVE] or settings.features
    changes["reference"] = next((name for name in names if name in REFERENCES), settings.reference)
    changes |= {} if threshold is None else {f"{feature}_threshold_rms": threshold}
    return extract(
        recording, settings.replace(**changes), lambda blocks: _noisy(blocks, noise_uv, settings.training.seed)
    )


def _noisy(blocks: Iterator[Block], noise_uv: float, seed: int) -> Iterator[Block]:
    """The same draw at every level and for every feature, so that they differ by nothing else."""
    rng = np.random.default_rng(seed)
    for block in blocks:
        if noise_uv and block.format.kind != "hand":
            noise = rng.standard_normal(block.samples.shape, np.float32) * np.float32(noise_uv / block.format.scale)
            block = block._replace(
                format=dataclasses.replace(block.format, dtype="float32"), samples=noise + block.samples
            )
        yield block


def check_names(features: Sequence[str], has_noise: bool) -> None:
    for feature in features:
        if feature not in SORTED and not set(feature.split("+")) <= {*LIVE, *REFERENCES}:
            raise SpikebandError(
                f"there is no feature {feature!r}; choose from {', '.join(LIVE + SORTED + REFERENCES)}"
            )
        if len(set(feature.split("+")).intersection(REFERENCES)) > 1:
            raise SpikebandError(f"{feature!r} names two references")
        if feature in SORTED and has_noise:
            raise SpikebandError("noise cannot be added to sorted units")

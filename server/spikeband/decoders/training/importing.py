"""Makes an ordinary decoder of a lab's own network, with the statistics of the table that it was trained on."""

import time

import numpy as np

from spikeband.decoders.decoder import Decoder, Runner, identified
from spikeband.decoders.imported.model import Imported
from spikeband.decoders.stats.active import ActiveStatistics
from spikeband.decoders.table import Table
from spikeband.decoders.training.channels import z_scoring
from spikeband.decoders.training.training_set import FEWEST_BINS, are_fingers
from spikeband.errors import SpikebandError
from spikeband.protocol import limits

MOST_OF_A_BIN = 0.5  # that a step may take
TIMED_STEPS = 9


def imported(file: bytes, table: Table, takes_raw: bool, gives_position: bool) -> Decoder:
    if len(table) < FEWEST_BINS:
        raise SpikebandError(f"too little data: {len(table)} bins, and the statistics need at least {FEWEST_BINS}")
    if table.settings and table.settings.is_field_potential:
        raise SpikebandError("these features are field potentials, which only a biofeedback cursor reads")
    scoring = z_scoring(table, (), keeps_duplicates=True)
    # The guard scales a near-silent channel by more than its own SD. The model is given what it learnt from.
    offset, scale = 0 * scoring.mean, 1 / np.sqrt(np.maximum(1 - scoring.lacking, 1e-12))
    if takes_raw:
        offset, scale = scoring.mean, scoring.sd
    model = Imported(np.frombuffer(file, np.uint8), offset, scale, gives_position)
    if not 0 < model.runtime.fingers <= limits.FINGERS:
        raise SpikebandError(f"its first output has {model.runtime.fingers} values, and may have 1 to {limits.FINGERS}")
    rest_position, is_bounded = np.full(model.runtime.fingers, 0.5), True
    if table.position is not None and np.isfinite(table.position).all(axis=1).any():
        rest_position, is_bounded = np.nanmean(table.position, axis=0), are_fingers(table)
    decoder = Decoder(
        id="",
        method=model.kind,
        bin_s=table.bin_s,
        settings=table.settings,
        lag_bins=0,
        history_bins=0,
        **scoring.kept(),
        rest_position=rest_position,
        is_bounded=is_bounded,
        model=model,
        notes=scoring.notes,
        habit=ActiveStatistics.measured(table, scoring.ranges, scoring.active),
        streams=table.streams,
    )
    if (step_s := seconds_a_step(decoder)) > MOST_OF_A_BIN * table.bin_s:
        raise SpikebandError(
            f"it is too slow: a step takes {1000 * step_s:.3g} ms here, over half of a bin of {1000 * table.bin_s:g} ms"
        )
    return identified(decoder)


def seconds_a_step(decoder: Decoder) -> float:
    """The median."""
    runner, times = Runner(decoder), []
    for _ in range(TIMED_STEPS):
        began = time.perf_counter()
        runner.step(runner.position)
        times.append(time.perf_counter() - began)
    return float(np.median(times))

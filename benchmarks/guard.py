"""How often the guard holds the fingers on real recordings, and how soon it catches a fault that is put in."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import recordings

from spikeband import Decoder, Table, train
from spikeband.settings import Settings
from spikeband_analysis.evaluation.days import served
from spikeband_clients.display.progress import print_table

FAULT_BINS, FAULTS = 80, 50


def caught(decoder: Decoder, features: np.ndarray, factor: float) -> float:
    """The median number of bins that pass as sound after the array's level is multiplied."""
    waits: list[float] = []
    for start in np.linspace(FAULT_BINS, len(features) - FAULT_BINS, FAULTS, dtype=int):
        rows = features[start - FAULT_BINS : start + FAULT_BINS] * np.repeat([1, factor], FAULT_BINS)[:, None]
        still = ~decoder.decode(rows)[1][FAULT_BINS:].any(axis=1)
        waits.append(int(still.argmax()) if still.any() else np.inf)
    return float(np.median(waits))


def cases() -> Iterator[tuple[str, Table]]:
    for name, table in recordings.tables():
        yield name, table
        if table.features.shape[1] > 15:
            yield f"{name}, 15 channels", recordings.narrowed(table, 15, seed=1)
        if name == "reaches":
            thinned = np.random.default_rng(0).binomial(table.features.astype(int), 0.1)
            yield f"{name}, a tenth of the spikes", dataclasses.replace(table, features=thinned)


def main() -> None:
    rows = []
    for name, table in cases():
        cut = len(table) // 3
        decoder, rest = train(table.rows(slice(cut))), table.features[cut:]
        bins = list(served(decoder, Table(rest, table.bin_s), Settings()))
        qualities, dropping = [each.update.quality for each in bins], np.mean([bool(each.dropped) for each in bins])
        held, flagged = np.mean([each.is_still for each in qualities]), np.mean([each != "ok" for each in qualities])
        rows.append(
            [name, 100 * held, 100 * flagged, 100 * dropping, caught(decoder, rest, 0), caught(decoder, rest, 3)]
        )
    columns = ["table", "% held", "% not ok", "% with a channel dropped", "bins to catch zeros", "and 3 times"]
    print_table("The guard, trained on the first third and run on the rest", columns, rows)


if __name__ == "__main__":
    main()

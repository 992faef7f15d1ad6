"""How often the guards hold the fingers on real recordings, and how soon they catch a fault that is put in."""

import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import recordings

from spikeband import Decoder, Table, train
from spikeband.engine.engine import Engine
from spikeband.engine.update import is_still
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.service.decoders import Decoders, finished, in_line
from spikeband.settings import Settings
from spikeband.store.session.log import SessionLog
from spikeband_clients.display.progress import print_table

FAULT_BINS, FAULTS = 80, 50


def served(decoder: Decoder, features: np.ndarray) -> tuple[list[str], float]:
    """Each bin's quality with the server's default settings, and the share of bins in which a channel was dropped."""
    format = StreamFormat("neural", "features", 1 / decoder.bin_s, decoder.channels, "float32")
    engine, qualities, dropping = Engine(Settings(), decoder), [], 0
    with tempfile.TemporaryDirectory() as folder:
        log = SessionLog(Path(folder), engine.settings)
        decoders = Decoders(engine, log, lambda request: (decoder, b""), in_line)
        for bin, row in enumerate(features):
            qualities += [update.quality for update in engine.process(Block(format, bin, row[None]))]
            if work := decoders.due_upkeep():
                finished(work)
            dropping += bool(decoders.dropped)
        log.close()
    return qualities, dropping / len(features)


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
        qualities, dropping = served(decoder, rest)
        held, flagged = np.mean([is_still(each) for each in qualities]), np.mean([each != "ok" for each in qualities])
        rows.append(
            [name, 100 * held, 100 * flagged, 100 * dropping, caught(decoder, rest, 0), caught(decoder, rest, 3)]
        )
    columns = ["table", "% held", "% not ok", "% with a channel dropped", "bins to catch zeros", "and 3 times"]
    print_table("Guards, trained on the first third and run on the rest", columns, rows)


if __name__ == "__main__":
    main()

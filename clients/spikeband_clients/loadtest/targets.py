"""The processes that a load test needs."""

import itertools
import json
import os
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.engine.engine import Engine
from spikeband.errors import SpikebandError
from spikeband.protocol.quality import Flag
from spikeband.protocol.wire import Block
from spikeband.settings import Settings
from spikeband.store.tables import Table
from spikeband.store.training import train
from spikeband_clients.api.processes import as_arguments, child, first_line, local_server
from spikeband_clients.loadtest.generator import Load

MEASURED_BINS, TRAINING_BINS = 7, 200


def stand_in(stack: ExitStack, role: str, *arguments: object) -> str:
    return first_line(stack.enter_context(child([role, *arguments], "spikeband_clients.loadtest.stand_ins")), role)


def relay(stack: ExitStack, status: dict[str, Any], load: Load) -> dict[str, Any]:
    """For the bins of the server that has this status, which it repeats so that the same clients can listen."""
    shape = {"bin_s": status["bin_s"], "rate_hz": load.rate_hz, "delay": load.delay(status)}
    shape |= {"channels": load.channels // load.arrays, "streams": load.arrays + load.has_hand}
    features = load.channels * len(status["features"]) * status["values_per_channel"]
    return json.loads(stand_in(stack, "relay", json.dumps(shape | {"features": features, "status": status})))


def keep_awake(stack: ExitStack) -> None:
    if not hasattr(os, "SCHED_IDLE"):
        raise SpikebandError("--keep-awake needs Linux")
    for cpu in os.sched_getaffinity(0):
        stand_in(stack, "spinner", cpu)


def own_server(stack: ExitStack, load: Load, settings: Settings) -> dict[str, Any]:
    """A server with its session log on, and with the user's decoder or one made to fit the load."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="spikeband-loadtest-")))
    arguments: list[object] = [*as_arguments(settings, "ingest", "updates", "control", "session", "keys", "streams")]
    if load.arrays > 1:
        arguments += ["--set", f"streams={json.dumps(load.streams)}"]
    if not settings.decoder:
        train(table_like(load, settings), settings=settings.training).save(folder / "decoder.npz")
        arguments += ["--decoder", folder / "decoder.npz"]
    log = stack.enter_context((folder / "server.log").open("w+"))
    try:
        server = stack.enter_context(local_server("--session", folder / "session", *arguments, stderr=log))
    except (SpikebandError, subprocess.SubprocessError):
        raise SpikebandError(Path(log.name).read_text().strip().removeprefix("Error: ")) from None
    return server | {"log": Path(log.name)}


def table_like(load: Load, settings: Settings) -> Table:
    """Made-up tuning at the load's own feature levels, so that the decoder does all of its work on it."""
    engine, blocks, rows = Engine(settings.replace(streams=())), load.blocks(), list[np.ndarray]()
    for index in itertools.count():
        updates = engine.process(Block(load.format(), index * load.block_samples, blocks[index % len(blocks)]))
        rows += [each.features for each in updates if not each.quality.has(Flag.CALIBRATING)]
        if len(rows) > MEASURED_BINS:
            break
    level, rng = np.mean(rows[1:], axis=0), np.random.default_rng(0)
    spread = np.maximum(np.std(rows[1:], axis=0), 0.04 * np.abs(level)) + (level == 0)
    position = 0.5 + 0.4 * np.sin(np.arange(TRAINING_BINS)[:, None] * [0.11, 0.17])
    variation = (position - 0.5) @ rng.normal(size=(2, len(level))) + rng.normal(size=(TRAINING_BINS, len(level)))
    calibrated = None if settings.is_field_potential else engine.settings.feature_settings()
    return Table(level + spread * variation, settings.bin_s, position, settings=calibrated)

"""The real tables in the folder that SPIKEBAND_TEST_DATA names. docs/decoders.md credits their makers."""

import dataclasses
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from spikeband import Table


def folder() -> Path:
    if not (named := os.environ.get("SPIKEBAND_TEST_DATA")):
        print("Skipped: SPIKEBAND_TEST_DATA does not name the folder of real recordings.")
        sys.exit()
    return Path(named)


def of_the_panel() -> list[Path]:
    """The arrays that the simulated subjects copy."""
    wrist = [folder() / "wrist" / f"2012-{day}.npz" for day in ("07-19", "08-17", "09-28")]
    return [folder() / "fingers" / "two-fingers-2021-04-12.npz", *wrist]


def tables() -> Iterator[tuple[str, Table]]:
    yield "fingers", Table.load(folder() / "fingers" / "two-fingers-2021-04-12.npz")
    reaches = loadmat(folder() / "fingers" / "reach-95ch.mat")
    yield "reaches", Table(reaches["Y"], 0.05, reaches["X"][:, :2])
    for path in sorted((folder() / "wrist").glob("*.npz")):
        yield f"wrist {path.stem}", Table.load(path)
    yield "cursor", Table.load(folder() / "instability" / "degenhart-2016-03-25.npz")


def narrowed(table: Table, channels: int, seed: int) -> Table:
    chosen = np.random.default_rng(seed).choice(table.features.shape[1], channels, replace=False)
    return dataclasses.replace(table, features=table.features[:, chosen])

"""Scores a decoder on other days, as the server would run it there."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.engine.engine import Engine
from spikeband.engine.update import BinInput, Update
from spikeband.errors import SpikebandError
from spikeband.features.binner import Bin
from spikeband.settings import Settings, live
from spikeband.store.session.reader import Session, is_session
from spikeband.store.tables import Table
from spikeband.store.training import train_from
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_kernels.accumulator import NON_FINITE

R2 = ("position_r2", "velocity_r2")
CASES = {"plain": "as trained", "aligned": "aligned", "labelled": "with labels"}


class Served(NamedTuple):
    update: Update
    fit: float
    dropped: tuple[int, ...]  # channels


def scored(
    decoder: Decoder,
    trained_on: Path | None,
    others: Sequence[tuple[Path, Table]],
    labels_s: float | None,
    settings: Settings,
    workers: Workers,
) -> dict[str, Any]:
    """On each of the other days. The paths give their names and dates."""
    if decoder.is_click:
        raise SpikebandError(f"{decoder.id} is a click decoder, and only a decoder of movement is scored across days")
    calls = [(decoder, table, settings, labels_s, str(path)) for path, table in others]
    start, rows = trained_on and date_of(trained_on), []
    for (path, _), row in zip(others, workers.map("days", compared, calls), strict=True):
        day = date_of(path)
        rows.append({"name": str(path), "days_apart": (day - start).days if day and start else None} | row)
    kept = {"method": decoder.method, "align": settings.adapt.align, "labels_s": labels_s, "open_loop": True}
    return {"decoder": decoder.id, **kept, **means(rows), "days": rows}


def compared(decoder: Decoder, table: Table, settings: Settings, labels_s: float | None, name: str) -> dict[str, Any]:
    """Each of the `CASES`, and at the top the one that the settings and `labels_s` ask for."""
    plain, aligned = (live.changed(settings, {"adapt.align": each}) for each in (False, True))
    try:
        cases = {"plain": score(decoder, table, plain), "aligned": score(decoder, table, aligned)}
        if labels_s:
            if (bins := round(labels_s / table.bin_s)) > len(table) // 2:
                raise SpikebandError(f"{labels_s:g} s of labels reach into the second half, which is scored")
            cases["labelled"] = score(train_from(table.rows(slice(bins)), decoder), table, settings)
    except SpikebandError as error:
        raise SpikebandError(f"{name}: {error}") from None
    return cases["labelled" if labels_s else "aligned" if settings.adapt.align else "plain"] | cases


def means(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Over the days, in the shape of one."""

    def mean(scores: list[dict[str, Any]]) -> dict[str, float]:
        return {key: float(np.mean([each[key] for each in scores])) for key in (*R2, "held_share", "fit")}

    return mean(rows) | {case: mean([each[case] for each in rows]) for case in CASES if case in rows[0]}


def whole(path: Path) -> Table | None:
    """A session's bins as far as it has a measured hand to compare with. None for a file."""
    if not is_session(path):
        return None
    with Session(path) as session:
        table = session.table()
    if table.position is None:
        return table
    known = np.flatnonzero(np.isfinite(table.position).all(axis=1))
    return table.rows(slice(known[0], known[-1] + 1)) if len(known) else table


def served(decoder: Decoder, table: Table, settings: Settings) -> Iterator[Served]:
    """Each bin as from a new server, with its guards and its care of channels. Open loop."""
    decoder.check_width(table.features.shape[1])
    loop = Engine(settings.replace(other_array=True), decoder).loop
    for number, row in enumerate(table.features):
        is_finite = np.isfinite(row)
        faults = np.where(is_finite, 0, NON_FINITE).astype(np.uint8)
        if table.faults is not None:
            faults |= table.faults[number]
        update = loop.step(BinInput(Bin(number, np.where(is_finite, row, 0), faults if faults.any() else None, ())))
        state = loop.snapshot()
        yield Served(update, state.match.score if state.match else np.nan, state.left_out.dropped)
        for job in loop.due_jobs():
            with suppress(SpikebandError):  # a server would warn of it, and go on
                for change in job.run():
                    loop.apply(change)


def score(decoder: Decoder, table: Table, settings: Settings) -> dict[str, Any]:
    """Over the day's second half, having run from its first bin. Held bins count as they were published."""
    true_velocity = table.velocity() / table.bin_s
    if (fingers := true_velocity.shape[1]) != decoder.fingers:
        raise SpikebandError(f"it has {fingers} finger groups, and decoder {decoder.id} has {decoder.fingers}")
    if not np.isclose(table.bin_s, decoder.bin_s):
        raise SpikebandError(f"it has bins of {table.bin_s:g} s, and decoder {decoder.id} of {decoder.bin_s:g} s")
    half, updates = slice(len(table) // 2, None), served(decoder, table, settings)
    if not np.isfinite(true_velocity[half]).any():
        raise SpikebandError("its second half has no measured positions to compare with")
    rows = [(each.position, each.velocity, each.quality.is_still, fit) for each, fit, _ in updates]
    position, velocity, held, fit = (np.array(each, float) for each in zip(*rows[half], strict=True))
    return {
        "position_r2": r2(np.asarray(table.position)[half], position),
        "velocity_r2": r2(true_velocity[half], velocity),
        "held_share": float(held.mean()),
        "fit": float(np.nanmean(fit)) if np.isfinite(fit).any() else np.nan,
    }


def r2(truth: np.ndarray, decoded: np.ndarray) -> float:
    """One less the squared error over the variance, as the mean of the fingers that move."""
    is_known = np.isfinite(truth).all(axis=1)
    if is_known.sum() < 2 or not (variance := truth[is_known].var(axis=0)).any():
        return np.nan
    error = ((truth - decoded)[is_known] ** 2).mean(axis=0)
    return float(1 - (error[variance > 0] / variance[variance > 0]).mean())


def date_of(path: Path) -> date | None:
    """A date in the name, as 2012-07-18 or 20120718, or else the day on which a session began."""
    for name in (path.name, path.absolute().parent.name):
        for found in re.finditer(r"(?<!\d)((?:19|20)\d\d)([-_]?)(\d\d)\2(\d\d)(?!\d)", name):
            try:
                return date(int(found[1]), int(found[3]), int(found[4]))
            except ValueError:
                continue
        if is_session(path):
            with Session(path) as session:
                return next((datetime.fromtimestamp(each.unix_s).date() for each in session.events()), None)
    return None

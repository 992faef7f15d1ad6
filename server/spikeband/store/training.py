"""Training that gives a decoder which can be saved, from a table or a stored session."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from spikeband.decoders import decoder as plain
from spikeband.decoders.table import Rows
from spikeband.decoders.training import fine_tuning
from spikeband.decoders.training.pooling import Pooled
from spikeband.decoders.training.train import train as train_decoder
from spikeband.decoders.user_model.block import FEWEST_BINS
from spikeband.engine.update import ASSIST, HAND
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Train
from spikeband.settings import TrainingSettings
from spikeband.store import decoder_files
from spikeband.store.decoder_files import Decoder, savable
from spikeband.store.session import history
from spikeband.store.session.reader import Session
from spikeband.store.session.rows import SessionRows

SINCE_MISFIT_S = 15.0  # the least that an update can learn from


def train(
    table: Rows,
    method: str = "kalman",
    settings: TrainingSettings | None = None,
    base: plain.Decoder | None = None,
    hand: Rows | None = None,
) -> Decoder:
    """Fit a decoder. `base` is the one that drove the fingers, whose dynamics and lag ReFIT keeps.

    `hand` is a table of hand control, which `network-refit` learns from too.
    """
    with threadpool_limits(1):  # on a busy machine more threads wait for one another, and take ten times as long
        return savable(train_decoder(table, method, settings, base, hand))


def train_from(table: Rows, old: plain.Decoder, settings: TrainingSettings | None = None) -> Decoder:
    """Bring an earlier day's decoder up to date. A minute of the new day is enough."""
    with threadpool_limits(1):
        return savable(fine_tuning.train(table, old, settings or TrainingSettings()))


class Training(NamedTuple):
    """One on a session."""

    decoder: Decoder
    file: bytes
    blocks: list[str]  # those that it learnt from
    parent: str | None  # the id of the decoder that it was fine-tuned from, or that drove those blocks
    # If one decoder alone drove them: its id, the bit rate that is expected of the new one, and its own.
    rival: tuple[str, float, float] | None = None


def train_on_session(folder: Path, request: Train) -> Training:
    with Session(folder) as session, threadpool_limits(1):
        names = sorted({*request.blocks}, key=session.extent)
        parts = [_part(session, request, each) for each in names] or [_part(session, request, request.block)]
        rows, base = Pooled([rows for rows, _ in parts], names) if len(parts) > 1 else parts[0][0], parts[-1][1]
        blocks = [name for each, _ in parts for name in each.blocks()]
        if request.closed_loop_only:
            _check_closed_loop([each for each, _ in parts])
        settings = history.parts(session)[-1].settings.model_copy(update={"training": request.settings}).for_training()
        if request.origin:
            base = session.decoder(request.origin)
            decoder = fine_tuning.train(rows, base, settings)
        else:
            decoder = train_decoder(rows, request.method, settings, base, session.hand_rows() if base else None)
        file, drivers = decoder_files.to_bytes(decoder), {each for own, _ in parts for each in own.drivers()}
        is_replay = any(trial.open_loop for trial in session.each_trial() if trial.block in blocks)
        is_fair = len(drivers) == 1 and ASSIST not in drivers and not is_replay
        rival = (drivers.pop(), *decoder.forecast) if is_fair and decoder.forecast else None
        return Training(savable(decoder), file, blocks, base.id if base else None, rival)


def _part(session: Session, request: Train, block: str | None) -> tuple[SessionRows, plain.Decoder | None]:
    """An update that names no block leaves out what came before a misfit, since the signals were others then."""
    rows, base = session.training_rows(None if request.origin else request.method, block)
    since = session.misfit_since() if request.origin and block is None else None
    if since is None or since <= rows.extent[0]:
        return rows, base
    rows = dataclasses.replace(rows, extent=(since, rows.extent[1]))
    seconds = len(rows) * session.settings.bin_s
    if seconds < SINCE_MISFIT_S:
        raise SpikebandError(
            f"the last block has only {seconds:.0f} s since the decoder lost control. "
            "Run one with assistance first, as the alarm's button does"
        )
    return rows, base


def _check_closed_loop(parts: list[SessionRows]) -> None:
    if any(not rows.is_closed_loop or HAND in rows.drivers() for rows in parts):
        raise SpikebandError("ReFIT learns from a block in which a decoder drove; train a Kalman filter, and run one")
    bins = sum(rows.bins_with_targets() for rows in parts)
    if bins < FEWEST_BINS:
        raise SpikebandError(f"the decoder's block has {bins} bins with a target, and ReFIT needs {FEWEST_BINS}")

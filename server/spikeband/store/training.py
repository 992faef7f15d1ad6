"""Training that gives a decoder which can be saved, from a table or a stored session."""

import dataclasses
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError
from threadpoolctl import threadpool_limits

from spikeband.decoders import decoder as plain
from spikeband.decoders.model import Forecast
from spikeband.decoders.table import Rows
from spikeband.decoders.training import fine_tuning, importing
from spikeband.decoders.training.labels import labelled
from spikeband.decoders.training.pooling import Pooled
from spikeband.decoders.training.train import train as train_decoder
from spikeband.decoders.user_model.block import FEWEST_BINS
from spikeband.engine.update import ASSIST, HAND
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Train
from spikeband.settings import TrainingSettings
from spikeband.settings.files import flatten
from spikeband.settings.mistakes import explain
from spikeband.settings.server import ServerSettings
from spikeband.store import archive, decoder_files
from spikeband.store.decoder_files import Decoder, savable
from spikeband.store.session import history
from spikeband.store.session.reader import Session
from spikeband.store.session.rows import SessionRows
from spikeband.store.tables import Table

SINCE_MISFIT_S = 15.0  # the least that an update can learn from


def train(
    table: Rows,
    method: str = "kalman",
    settings: TrainingSettings | Mapping[str, Any] | None = None,
    base: plain.Decoder | None = None,
    hand: Rows | None = None,
) -> Decoder:
    """Fit a decoder to a table of features and positions, on one thread.

    Args:
        table: A `Table`. A refit needs its targets too, and a click decoder its `pressed`.
        method: "kalman", "refit", "network", "network-refit", "click", or a plug-in's name.
        settings: The keys of [training], such as `{"lag_bins": 2}`.
        base: For a refit: the decoder that drove the fingers, whose dynamics and lag it keeps.
        hand: A table of hand control, which "network-refit" learns from too.

    Raises:
        SpikebandError: If the method or a setting is unknown, or the table has too few bins with a movement.

    Example:
        >>> decoder = train(Table.load("table.npz"), "kalman", {"lag_bins": 2})
    """
    _check_table(table)
    with threadpool_limits(1):  # on a busy machine more threads wait for one another, and take ten times as long
        return savable(train_decoder(table, method, _for_training(settings), base, hand))


def train_from(
    table: Rows, old: plain.Decoder, settings: TrainingSettings | Mapping[str, Any] | None = None
) -> Decoder:
    """Bring an earlier day's decoder up to date. A minute of the new day is enough.

    Args:
        table: A `Table` of the new day, with the same channels and bins.
        old: A Kalman filter or one of our networks. The result keeps its method, lag and history.
        settings: The keys of [training], such as `{"mask": [3]}`.

    Raises:
        SpikebandError: If the table does not fit the decoder, or a finger hardly moves in it.

    Example:
        >>> today = train_from(Table.load("tuesday.npz"), Decoder.load("monday.npz"))
    """
    _check_table(table)
    if not isinstance(old, plain.Decoder):
        raise SpikebandError(f"old should be a Decoder, as Decoder.load gives, not {type(old).__name__}")
    with threadpool_limits(1):
        return savable(fine_tuning.train(table, old, _for_training(settings)))


def import_model(
    path: str | Path, table: Table, *, raw_features: bool = False, gives_position: bool = False
) -> Decoder:
    """Make an ordinary decoder of an ONNX model, as `spikeband import-model` does. It needs the extra `onnx`.

    Args:
        path: The model. Its first input is one bin's features, (1, features), and its first output the velocity in
            range per second, (1, fingers). Further inputs and outputs pair up in order as its state, from zeros.
        table: What it was trained on. The features are z-scored by this table's mean and SD.
        raw_features: Whether it takes them without z-scoring instead.
        gives_position: Whether its first output is a position instead.

    Raises:
        SpikebandError: If it refers to other files or custom operators, has the wrong shapes, or is too slow.

    Example:
        >>> import_model("lstm.onnx", table).save("lstm.npz")
    """
    _check_table(table)
    if not Path(path).is_file():
        raise SpikebandError(f"there is no file {path}")
    if Path(path).stat().st_size > archive.DECODER_BYTES // 2:
        raise SpikebandError(f"{path} is over the limit of {archive.DECODER_BYTES // 2:,} bytes for a model")
    try:
        return savable(importing.imported(Path(path).read_bytes(), table, raw_features, gives_position))
    except SpikebandError as error:
        raise SpikebandError(f"{path}: {error}") from None


def _check_table(table: Any) -> None:
    if not hasattr(table, "pieces"):
        raise SpikebandError(
            f"this needs a Table, not {type(table).__name__}. Make one with Table(features, bin_s, position), "
            "Table.load(path), session.table() or spikeband_analysis.read(path).features()"
        )


def _for_training(settings: Any) -> TrainingSettings:
    if isinstance(settings, TrainingSettings):
        return settings
    if isinstance(settings, ServerSettings):
        return settings.for_training()
    if not isinstance(settings, Mapping | None):
        raise SpikebandError(f"settings should be a dictionary with keys of [training], not {type(settings).__name__}")
    values = {key.removeprefix("training."): value for key, value in flatten(dict(settings or {}))}
    try:
        return Train.model_validate({"settings": values}).settings
    except ValidationError as error:
        raise SpikebandError(explain(error)) from None


class Training(NamedTuple):
    """One on a session."""

    decoder: Decoder
    file: bytes
    blocks: list[str]  # those that it learnt from
    parent: str | None  # the id of the decoder that it was fine-tuned from, or that drove those blocks
    rival: tuple[str, Forecast] | None = None  # if one decoder alone drove them: its id, and how the new one compares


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
        rival = (drivers.pop(), decoder.forecast) if is_fair and decoder.forecast else None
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


def labels_of_session(folder: Path, request: Train) -> tuple[bytes, list[str]]:
    """For an external decoder: the `Labels` as an .npz file, and the blocks that they come from."""
    with Session(folder) as session, threadpool_limits(1):
        names: list[str | None] = [*sorted({*request.blocks}, key=session.extent)]
        parts = [_part(session, request, each)[0] for each in names or [request.block]]
        if request.closed_loop_only:
            _check_closed_loop(parts)
        labels = labelled(Table.joined(list(Pooled(parts, [str(each) for each in names or ["it"]]).pieces())))
        np.savez(file := io.BytesIO(), **labels._asdict())
        return file.getvalue(), [name for each in parts for name in each.blocks()]

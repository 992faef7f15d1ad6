"""Training that gives a decoder which can be saved, from a table or a stored session."""

from pathlib import Path
from typing import NamedTuple

from spikeband.decoders import decoder as plain
from spikeband.decoders.table import Rows
from spikeband.decoders.training import fine_tuning
from spikeband.decoders.training.pooling import Pooled
from spikeband.decoders.training.train import train as train_decoder
from spikeband.protocol.messages import Train
from spikeband.settings import TrainingSettings
from spikeband.store import decoder_files
from spikeband.store.decoder_files import Decoder, savable
from spikeband.store.session import history
from spikeband.store.session.reader import Session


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
    return savable(train_decoder(table, method, settings, base, hand))


def train_from(table: Rows, old: plain.Decoder, settings: TrainingSettings | None = None) -> Decoder:
    """Bring an earlier day's decoder up to date. A minute of the new day is enough."""
    return savable(fine_tuning.train(table, old, settings or TrainingSettings()))


class Training(NamedTuple):
    """One on a session."""

    decoder: Decoder
    file: bytes
    blocks: list[str]  # those that it learnt from
    parent: str | None  # the id of the decoder that it was fine-tuned from, or that drove those blocks


def train_on_session(folder: Path, request: Train) -> Training:
    with Session(folder) as session:
        names = sorted({*request.blocks}, key=session.extent)
        method = None if request.origin else request.method
        parts = [session.training_rows(method, each) for each in names]
        parts = parts or [session.training_rows(method, request.block)]
        rows, base = Pooled([rows for rows, _ in parts], names) if len(parts) > 1 else parts[0][0], parts[-1][1]
        settings = history.parts(session)[-1].settings.model_copy(update={"training": request.settings}).for_training()
        if request.origin:
            base = session.decoder(request.origin)
            decoder = train_from(rows, base, settings)
        else:
            decoder = train(rows, request.method, settings, base, session.hand_rows() if base else None)
        blocks = [name for each, _ in parts for name in each.blocks()]
        return Training(decoder, decoder_files.to_bytes(decoder), blocks, base.id if base else None)

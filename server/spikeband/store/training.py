"""Training that gives a decoder which can be saved, from a table or a stored session."""

from pathlib import Path

from spikeband.decoders import decoder as plain
from spikeband.decoders import training
from spikeband.decoders.pooling import Pooled
from spikeband.decoders.table import Rows
from spikeband.protocol.messages import Train
from spikeband.settings import TrainingSettings
from spikeband.store.decoder_files import Decoder
from spikeband.store.session import losses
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
    return Decoder(**vars(training.train(table, method, settings, base, hand)))


def train_on_session(folder: Path, request: Train) -> Decoder:
    with Session(folder) as session:
        names = sorted({*request.blocks}, key=session.extent)
        parts = [session.training_rows(request.method, each) for each in names]
        parts = parts or [session.training_rows(request.method, request.block)]
        rows, base = Pooled([rows for rows, _ in parts], names) if len(parts) > 1 else parts[0][0], parts[-1][1]
        settings = losses.parts(session)[-1].settings.model_copy(update={"training": request.settings}).for_training()
        return train(rows, request.method, settings, base, session.hand_rows() if base else None)

"""The input of the offline commands: a session, a table or a recording."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from spikeband.commands.options import warn
from spikeband.decoders.table import Rows
from spikeband.decoders.training.pooling import Pooled
from spikeband.engine.left_out import LeftOut
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband.store import training
from spikeband.store.decoder_files import Decoder
from spikeband.store.session import history
from spikeband.store.session.reader import Session, is_session
from spikeband.store.tables import Table
from spikeband_analysis.evaluation import days
from spikeband_analysis.evaluation.extraction import table_of
from spikeband_clients.commands.options import opened
from spikeband_clients.display import progress
from spikeband_clients.recordings.choices import Choices


def extracted(path: Path, choices: Choices, settings: Settings) -> Table:
    recording = opened(path, choices)
    with progress.bars() as bars:
        bar = bars.add_task("features", total=recording.samples, detail="", visible=not recording.table)
        table = table_of(recording, settings, lambda samples: bars.advance(bar, samples))
    if table.position is not None and (share := np.isfinite(table.position).all(axis=1).mean()) < 0.98:
        warn(
            f"{share:.0%} of the bins of {path} have a position"
            + "; does the hand have another clock?" * int(share < 0.2)
        )
    return table


def training_data(
    path: Path, choices: Choices, settings: Settings, method: str, block: str | None
) -> tuple[Table, Decoder | None]:
    """The table, and the decoder that drove the fingers in it, if one did."""
    with training_rows(path, choices, settings, method, block) as (rows, base, *_):
        return rows if isinstance(rows, Table) else Table.joined(list(rows.pieces())), base


@contextmanager
def training_rows(
    path: Path, choices: Choices, settings: Settings, method: str | None, block: str | None
) -> Iterator[tuple[Rows, Decoder | None, Rows | None, LeftOut]]:
    """`training_data` without holding a session in memory, with its hand control and what its operator left out."""
    if is_session(path):
        with Session(path) as session:
            given = settings.feature_settings().model_dump(include=settings.model_fields_set)
            if choices == Choices() and given.items() <= session.settings.model_dump().items():
                rows, base = session.training_rows(method, block)
                yield rows, base, session.hand_rows() if base else None, history.left_out(session)
                return
            if given and not session.raw_files() and set(given) != {"bin_s"}:
                raise SpikebandError(f"{path} kept no raw samples, so its features cannot be made with other settings")
    if block:
        raise SpikebandError("--block takes a session, with its features as they were logged")
    yield extracted(path, choices, settings), None, None, LeftOut()


def trained(
    paths: Sequence[Path], choices: Choices, settings: Settings, way: str | Decoder, block: str | None
) -> Decoder:
    """On these days together: by a method, or going on from an earlier decoder."""
    method = way if isinstance(way, str) else None
    with ExitStack() as stack:
        parts = []
        for path in paths:
            own = settings if isinstance(way, str) else as_read_by(way, path, settings)
            parts.append(stack.enter_context(training_rows(path, choices, own, method, block)))
        rows, base, hand, left_out = parts[-1]
        if len(parts) > 1:
            rows = Pooled([each[0] for each in parts], list(map(str, paths)), as_days=True)
        mask = left_out.for_training(settings.training)
        if isinstance(way, Decoder) and "mask" not in settings.training.model_fields_set:
            mask = sorted({*mask, *way.excluded})
        wanted = settings.for_training().model_copy(update={"mask": tuple(mask)})
        if isinstance(way, Decoder):
            return training.train_from(rows, way, wanted)
        return training.train(rows, way, wanted, base, hand)


def as_read_by(decoder: Decoder, path: Path, settings: Settings) -> Settings:
    """A recording's features are made as the decoder's were. A session's are taken as logged."""
    return settings if is_session(path) else decoder.adopted_by(settings)


def other_day(decoder: Decoder, path: Path, choices: Choices, settings: Settings) -> Table:
    """To score a decoder on."""
    return days.whole(path) or extracted(path, choices, as_read_by(decoder, path, settings))

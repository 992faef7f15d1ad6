"""The best `output.gain` and `output.smoothing_s` for a session's decoder and user."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spikeband.decoders.output_filter import OutputFilter
from spikeband.decoders.user_model import search, user
from spikeband.decoders.user_model.block import FEWEST_TRIALS, Seen
from spikeband.decoders.user_model.intention import MOST_BINS
from spikeband.engine.update import ASSIST, HAND
from spikeband.errors import SpikebandError
from spikeband.protocol.quality import STILL, Flag, Quality
from spikeband.settings import live
from spikeband.settings.server import OutputSettings
from spikeband.store.session import history
from spikeband.store.session.reader import Session

LEAST_SPEED = 0.02  # range per second at a full push


@dataclass(frozen=True)
class Tuning:
    block: str | None
    decoder: str
    trials: int
    loop: user.Loop
    grid: search.Grid
    current: OutputFilter
    measured_bit_rate: float
    modelled_bit_rate: float  # at the block's own settings, so its distance from the measured one shows the fit
    predicted_bit_rate: float


def tune(session: Session, block: str | None = None) -> Tuning:
    """From the last stretch of enough trials with one decoder, one block and the same settings."""
    for (name, source, current), seen in _stretches(session, block):
        if seen.is_enough:
            return _tuned(name, source, current, seen)
    where = f"block {block!r}" if block else "the session"
    raise SpikebandError(f"{where} has no {FEWEST_TRIALS} trials in a row in which a decoder alone moved the fingers")


def _tuned(block: str | None, source: str, current: OutputFilter, seen: Seen) -> Tuning:
    loops = user.fit(seen, current.undone(seen.velocity, seen.bin_s))
    if loops[0].speed < LEAST_SPEED:
        raise SpikebandError(f"decoder {source} does not move toward the targets, and no gain mends that; train again")
    check = search.Check.of(loops[0], seen, current)
    grid, rates = search.grid(loops, seen, check), (check.measured.bit_rate, check.modelled.bit_rate)
    return Tuning(block, source, len(seen.scored_trials()), loops[0], grid, current, *rates, grid.expected_bit_rate)


def _stretches(session: Session, block: str | None) -> Iterator[tuple[tuple[str | None, str, OutputFilter], Seen]]:
    """Newest first."""
    first, last = session.extent(block)
    changes, lineages = list(_outputs(session)), history.lineages(session)
    columns, stretches = "seq, block, source, quality, position, velocity, target, radius", []

    def conditions(row: tuple) -> tuple:
        seq, name, source, *_, target, radius = row
        current = next(output for since, output in reversed(changes) if since <= seq)
        return name, lineages.get(source, source), current, radius, len(target)

    rows = itertools.takewhile(lambda row: row[0] <= last, session.column(columns, first))
    for key, own in itertools.groupby(filter(_is_steered, rows), conditions):
        stretches.append((key, [b"".join(row[4:7]) for row in own][-MOST_BINS:]))
    for (name, source, current, radius, _), blobs in reversed(stretches):
        if current.is_perturbed:  # the subject's commands cannot be read from such a screen
            continue
        if not _integrates(session, source):
            raise SpikebandError(
                f"decoder {source} estimates position, so it has no gain; train it with --mode integrate"
            )
        arrays = np.frombuffer(b"".join(blobs), "<f8").reshape(len(blobs), 3, -1).swapaxes(0, 1).copy()
        seen = Seen(arrays[0], arrays[1], arrays[2], radius, session.settings.bin_s)
        yield (name, source, OutputFilter(current.gain, current.smoothing_s)), seen


def _is_steered(row: tuple) -> bool:
    _, _, source, quality, position, _, target, _ = row
    is_sound = not Quality(quality).has_any(STILL | {Flag.ASSISTED})
    return source not in (None, HAND, ASSIST) and is_sound and bool(target) and len(target) == len(position)


def _integrates(session: Session, source: str) -> bool:
    return source not in session.decoder_ids() or session.decoder(source).model.integrates


def _outputs(session: Session) -> Iterator[tuple[int, OutputSettings]]:
    for part in history.parts(session):
        settings = part.settings
        yield part.first_seq, settings.output
        for event in part.events:
            if event.kind == "set":
                settings = live.changed(settings, event.detail["settings"])
                yield event.seq, settings.output

"""Trains a click decoder on the bins in which the subject was asked to press, and those around them."""

import numpy as np
from scipy import ndimage

from spikeband.decoders.click import fitting
from spikeband.decoders.click.model import IDLE, Latch
from spikeband.decoders.decoder import Decoder, identified
from spikeband.decoders.stats.active import ActiveStatistics
from spikeband.decoders.table import Rows, Table
from spikeband.decoders.training.channels import z_scoring
from spikeband.errors import SpikebandError
from spikeband.settings import TrainingSettings
from spikeband.settings.training import CLICK

MOST_NEAR_BINS, MOST_OTHER_BINS = 12_000, 4000  # the latest that are near a press, and the latest of the rest
ADVISED_PRESSES = 25
NO_PRESSES = (
    "the data has no presses to learn from. A session needs a block of a task that asks for them, such as "
    "press-and-hold, and a table needs the array `pressed`, of one 0 or 1 a bin"
)


def train(rows: Rows, settings: TrainingSettings) -> Decoder:
    table = _chosen(rows)
    scoring = z_scoring(table, settings.mask)
    table = table.rows(scoring.usable(table))
    assert table.pressed is not None
    z_scores = scoring.of(table, np.random.default_rng(settings.seed))
    model, reaction_s = fitting.fit(z_scores, table.pressed, scoring.active, table.bin_s)
    presses = fitting.presses_of(table.pressed)
    notes = [f"learnt from {len(presses)} presses, whose activity begins {reaction_s:.2f} s after the request"]
    if len(presses) < ADVISED_PRESSES:
        notes.append(f"little data: {ADVISED_PRESSES} presses are advised")
    # Adaptive z-scoring brings today's bins to these. A calibration has far more presses than a day's use.
    is_idle = fitting.states_of(presses + round(reaction_s / table.bin_s), len(table), table.bin_s) == IDLE
    decoder = Decoder(
        id="",
        method=CLICK,
        bin_s=table.bin_s,
        settings=table.settings,
        lag_bins=0,
        history_bins=0,
        **scoring.kept(),
        rest_position=np.zeros(1),
        is_bounded=True,
        model=model,
        trained_bins=len(table),
        notes=(*scoring.notes, *notes),
        habit=ActiveStatistics.measured(table.rows(is_idle), scoring.ranges, scoring.active),
        streams=table.streams,
        excluded=tuple(sorted(set(settings.mask))),
    )
    return identified(decoder)


def button(probabilities: np.ndarray, threshold: float) -> np.ndarray:
    """For each bin, whether the button is down."""
    latch, pressed = Latch(), []
    for probability in probabilities.tolist():
        latch.follow(probability, threshold)
        pressed.append(latch.is_down)
    return np.array(pressed, bool)


def _chosen(rows: Rows) -> Table:
    """The bins far from any press show what else the subject does, which must not be taken for one."""
    labels = [np.zeros(len(piece), bool) if piece.pressed is None else piece.pressed for piece in rows.pieces()]
    pressed, bin_s = np.concatenate(labels), next(rows.pieces()).bin_s
    if not pressed.any():
        raise SpikebandError(NO_PRESSES)
    is_near = ndimage.maximum_filter1d(pressed, 2 * round(fitting.NEAR_S / bin_s) + 1)
    is_chosen = np.zeros(len(pressed), bool)
    is_chosen[np.flatnonzero(is_near)[-MOST_NEAR_BINS:]] = True
    is_chosen[np.flatnonzero(~is_near)[-MOST_OTHER_BINS:]] = True
    by_piece = np.split(is_chosen, np.cumsum([len(each) for each in labels])[:-1])
    return Table.joined([piece.rows(own) for piece, own in zip(rows.pieces(), by_piece, strict=True)])

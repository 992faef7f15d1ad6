"""Cross-validates a click decoder."""

from typing import Any

import numpy as np

from spikeband.decoders.click.fitting import presses_of
from spikeband.decoders.table import Table
from spikeband.decoders.training import clicks, folds
from spikeband.settings import Settings

FOLDS = 10
LATE_S = 1.0  # a click belongs to a press until so long after that was last asked for
EARLY_S = 0.25  # and from so long before it, since a label that was measured comes after the activity
MEASURES = {
    "accuracy": "bins right",
    "chance": "by always guessing",
    "button_accuracy": "the button's bins right",
    "presses_found": "presses found",
    "false_clicks_per_min": "false clicks a minute",
}


def evaluate(name: str, table: Table, settings: Settings) -> dict[str, Any]:
    """Each contiguous fold is decoded as a server would, by a decoder that has not seen it.

    `accuracy` takes a bin for a press if that is the likelier. The other measures are the button's, whose threshold
    is stricter, since a false click costs more than a late one.
    """
    decoded = []
    for fold in range(FOLDS):
        training, test = folds.split(table, fold, FOLDS)
        decoded.append(clicks.train(training, settings.training).decode(test)[0].ravel())
    assert table.pressed is not None
    probabilities, asked = np.concatenate(decoded), presses_of(table.pressed)
    pressed = clicks.button(probabilities, settings.click.threshold)
    starts = presses_of(pressed)[:, 0]
    first, last = asked[:, 0] - round(EARLY_S / table.bin_s), asked[:, 1] + round(LATE_S / table.bin_s)
    belongs = (first[:, None] <= starts) & (starts < last[:, None])
    share = float(table.pressed.mean())
    return {
        "name": name,
        "method": "click",
        "bins": len(table),
        "accuracy": float(((probabilities > 0.5) == table.pressed).mean()),
        "button_accuracy": float((pressed == table.pressed).mean()),
        "chance": max(share, 1 - share),
        "presses": len(asked),
        "presses_found": float(belongs.any(axis=1).mean()),
        "false_clicks_per_min": float((~belongs.any(axis=0)).sum() * 60 / (len(table) * table.bin_s)),
        "threshold": settings.click.threshold,
        "open_loop": True,
    }

"""A session's trials, bins and events as rows with plain cells, for a CSV file or a pandas frame."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from spikeband.engine.update import Update
from spikeband.protocol.messages import Trial

if TYPE_CHECKING:
    from pandas import DataFrame


def trial_row(trial: Trial) -> dict[str, Any]:
    """Each live setting has a cell, and so has each finger group of the start and the target."""
    cells: dict[str, Any] = {}
    for key, value in trial.model_dump().items():
        if key == "settings":
            cells |= value
        elif isinstance(value, list):
            cells.update(_by_finger(key, value))
        else:
            cells[key] = value
    return cells


def bin_row(update: Update, shown: tuple[str | None, int | None, str | None], target: list[float] | None) -> dict:
    """`shown` has the block, the trial and the task's state."""
    cells = {"seq": update.seq, "epoch": update.epoch, "bin": update.bin, "t": update.t}
    labels = {"quality": str(update.quality), "source": update.source, "pressed": update.pressed, "click": update.click}
    vectors = {"position": update.position, "velocity": update.velocity, "hand": update.hand, "target": target}
    by_finger = {name: cell for key, values in vectors.items() for name, cell in _by_finger(key, values or [])}
    return cells | labels | dict(zip(("block", "trial", "state"), shown, strict=True)) | by_finger


def frame(rows: Iterable[dict[str, Any]], columns_if_empty: Iterable[str]) -> "DataFrame":
    import pandas  # it takes half a second, which no server should spend

    rows = list(rows)
    return pandas.DataFrame(rows) if rows else pandas.DataFrame(columns=list(columns_if_empty))


def _by_finger(key: str, values: list[Any]) -> Iterator[tuple[str, Any]]:
    return ((f"{key}_{finger}", each) for finger, each in enumerate(values))

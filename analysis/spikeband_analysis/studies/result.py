from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure


class Result(NamedTuple):
    """What every study gives: figures for --json, a table for the terminal, and a plot."""

    values: dict[str, Any]
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    figure: Figure

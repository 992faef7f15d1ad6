"""What the figures have in common. None needs a display."""

import io
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spikeband.errors import SpikebandError
from spikeband.store import archive

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


class _Figure(Figure):
    """A notebook shows it, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def figure(width: float = 9, height: float = 4, title: str | None = None) -> Figure:
    made = _Figure((width, height), dpi=110, layout="constrained")
    if title:
        made.suptitle(title, parse_math=False)
    return made


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.set_title(title, loc="left", fontsize=10, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def legend(made: Figure, names: Sequence[str]) -> None:
    """Under the figure, with the `colour` of each name's place."""
    lines = [Line2D([], [], color=colour(index), marker="o") for index in range(len(names))]
    for text in made.legend(lines, names, loc="outside lower center", ncols=5, frameon=False).get_texts():
        text.set_parse_math(False)


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SpikebandError(f"a figure is saved as .png, .svg or .pdf, unlike {path.name}")


def save(made: Figure, path: Path) -> None:
    check_suffix(path)
    with archive.replacing(path) as partial:
        made.savefig(partial)

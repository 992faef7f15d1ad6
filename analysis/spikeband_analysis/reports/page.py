"""Pieces of a self-contained HTML page. All text passes through `escape`."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from spikeband_clients.display.progress import shown

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
h2 { border-top: 1px solid #ccc; padding-top: 1.5rem; overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 0.5rem 0 1rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.8rem; border-bottom: 1px solid #e4e4e4; text-align: right }
th:first-child, td:first-child { text-align: left }
.listing :is(th, td) { text-align: left; vertical-align: top; white-space: pre-wrap; overflow-wrap: break-word }
.listing td:first-child { white-space: nowrap }
img { max-width: 100% }
"""


def heading(text: str, level: int = 3) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], digits: int = 2) -> str:
    head = "".join(f"<th>{escape(column)}</th>" for column in columns)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(shown(cell, digits))}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f"<table><tr>{head}</tr>{body}</table>" if body else ""


def listing(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table of words, and not of figures."""
    return table(columns, rows).replace("<table>", '<table class="listing">', 1)


def facts(rows: dict[str, str]) -> str:
    cells = "".join(f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in rows.items())
    return f'<table class="listing">{cells}</table>'


def folded(title: str, text: str) -> str:
    """Text as it was typed, which a click on its title shows."""
    return f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>"


def section(title: str, body: str) -> str:
    """Nothing, if the body is empty."""
    return body and heading(title) + body


def image(figure: Figure, description: str) -> str:
    figure.savefig(data := io.BytesIO(), format="png")
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}">'


def p_value(p: float) -> str:
    return "–" if p != p else f"{p:.2g}"


def document(title: str, parts: Iterable[str]) -> str:
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    return "\n".join([head, heading(title, 1), *parts, "</html>\n"])

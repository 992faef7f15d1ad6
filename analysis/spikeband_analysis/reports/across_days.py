"""The part of a report that sets several sessions side by side."""

from collections.abc import Iterator, Sequence
from typing import Any

from spikeband_analysis.reports import page
from spikeband_clients.display import plotting


def parts(summaries: Sequence[dict[str, Any]]) -> Iterator[str]:
    """Each session's last block with a score, in the order of their starts."""
    days = sorted(summaries, key=lambda each: each["started"])
    lasts: list[dict[str, Any]] = [
        next((each for each in reversed(day["parts"]) if each["bit_rate"] is not None), {}) for day in days
    ]
    unsound = [len({int(each) for kind in day.get("channels", {}).values() for each in kind}) for day in days]
    figure = plotting.figure(10, 3.2)
    curves = {
        "bit/s": [each.get("bit_rate") for each in lasts],
        "success": [each.get("success_rate") for each in lasts],
    }
    for axes, (name, values) in zip(
        figure.subplots(1, 3), (curves | {"unsound channels": unsound}).items(), strict=True
    ):
        axes.plot([float("nan") if each is None else each for each in values], "o-", color=plotting.colour(0))
        axes.set_xticks(range(len(days)), [day["started"][:10] for day in days], rotation=45, ha="right")
        axes.set_ylim(bottom=0)
        plotting.label(axes, "", name)
    yield page.heading("Across days", 2)
    yield page.image(figure, "bit rate, success and channel health across days")
    if len({repr(each["settings"]) for each in lasts if each}) > 1:
        yield page.paragraph("These blocks did not all run with the same settings.")
    rows = (
        [day["session"].resolve().name, last.get("name"), last.get("bit_rate"), last.get("success_rate"), count]
        for day, last, count in zip(days, lasts, unsound, strict=True)
    )
    yield page.table(["session", "last block", "bit/s", "success", "unsound channels"], rows)

from pathlib import Path
from typing import Any

import click
import numpy as np

from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband.settings.features import CALIBRATED
from spikeband.store.decoder_files import Decoder, is_decoder
from spikeband_clients.commands.options import opened, with_choices
from spikeband_clients.display import progress
from spikeband_clients.recordings.choices import Choices, abridged
from spikeband_clients.recordings.formats import contents_of
from spikeband_clients.recordings.summary import summary


@click.command()
@click.argument("path", type=options.EXISTING)
@click.option(
    "--plot", type=options.FILE, metavar="PICTURE", help="Draw some channels and the hand, from --start-s on."
)
@options.with_settings()
@with_choices()
@options.as_json
def inspect(path: Path, plot: Path | None, settings: Settings, choices: Choices, as_json: bool) -> None:
    """Say what a file holds, and how replay, features, train and evaluate will read it; or what a decoder is.

    It takes their options. If one is missing, it lists what there is to choose from and names the option.

    \b
    Example:
      spikeband inspect replay_data/two-fingers.bin --plot check.png
    """
    if path.suffix.lower() == ".npz" and is_decoder(path):
        about = {"path": path} | _described(Decoder.load(path))
        lines = (f"{key}: {each}" for key, each in options.plain(about).items() if each not in (None, [], {}))
        options.print_json(about) if as_json else click.echo("\n".join(lines))
        return
    report: dict[str, Any] = {"path": path, "contents": contents_of(path), "needs": None}
    try:
        report |= summary(recording := opened(path, choices))
    except SpikebandError as error:
        if plot or not report["contents"]:
            raise
        report["needs"] = str(error)
    if plot:
        from spikeband_clients.recordings import preview

        preview.draw(recording, f"{path.name}: {recording.description}", plot)
        report["plot"] = plot
    if as_json:
        options.print_json(report)
        return
    if contents := report["contents"]:
        rows = [list(each.values()) for each in contents]
        if len(rows) > 40:
            rows = [*rows[:20], ["…"], *rows[-19:]]
        progress.print_table(f"{path} holds", list(contents[0]), rows)
    if report["needs"]:
        click.echo(f"It cannot be read yet: {report['needs']}")
        return
    columns = [
        "stream",
        "kind",
        "channels",
        "rate_hz",
        "dtype",
        "scale",
        "samples",
        "seconds",
        "gaps",
        "missing_samples",
    ]
    rows = [
        [f"{each[key]:.9g}" if type(each[key]) is float else each[key] for key in columns] for each in report["streams"]
    ]
    progress.print_table(f"{path} is read as {report['format']}", columns, rows)
    for label, (note, flags) in _notes(report).items():
        if note:
            click.echo(f"{label}: {note}" + f"  [{flags}]" * bool(flags))


def _notes(report: dict[str, Any]) -> dict[str, tuple[Any, str]]:
    """Each with the flags that change it."""
    is_raw, left_out = report["streams"][0]["kind"] != "features", abridged(report.get("left_out", []))
    kind = {True: "fingers, kept within 0 to 1", False: "in their own units", None: "none"}[report["bounded"]]
    level = report.get("level_uv")
    return {
        "stream": (report.get("stream"), "--stream"),
        "files": (abridged(report.get("files", [])), ""),
        "units": (report.get("units", "as stored"), "--scale"),
        "typical step between samples": (level and f"{level:.3g} µV", ""),
        "clock": (report.get("clock"), "--start-s, --stop-s" if is_raw else "--bin-s"),
        "left out": (
            left_out and f"{left_out}: {report['left_out_because']}",
            "--channels" if is_raw else "--features",
        ),
        **{
            f"{role} from": (origin, f"--{role}" * (role in ("features", "position")))
            for role, origin in report.get("read_from", {}).items()
        },
        "positions": (kind, "--hand, --position" if kind == "none" else "--bounded, --unbounded"),
        "position range": (progress.shown(report["position_range"] or "", 3), ""),
        "positions known": (kind != "none" and f"{report['position_share']:.0%} of the time", ""),
        "targets": (report["targets"], ""),
        "picture": (report.get("plot"), ""),
    }


def _described(decoder: Decoder) -> dict[str, Any]:
    settings, shaping = decoder.settings, decoder.shaping
    return {
        "format": "decoder",
        "decoder": decoder.id,
        **{
            key: getattr(decoder, key) for key in ("method", "channels", "fingers", "bin_s", "lag_bins", "history_bins")
        },
        "position_mode": "integrate" if decoder.model.integrates else "estimate",
        "masked": np.flatnonzero(~decoder.active[:: decoder.values_per_channel]),
        "shaping": shaping and {"gain": shaping.gain, "smoothing_s": shaping.smoothing_s, "knee": shaping.knee},
        "streams": decoder.streams,
        "trained_s": decoder.trained_bins and round(decoder.trained_bins * decoder.bin_s, 3),
        "features": settings and settings.features,
        "settings": settings and settings.model_dump(exclude_defaults=True, exclude=set(CALIBRATED)),
        "ancestors": decoder.ancestors,
        "notes": decoder.notes,
    }

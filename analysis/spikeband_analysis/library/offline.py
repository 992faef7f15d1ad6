"""Scoring decoders and features on recorded data."""

from collections.abc import Sequence
from pathlib import Path

from spikeband.errors import SpikebandError
from spikeband.settings.training import CLICK
from spikeband.store.decoder_files import Decoder
from spikeband.store.tables import Table
from spikeband_analysis.evaluation import clicks, comparing, days, decoding, inputs
from spikeband_analysis.evaluation.decoding import Candidate
from spikeband_analysis.library.arguments import AnySettings, as_path, as_settings, as_workers, check_method
from spikeband_analysis.library.data import AnyData, as_recording, as_table
from spikeband_analysis.library.results import AcrossDays, ClickEvaluation, Evaluation


def evaluate(
    table: AnyData,
    method: str | Sequence[str] = "kalman",
    settings: AnySettings = None,
    *,
    search: bool = False,
    channel_loss: bool = False,
    jobs: int | None = None,
) -> Evaluation:
    """Cross-validate a decoder over ten contiguous folds, as `spikeband evaluate` does.

    Args:
        table: A `Table` with positions, or anything that `read` takes or gives.
        method: Such as "kalman" or "network". A list compares several. "click" scores a click decoder on the
            table's `pressed`, and gives a `ClickEvaluation`.
        settings: Such as `{"lag_bins": 2}`.
        search: Whether to choose the lag and the history inside each training fold.
        channel_loss: Whether to add `channel_loss`, (features,): the fall in position r without each one.
        jobs: The number of processes; by default one for each core.

    Raises:
        SpikebandError: If the method is unknown, or the table has no positions or too few bins.

    Example:
        >>> evaluate(table, ["kalman", "network"]).plot()
    """
    own, workers = as_settings(settings), as_workers(jobs)
    if method == CLICK:
        return ClickEvaluation(comparing.together([clicks.evaluate(CLICK, as_table(table, own, CLICK), own)], []))
    methods = list(method) if isinstance(method, list | tuple) and method else [method]
    results = []
    for each in methods:
        check_method(each)
        candidate = Candidate(str(each), [as_table(table, own, str(each))])
        results += decoding.evaluate([candidate], str(each), comparing.fitting(own, search), workers, channel_loss)
    return Evaluation(comparing.together([each.summary() for each in results], decoding.comparisons(results)))


def compare_features(
    recording: AnyData,
    features: Sequence[str] = ("sbp", "tcr"),
    method: str = "kalman",
    settings: AnySettings = None,
    *,
    search: bool = False,
    noise_uv: Sequence[int] = (),
    units: str | Path | None = None,
    jobs: int | None = None,
) -> Evaluation:
    """Cross-validate one decoder on several features of a raw recording, as `spikeband evaluate --compare` does.

    Args:
        recording: Raw samples with the hand's positions: what `read` takes or gives.
        features: Such as "sbp", "tcr", "units", or "tcr+average" for a feature with a reference.
        method: The decoder.
        settings: Such as `{"bin_s": 0.032}`.
        search: Whether to choose the lag, the history and the threshold inside each training fold.
        noise_uv: Levels of white noise to add to the samples, in µV RMS and from 0. Each result then has `noise_r`.
        units: The .nwb or .nev with the sorted units, if that is not the recording itself.
        jobs: The number of processes; by default one for each core.

    Raises:
        SpikebandError: If a feature is unknown, or the recording holds features already.

    Example:
        >>> compare_features("replay_data/two-fingers.bin", ["sbp", "tcr"])
    """
    check_method(method)
    opened, names = as_recording(recording), features.split(",") if isinstance(features, str) else features
    request = comparing.Request(
        method, list(names), list(noise_uv), search, units=(units and as_path(units, "units")) or None
    )
    return Evaluation(
        comparing.on_files([opened.path], opened._choices, as_settings(settings), request, as_workers(jobs))
    )


def across_days(
    decoder: Decoder,
    others: Sequence[AnyData],
    settings: AnySettings = None,
    *,
    labels_s: float | None = None,
    trained_on: str | Path | None = None,
    jobs: int | None = None,
) -> AcrossDays:
    """Run a decoder through other days as the server would, as `spikeband evaluate --on` does.

    Args:
        decoder: A trained `Decoder`.
        others: A `Table` for each day, or anything that `read` takes or gives.
        settings: The server's, such as `{"adapt.drop_channels": False}`.
        labels_s: Also fine-tune it on so many of each day's first seconds.
        trained_on: The file of the decoder's own day. With dates in the names, the result has the days apart.
        jobs: The number of processes; by default one for each core.

    Raises:
        SpikebandError: If a day has other channels, bins or finger groups than the decoder, or no positions.

    Example:
        >>> across_days(train(monday), ["tuesday.npz", "friday.npz"], labels_s=60).plot()
    """
    if not isinstance(decoder, Decoder):
        raise SpikebandError(f"this needs a Decoder, as train or Decoder.load give, not {type(decoder).__name__}")
    if not isinstance(others, list | tuple) or not others:
        raise SpikebandError("others should be a list with one day or more")
    own, named = as_settings(settings), list[tuple[Path, Table]]()
    for number, day in enumerate(others, 1):
        if isinstance(day, Table):
            named.append((Path(f"day {number}"), day))
        else:
            opened = as_recording(day)
            named.append((opened.path, inputs.other_day(decoder, opened.path, opened._choices, own)))
    first = Path(trained_on) if trained_on else None
    return AcrossDays(days.scored(decoder, first, named, labels_s, own, as_workers(jobs)))

"""A simulated subject comes back days later: what the earlier decoder gives, and how soon it is as good as new."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband.store import archive
from spikeband.store.decoder_files import Decoder
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_analysis.studies.demo import prepared, with_defaults
from spikeband_analysis.studies.panel import panel
from spikeband_analysis.studies.result import Result
from spikeband_analysis.studies.subjects import TRIALS, by_subject
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.scoring import by_block, summarise
from spikeband_clients.tasks.settings import TaskSettings

LEVEL_DRIFT = 0.3  # the standard deviation of a channel's log level between two days
WEEK_LIKENESS = 0.7  # of the tuning in the LINK data set, seven days apart
COLUMNS = {
    "fresh": "freshly\ncalibrated",
    "untouched": "earlier\ndecoder",
    "aligned": "with\nalign",
    "carried": "after\ncarry-over",
    "share": "share of\nfresh",
    "seconds": "seconds of\ncarry-over",
}


def likeness(path: Path, days: int) -> float:
    """The mean correlation of an array's tuning between dates that are this far apart, give or take a sixth."""
    with archive.opened(path, "file of tuning by day", archive.DECODER_BYTES) as file:
        arrays = archive.read(file, archive.names(file))
    try:
        dates = arrays["date"].astype("datetime64[D]").astype(int)
        correlation = np.corrcoef(arrays["position_tuning"].reshape(len(dates), -1))
    except (KeyError, ValueError):
        raise SpikebandError(f"{path} needs the arrays date and position_tuning, with a row for each day") from None
    if not (is_pair := np.abs(dates[:, None] - dates - days) <= days / 6).any():
        raise SpikebandError(f"{path} has no two dates that are about {days} days apart")
    return float(np.nanmean(correlation[is_pair]))


def _day(settings: Settings, seed: int, protocol: str | None, decoder: Decoder | None) -> tuple[float, float, Decoder]:
    """The last block's bit rate, when that block began, and the last decoder. With no protocol it is a block alone."""
    with local_link(settings, seed, decoder) as link:
        task = MovementTask(link, settings, seed)
        if protocol:
            task.name = protocol
            task.run_protocol()
        else:
            task.run_block("earlier", TRIALS["refit_trials"] // 3)
        name, trials = by_block(task.trials).popitem()
        return summarise(name, trials)["bit_rate"] or 0.0, trials[0].start_t, link.decoder


def two_days(settings: Settings, seed: int, turn_deg: float) -> list[float]:
    drift = {"tuning_turn_deg": turn_deg, "baseline_drift": LEVEL_DRIFT, "faults_span_s": 1e-6}
    later = with_defaults(settings, {"subject": drift})
    brief = TaskSettings.of(settings).model_dump(exclude_unset=True) | {"refit_trials": 1}
    earlier = _day(settings.replace(task=brief), seed, "fingers", None)[2]
    fresh = _day(later, seed, "fingers", None)[0]
    untouched, aligned = (_day(later.replace(adapt={"align": each}), seed, None, earlier)[0] for each in (False, True))
    carried, seconds, _ = _day(later, seed, "carry-over", earlier)
    return [fresh, untouched, aligned, carried, seconds]


def run(files: Sequence[Path], half: str, alike: float, settings: Settings, seeds: range, workers: Workers) -> Result:
    # With normal angles, the mean of their cosine is the correlation.
    turn_deg = math.degrees(math.sqrt(-2 * math.log(min(max(alike, 0.01), 1))))
    members, settings = panel(files, half), with_defaults(settings, {"task": TRIALS})
    subjects = [prepared(with_defaults(settings, {"subject": each.subject}), is_full=True) for each in members]
    runs = workers.map("carry-over", two_days, [(each, seed, turn_deg) for each in subjects for seed in seeds])
    means = np.array(runs).reshape(len(members), len(seeds), -1).mean(axis=1)
    means = np.insert(means, 4, means[:, 3] / np.maximum(means[:, 0], 1e-9), axis=1)
    results = {each.name: dict(zip(COLUMNS, own, strict=True)) for each, own in zip(members, means, strict=True)}
    title = f"Simulated, {half} subjects, tuning correlated {alike:.2f} between the days: bit/s over {len(seeds)} seeds"
    figure = by_subject(
        title, list(results), {COLUMNS[key]: (own, None) for key, own in zip(COLUMNS, means.T[:4], strict=False)}
    )
    rows = [[name, *map(float, own.values())] for name, own in results.items()]
    values = {"results": results, "half": half, "likeness": alike, "seeds": list(seeds), "simulated": True}
    return Result(values, title, ["subject", *COLUMNS.values()], rows, figure)

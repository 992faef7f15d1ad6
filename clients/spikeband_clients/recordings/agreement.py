"""What a recording states twice is compared here, for all formats. A difference is resolved, or else named."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import timing
from spikeband_clients.recordings.recording import Track, truncated
from spikeband_clients.recordings.steps import Run, saying

RATES_DIFFER = 0.01  # two crystals are far closer than this
LENGTHS_DIFFER = 0.1  # a crash leaves a few samples without stamps. More, and they are another signal's
SPANS_DIFFER, SPANS_DIFFER_S = 0.05, 1.0


class Span(NamedTuple):
    """When a signal was recorded."""

    name: str
    start_s: float
    stop_s: float
    rate_hz: float | None = None

    def __str__(self) -> str:
        rate = f" at a rate of {self.rate_hz:g} Hz" if self.rate_hz else ""
        return f"{self.name} runs from {self.start_s:,.1f} to {self.stop_s:,.1f} s{rate}"


def meant_rate(name: object, stated: float, warnings: list[str]) -> float:
    """No signal of use has less than one sample a second, so such a rate is a period."""
    if not 0 < stated < 1:
        return stated
    rate_hz = float(f"{1 / stated:.6g}")
    warnings.append(f"{name} states a rate of {stated:g} Hz, which is taken for its period: {rate_hz:g} Hz")
    return rate_hz


def compare_rates(name: object, rates_hz: Mapping[str, float], warnings: list[str]) -> None:
    """By where each is stated. The first is the one in use."""
    (source, used), *others = rates_hz.items()
    for other, rate_hz in others:
        if abs(rate_hz - used) > RATES_DIFFER * used:
            warnings.append(
                f"{name} has a rate of {used:g} Hz by {source}, but {rate_hz:g} Hz by {other}; the first is used"
            )


def compare_spans(neural: Span, other: Span, warnings: list[str]) -> None:
    """A wrong rate, unit of time or channel count shows as signals that do not end together."""
    apart_s = max(abs(other.start_s - neural.start_s), abs(other.stop_s - neural.stop_s))
    if apart_s > max(SPANS_DIFFER_S, SPANS_DIFFER * (neural.stop_s - neural.start_s)):
        warnings.append(f"{neural}, but {other}. Is a part missing, or a rate or a clock wrong?")


def span_of(name: str, track: Track) -> Span:
    rate_hz, stretches = track.format.rate_hz, track.stretches
    if not stretches:
        return Span(name, 0.0, 0.0, rate_hz)
    end = stretches[-1].first_sample + stretches[-1].length
    return Span(name, stretches[0].first_sample / rate_hz, end / rate_hz, rate_hz)


def are_its_stamps(rows: int, stamps: int) -> bool:
    """By their number, where nothing but a name ties them to the samples."""
    return abs(rows - stamps) <= max(2, LENGTHS_DIFFER * rows)


def compare_lengths(name: object, rows: int, stamps: int, warnings: list[str]) -> None:
    if rows > stamps:
        warnings.append(f"{name} has time stamps for only the first {stamps:,} of its {rows:,} samples")
    elif rows < stamps:
        warnings.append(truncated(name, rows))


def compare_widths(path: Path, channels: int, stamps: int, warnings: list[str]) -> None:
    """For interleaved values of 2 bytes. With the wrong width, each channel would be a mixture of all."""
    width, spare = divmod(path.stat().st_size, 2 * stamps)
    if spare or width in (0, channels):
        return
    problem = f"{path} has {width} values for each time stamp, but is described as having {channels} channels"
    if width != 2 * channels and channels != 2 * width:  # half a file is as likely
        raise SpikebandError(f"{problem}. Is the description another recording's, or is a file truncated?")
    warnings.append(f"{problem}; one of the files is taken to be cut short")


def shortest(name: object, lengths: Mapping[Path, int], warnings: list[str]) -> int:
    """Of files that hold a channel each."""
    path, rows = min(lengths.items(), key=lambda each: each[1])
    if rows < max(lengths.values()):
        warnings.append(f"{truncated(name, rows)}, since {path.name} is shorter than other channels' files")
    return rows


def check_period(name: object, stamps: Any, period: float) -> None:
    """Stamps at another rate than the stated one would make every sample a gap, or hide all gaps."""
    ratio = timing.usual_step(stamps) / period
    if len(stamps) > 30 and ratio > 0 and abs(ratio - 1) > 0.1:
        raise SpikebandError(
            f"the time stamps of {name} are {ratio:.3g} times as far apart as its rate says: "
            "they are another signal's, or the rate is wrong"
        )


def stamped_runs(name: object, stamps: timing.Lazy, period: float, rows: int, warnings: list[str]) -> list[Run]:
    """The runs of samples that have a stated rate and a stamp each."""
    compare_lengths(name, rows, len(stamps), warnings)
    own = timing.Lazy(min(rows, len(stamps)), stamps.read)
    check_period(name, own, period)
    return timing.runs(own, period, rows, saying(name, warnings))

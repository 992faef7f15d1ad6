"""SpikeGLX: a .bin of interleaved counts, described by its own .meta.

neo reads a whole folder with the first file's gains, and takes gains by column, which is wrong for a saved subset.
"""

import re
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.settings import text
from spikeband_clients.recordings import agreement
from spikeband_clients.recordings.columns import Columns
from spikeband_clients.recordings.folders import DEPTH, found
from spikeband_clients.recordings.recording import Stretch, rows_in, truncated
from spikeband_clients.recordings.signals.parts import Part, Streams

_NAME = re.compile(
    r"(?P<run>.*?)(?P<take>_g\d+_t(?:\d+|cat))?(?:\..*)?\.(?P<stream>imec\d*\.(?:ap|lf)|nidq|obx\d*)(?:\..*)?"
)
# For each device: the key with its channel counts, and the kinds that those count.
_KINDS = {
    "im": ("acqApLfSy", ("AP", "LF", "SY")),
    "ni": ("acqMnMaXaDw", ("MN", "MA", "XA", "XD")),
    "ob": ("acqXaDwSy", ("XA", "XD", "SY")),
}
_FIXED_GAINS = {21: 80, 24: 80} | dict.fromkeys((2003, 2004, 2005, 2006, 2013, 2014, 2020, 2021), 100)
ONE_GAIN_TYPE = 1110


class SpikeGlx(Streams):
    description = "SpikeGLX"
    clock = "each file's firstSample and rate; a file has no gaps"

    def find(self) -> dict[str, list[Callable[[], Part]]]:
        if self.path.is_dir():
            files = [each for each in found(self.path, "*.meta", DEPTH) if each.with_suffix(".bin").exists()]
            if not files and (packed := found(self.path, "*.cbin", DEPTH)):
                raise SpikebandError(f"{packed[0]} is compressed SpikeGLX data; unpack it with mtscomp")
            self._name_halves()
        else:
            # The same trigger's other streams may hold the hand. With a folder for each probe they lie one up.
            named = self.path.resolve().with_suffix(".meta")
            near = found(named.parent, "*.meta") + found(named.parent.parent, "*.meta") * ("_imec" in named.parent.name)
            own = _parsed(named)
            files = [named, *(each for each in near if (other := _parsed(each))[:2] == own[:2] and other[2] != own[2])]
        streams: dict[str, list[Callable[[], Part]]] = {}
        for file in files:
            streams.setdefault(_parsed(file)[2], []).append(partial(self._part, file))
        return streams

    def _name_halves(self) -> None:
        for own, other in ((".meta", ".bin"), (".bin", ".meta")):
            for each in found(self.path, f"*{own}", DEPTH):
                if _NAME.fullmatch(each.stem) and not each.with_suffix(other).exists():
                    self.warnings.append(f"{each} is left out, since its {other} is missing")

    def likely(self) -> list[str]:
        if self.path.is_file():
            return list(self.streams)[:1]
        return [name for name in self.streams if not re.search(r"\.lf$|^nidq|^obx", name)]

    def _part(self, file: Path) -> Part:
        lines = (line.partition("=") for line in text.decode(file.read_bytes()).splitlines())
        meta, data = {key.strip().lstrip("~"): value.strip() for key, _, value in lines}, file.with_suffix(".bin")
        if not (device := next((each for each in _KINDS if f"{each}SampRate" in meta), None)):
            raise SpikebandError(f"{file} is no SpikeGLX .meta: it states no rate")
        channels = _channels(meta, device, file)
        rate_hz = agreement.meant_rate(file, float(meta[f"{device}SampRate"]), self.warnings)
        most = int(
            meta.get(f"{device}MaxInt") or (32_768 if device != "im" else 8192 if _type(meta) in _FIXED_GAINS else 512)
        )
        gains = np.array([_gain(meta, *each) for each in channels])
        rows, read = rows_in(data, ("<i2", (len(channels),)), self.warnings)
        self._compare_size(data, meta, rows, rate_hz)
        columns = Columns(
            rate_hz,
            "int16",
            [f"{kind}{number}" for kind, number in channels],
            float(meta[f"{device}AiRangeMax"]) * 1e6 / most / gains,
            [Stretch(0, 0, rows, read)],
            is_neural=np.array([kind in ("AP", "LF", "MN") for kind, _ in channels]),
            rail=most - 1,
        )
        return Part(data, columns, int(meta.get("firstSample") or 0) / rate_hz, _parsed(file)[0])

    def _compare_size(self, data: Path, meta: dict[str, str], rows: int, rate_hz: float) -> None:
        """A finished .meta states the bytes and the seconds, and so once more the rate or the channel count."""
        size, stated = data.stat().st_size, int(meta.get("fileSizeBytes") or 0)
        if size < stated:  # a cut between two samples shows only here
            self.warnings.append(truncated(data, rows))
        elif size > stated > 0:
            self.warnings.append(f"{data} has {size:,} bytes, but its .meta states {stated:,}; is that another file's?")
        elif stated and (seconds := float(meta.get("fileTimeSecs") or 0)):
            rates = {"its .meta": rate_hz, "its size, nSavedChans and fileTimeSecs": rows / seconds}
            agreement.compare_rates(data, rates, self.warnings)


def _parsed(file: Path) -> tuple[str, str | None, str]:
    """The run, the gate and trigger, and the stream."""
    match = _NAME.fullmatch(file.stem)
    return (match["run"], match["take"], match["stream"]) if match else (file.stem, None, file.stem)


def _entries(table: str) -> list[list[str]]:
    return [re.split("[ ,]", each) for each in re.findall(r"\(([^)]*)\)", table)]


def _channels(meta: dict[str, str], device: str, file: Path) -> list[tuple[str, int]]:
    """Each saved column's kind, and its own number among those that were acquired."""
    (key, kinds), count = _KINDS[device], int(meta["nSavedChans"])
    sizes = map(int, (meta.get(key) or meta.get(f"sns{key[3:]}") or "0").split(","))
    acquired = [(kind, number) for kind, size in zip(kinds, sizes, strict=False) for number in range(size)]
    ranges = [[int(end) for end in re.findall(r"\d+", each)] for each in meta.get("snsSaveChanSubset", "").split(",")]
    saved = [each for ends in ranges if ends for each in range(ends[0], min(ends[-1] + 1, len(acquired)))]
    mapped = re.findall(r"\(([A-Z]{2})(\d+)\w*;", meta.get("snsChanMap", ""))
    for reading in ([acquired[each] for each in saved], [(kind, int(number)) for kind, number in mapped], acquired):
        if count and len(reading) == count:
            return reading
    raise SpikebandError(f"{file} says that {count} channels were saved, but not which")


def _type(meta: dict[str, str]) -> int:
    return int(meta.get("imDatPrb_type") or 0)


def _gain(meta: dict[str, str], kind: str, number: int) -> float:
    """NaN for a digital word, and for a probe whose gain is not known."""
    if kind not in ("AP", "LF"):
        return 1.0 if kind == "XA" else float(meta.get(f"ni{kind}Gain", "nan"))
    stated = float(meta.get(f"imChan0{kind.lower()}Gain") or meta.get("imChan0apGain") or "nan")
    if (probe := _type(meta)) in _FIXED_GAINS or probe >= 2000:
        return stated if stated > 0 else _FIXED_GAINS.get(probe, np.nan)
    # The gains of AP and LF are the fourth and the fifth number of a channel's entry, or of the table's head.
    entry = _imro(meta.get("imroTbl", "")).get("head" if probe == ONE_GAIN_TYPE else str(number), [])
    return float(entry[3 + (kind == "LF")]) if len(entry) >= 5 else np.nan


@lru_cache(1)
def _imro(table: str) -> dict[str, list[str]]:
    head, *entries = _entries(table) or [[]]
    return {each[0]: each for each in entries} | {"head": head}

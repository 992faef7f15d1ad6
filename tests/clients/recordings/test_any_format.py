"""One signal, saved in each format in a random way, comes back as the same µV at the same times."""

import json
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest

import file_writers as writers
from oracles import noise
from readings import assert_reads

CHUNK = 256  # Intan and TDT save whole blocks


@dataclass
class Saved:
    """Electrodes in their stored order. One column that is none stands at `other`, where a format has such."""

    counts: np.ndarray
    numbers: np.ndarray
    parts: list[slice]
    start: int
    other: int
    random: np.random.Generator

    @property
    def width(self):
        return self.counts.shape[1]

    def gains(self, *options):
        return self.random.choice(options, self.width if self.random.random() < 0.7 else 1) * np.ones(self.width, int)

    def with_other(self, items=None, item=7):
        if items is None:
            return np.insert(self.counts, self.other, item, axis=1)
        return [*items[: self.other], item, *items[self.other :]]

    def shuffled_parts(self):
        """Each part's rows and first sample, numbered in another order than that of time."""
        names = self.random.permutation(len(self.parts))
        return [
            (name, each, self.start + int(self.numbers[each.start]))
            for name, each in zip(names, self.parts, strict=True)
        ]


def saved_at_random(seed):
    random = np.random.default_rng(seed)
    lengths, width = CHUNK * random.integers(2, 6, random.integers(1, 4)), random.integers(2, 9)
    edges = np.cumsum([0, *lengths])
    lost = np.repeat(np.cumsum([0, *random.choice([0, 300, 4000], len(lengths) - 1)]), lengths)
    parts = [slice(start, stop) for start, stop in pairwise(edges)]
    counts = random.permuted(noise(edges[-1], width), axis=0)
    start = int(random.choice([0, 977, 10**8]))
    return Saved(counts, np.arange(edges[-1]) + lost, parts, start, random.integers(width + 1), random)


def _blackrock_channels(saved):
    most = saved.gains(8191, 4000, 2000)
    items = [(f"elec{number}", (-32764, 32764, -each, each, "uV")) for number, each in enumerate(most)]
    return dict(saved.with_other(items, ("ainp1", writers.MILLIVOLTS))), most / 32764


def nsx(saved, folder):
    (channels, gains), rows = _blackrock_channels(saved), saved.with_other()
    packets = [(first, rows[each]) for _, each, first in saved.shuffled_parts()]
    version = [(2, 2), (2, 3), (3, 0)][saved.random.integers(3)]
    return writers.write_nsx(folder / "a.ns5", packets, channels, version), gains, {}


def ptp(saved, folder):
    (channels, gains), stamps = _blackrock_channels(saved), writers.ptp_stamps(saved.start + saved.numbers, 0.2)
    return writers.write_ptp(folder / "a.ns6", saved.with_other(), stamps, channels), gains, {}


def ripple(saved, folder):
    channels, gain = _blackrock_channels(saved)[0], saved.random.choice([0.25, 0.125])
    rows = (gain * saved.with_other()).astype("<f4")
    packets = [(first, rows[each]) for _, each, first in saved.shuffled_parts()]
    return writers.write_nsx(folder / "a.nf6", packets, channels, (2, 2)), gain, {}


def spikeglx(saved, folder):
    kept, gains = np.sort(saved.random.choice(384, saved.width, replace=False)).tolist(), saved.gains(250, 500, 1000)
    sync = [768] * (saved.other % 2)
    rows = np.hstack([saved.counts, saved.counts[:, : len(sync)]])
    for name, each, first in saved.shuffled_parts():
        path = folder / f"run_g0_t{name}.imec0.ap.bin"
        writers.write_spikeglx(path, rows[each], kept + sync, dict(zip(kept, gains, strict=True)), first)
    return folder, 0.6e6 / 512 / gains, {}


def open_ephys(saved, folder):
    gains = saved.gains(0.195, 0.25)
    kinds = saved.with_other([("CH", each, "uV") for each in gains], ("ADC", 0.00015, "V"))
    for name, each, _ in saved.shuffled_parts():
        numbers = saved.start + saved.numbers[each]
        writers.write_open_ephys(folder, saved.with_other()[each], numbers, kinds=kinds, take=name + 1)
    return folder, gains, {}


def intan(saved, folder):
    for name, each, _ in saved.shuffled_parts():
        writers.write_rhd(folder / f"day_{name}.rhd", saved.counts[each], saved.start + saved.numbers[each])
    return folder, 0.195, {}


def tdt(saved, folder):
    return writers.write_tdt(folder / "block", saved.counts / 4, saved.start + saved.numbers), 0.25, {"scale": 1.0}


def sev(saved, folder):
    for hour, each in enumerate(saved.parts):
        writers.write_sev(folder, saved.counts[each] / 4, hour)
    saved.numbers = np.arange(len(saved.counts))  # the files have no clock
    return folder, 0.25, {"scale": 1.0}


def nwb(saved, folder):
    gains, times = saved.gains(1.0, 0.5, 2.0), (saved.start + saved.numbers) / 30_000
    fields = {"timestamps": times, "conversion": 0.25e-6, "channel_conversion": saved.with_other(list(gains), 600.0)}
    path = writers.write_raw_nwb(folder / "a.nwb", saved.with_other(), **fields)
    names = saved.with_other([f"CH{number}" for number in range(saved.width)], "ADC1")
    return writers.replace_dataset(path, "general/extracellular_ephys/electrodes/channel_name", names), gains / 4, {}


def flat(saved, folder):
    gain, dtype = saved.random.choice([0.195, 0.25]), saved.random.choice(["int16", "uint16", "int32", "float32"])
    (saved.counts.astype(int) + 32768 * (dtype == "uint16")).astype(dtype).tofile(folder / "a.bin")
    segments = [[int(each.start), int(saved.numbers[each.start])] for each in saved.parts]
    about = {"rate_hz": 30_000, "channels": saved.width, "scale": gain, "dtype": dtype, "segments": segments}
    (folder / "a.json").write_text(json.dumps(about))
    return folder / "a.bin", gain, {}


@pytest.mark.parametrize("write", [nsx, ptp, ripple, spikeglx, open_ephys, intan, tdt, sev, nwb, flat])
def test_a_signal_comes_back_from_any_way_of_saving_it(write, tmp_path):
    for seed in range(12):
        saved = saved_at_random(seed)
        (folder := tmp_path / str(seed)).mkdir()
        path, gains, choices = write(saved, folder)
        assert_reads(path, saved.numbers, saved.counts * gains, **choices)

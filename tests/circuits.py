"""Implant circuits with their test vectors, and the simulators that check them."""

import dataclasses
import shutil
import subprocess

import numpy as np
import pytest

from spikeband import train
from spikeband.settings import Settings
from spikeband_analysis.evaluation.extraction import table_of
from spikeband_analysis.implant import circuit as circuits
from spikeband_analysis.implant import front_end
from spikeband_analysis.implant.circuit import Circuit, Vectors
from spikeband_analysis.implant.extractor import Extractor
from spikeband_analysis.implant.filter import LARGEST, MISSING, IntegerFilter, saturated
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.formats import open_recording

EXTRACTORS = ("sbp", "lbtcr", "tcr")


def random_filter(rng, features, fingers, size=3000, **fixed):
    """No decoder's: any words that the circuit could be given. `size` bounds the coefficients."""
    lag, history = rng.integers(3, size=2).tolist()
    mean = rng.integers(-2000, 2000, features)
    limit = rng.integers(1, LARGEST - 2000, features) * (rng.random(features) < 0.85)
    made = IntegerFilter(
        mean=mean,
        limit=limit,
        lag_bins=lag,
        history_bins=history,
        coefficients=rng.integers(-size, size + 1, (2 * fingers, (history + 1) * features + 3 * fingers)),
        offset=rng.integers(-(2**24), 2**24, 2 * fingers),
        shift=int(rng.integers(13, 17)),
        integrates=bool(rng.integers(2)),
        movement_shift=int(rng.integers(4)),
        knee_squared=int(rng.integers(2) * rng.integers(1, 2**26)),
        low=rng.integers(-LARGEST, -9000, fingers),
        high=rng.integers(9000, LARGEST, fingers),
        feature_step=np.ones(features),
        position_step=np.ones(fingers),
        rest_position=np.zeros(fingers),
    )
    return dataclasses.replace(made, **fixed)


def driven(filter, extractor, inputs):
    """The circuit, and what the integer model makes of these features or samples."""
    features, samples = inputs, None
    if extractor:
        befores = [None, *inputs[:-1, -1]]
        features, samples = saturated(np.array(list(map(extractor.step, inputs, befores)))), inputs
    return Circuit("test", 0.05, filter, extractor), Vectors(samples, features, filter.run(features).position)


def on_random_features(seed):
    rng = np.random.default_rng(seed)
    filter = random_filter(rng, int(rng.integers(1, 10)), 1 + seed % 4, integrates=seed % 3 > 0)
    words = (rng.integers(MISSING, LARGEST + 1, (60, filter.features)) * rng.random((60, 1))).astype(int)
    words[rng.random(words.shape) < 0.05] = MISSING
    words[-4:] = filter.mean + np.outer([1, -1, 1, -1], filter.limit) + [[0], [0], [1], [-1]]  # at and past the limits
    return driven(filter, None, words)


def on_random_samples(kind, seed):
    rng = np.random.default_rng(seed)
    bits, bin_samples, channels = int(rng.integers(3, 17)), int(rng.integers(2, 40)), int(rng.integers(1, 6))
    rail = 2 ** (bits - 1)
    thresholds = None if kind == "sbp" else rng.integers(rail, size=channels)
    shift = bits - 9 if kind == "sbp" else -9
    extractor = Extractor(bits, bin_samples, shift, thresholds, kind == "lbtcr")
    filter = random_filter(rng, channels, 2, limit=np.full(channels, 30_000))
    return driven(filter, extractor, rng.integers(-rail, rail, (30, bin_samples, channels)))


def at_the_rails(kind):
    """Samples that sit at either rail or swing between them, into a filter whose state hits both of its own."""
    swings = np.resize([-32768, 32767, 0, 0], 64)
    bins = [np.full(64, -32768), np.full(64, 32767), swings, np.zeros(64, int), np.resize([-32768, 0], 64)]
    samples = np.array([np.column_stack([bins[each % 5], bins[each // 5]]) for each in range(25)])
    thresholds = None if kind == "sbp" else np.array([32767, 0])
    extractor = Extractor(16, 64, 6 if kind == "sbp" else -10, thresholds, kind == "lbtcr")
    words = {"mean": np.full(2, 8000), "limit": np.full(2, 24_000), "lag_bins": 0, "history_bins": 0, "shift": 12}
    coefficients = np.array([[1, 1, 0, 0, 0], [-1, -1, 0, 1, 0]]) * LARGEST
    bounds = {"low": np.array([-LARGEST]), "high": np.array([LARGEST]), "movement_shift": 0}
    filter = random_filter(np.random.default_rng(0), 2, 1, **words, **bounds, coefficients=coefficients)
    return driven(dataclasses.replace(filter, integrates=kind != "sbp", knee_squared=1000), extractor, samples)


def on_tissue(real_data, kind):
    """The Open Ephys recording has no behaviour, so the decoder follows two of its own channels."""
    recording = open_recording(real_data / "recordings" / "open-ephys", Choices())
    table = table_of(recording, Settings().replace(features=[kind], bin_s=0.02, tcr_threshold_rms=-3))
    position = np.column_stack([np.convolve(each, np.ones(9), "same") for each in table.features.T[:2]])
    table = dataclasses.replace(table, position=position)
    return circuits.on_samples(train(table), front_end.only_track(recording), table, 16, None, 25)


def icarus(folder, *patterns):
    if not shutil.which("iverilog"):
        pytest.skip("Icarus Verilog is not installed")
    names = [path for pattern in patterns or ["*.v"] for path in folder.glob(pattern)]
    subprocess.run(["iverilog", "-g2005", "-o", "icarus", *names], cwd=folder, check=True)
    return subprocess.run(["vvp", "icarus"], cwd=folder, capture_output=True, text=True)


def compiled_c(folder):
    flags = [
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-pedantic",
        "-Werror",
        "-fsanitize=undefined",
        "-fno-sanitize-recover=all",
    ]
    subprocess.run(["cc", *flags, "-DFILTER_BENCH", "-o", "compiled", "filter.c"], cwd=folder, check=True)
    return subprocess.run([folder / "compiled"], cwd=folder, capture_output=True, text=True)


def flip_a_bit(path, line):
    words = path.read_text().split()
    words[line] = f"{int(words[line], 16) ^ 1:04x}"
    path.write_text("\n".join(words) + "\n")

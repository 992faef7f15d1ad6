"""Checks for a plug-in's own tests. Each takes the name under which it is installed, and raises AssertionError."""

import io
from collections.abc import Iterable

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.table import Table
from spikeband.decoders.training.train import train
from spikeband.engine.engine import Engine
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.settings import sections
from spikeband.settings.server import ServerSettings
from spikeband.store import decoder_files

BINS, CHANNELS = 1200, 12


def check_decoder(name: str, settings: ServerSettings | None = None) -> None:
    """Training and decoding repeat exactly, in blocks of any length, and after saving and loading.

    Raises:
        SpikebandError: With what it found wrong.

    Example:
        >>> check_decoder("wiener")
    """
    rng, settings = np.random.default_rng(0), settings or sections.whole_model()()
    position = 0.5 + 0.4 * np.sin(np.arange(BINS)[:, None] * [0.11, 0.17])
    movement = np.hstack([position, 10 * np.gradient(position, axis=0)])
    features = 20 + movement @ rng.normal(size=(4, CHANNELS)) + rng.normal(0, 0.3, (BINS, CHANNELS))
    table = Table(features, settings.bin_s, position, target=np.roll(position, -5, axis=0))
    first, second = (train(table, name, settings.for_training()) for _ in range(2))
    _require(first.id == second.id, "training twice on the same data gives two decoders; seed what is random")
    loaded = decoder_files.read(io.BytesIO(decoder_files.to_bytes(first)))
    format = StreamFormat("neural", "features", 1 / settings.bin_s, CHANNELS, "float32")

    def decoded(decoder: Decoder, rows: int) -> list:
        engine = Engine(settings, decoder)
        return [each.position for block in _cut(format, table.features, rows) for each in engine.process(block)]

    whole = decoded(first, BINS)
    _require(whole == decoded(first, BINS), "decoding the same bins twice gives two results; keep all in `state`")
    _require(whole == decoded(first, 7), "the result depends on the length of the blocks")
    _require(whole == decoded(loaded, BINS), "the result changes with saving and loading")


def check_feature(name: str, settings: ServerSettings | None = None) -> None:
    """It is finite and repeats exactly, in blocks of any length, and after its settings are saved and loaded.

    Raises:
        SpikebandError: With what it found wrong.

    Example:
        >>> check_feature("line-length")
    """
    settings = (settings or sections.whole_model()()).replace(features=(name,)).with_plugins()
    format = StreamFormat("neural", "broadband", 30_000, CHANNELS, "int16", 0.25)
    length = round(format.rate_hz * (settings.calibration_s + 10 * settings.bin_s))
    samples = np.random.default_rng(0).normal(0, 100, (length, CHANNELS)).astype(np.int16)

    def extracted(settings: ServerSettings, rows: int) -> np.ndarray:
        engine = Engine(settings)
        updates = [each for block in _cut(format, samples, rows) for each in engine.process(block)]
        _require(all("non_finite" not in each.quality for each in updates), "it is not finite for plain noise")
        return np.array([each.features for each in updates])

    whole, loaded = extracted(settings, length), sections.stored(settings.model_dump(mode="json"))
    _require(np.array_equal(whole, extracted(settings, length)), "the same samples twice give two results")
    _require(np.array_equal(whole, extracted(settings, 37)), "the result depends on the length of the blocks")
    _require(np.array_equal(whole, extracted(loaded, length)), "the result changes with saving and loading")


def _cut(format: StreamFormat, samples: np.ndarray, rows: int) -> Iterable[Block]:
    return (Block(format, start, samples[start : start + rows]) for start in range(0, len(samples), rows))


def _require(is_so: bool, otherwise: str) -> None:
    if not is_so:
        raise AssertionError(otherwise)

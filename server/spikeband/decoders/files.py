"""Decoder files: an .npz of plain arrays with one JSON description."""

import dataclasses
import hashlib
import io
import json
from pathlib import Path
from typing import IO, Any

import numpy as np

from spikeband import archive, limits
from spikeband.decoders.cursor import Cursor
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.kalman import Kalman
from spikeband.decoders.network import Network
from spikeband.errors import SpikebandError
from spikeband.settings import FeatureSettings, TrainingSettings

FORMAT_VERSION = 1
MODELS: dict[str, type] = {"kalman": Kalman, "network": Network, "cursor": Cursor}


def _contents(decoder: Decoder) -> tuple[dict[str, Any], dict[str, Any]]:
    """The plain values and the arrays. The model's have names that start with "model."."""
    fields = vars(decoder) | {f"model.{name}": value for name, value in vars(decoder.model).items()}
    fields["model"] = next(name for name, kind in MODELS.items() if isinstance(decoder.model, kind))
    fields["settings"] = decoder.settings and decoder.settings.model_dump(mode="json")
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    return {name: value for name, value in fields.items() if name not in arrays}, arrays


def named(decoder: Decoder) -> Decoder:
    """The decoder with an id made from its method and its contents."""
    values, arrays = _contents(dataclasses.replace(decoder, id=""))
    digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return dataclasses.replace(decoder, id=f"{decoder.method}-{digest.hexdigest()[:8]}")


def to_bytes(decoder: Decoder) -> bytes:
    values, arrays = _contents(decoder)
    buffer = io.BytesIO()
    np.savez(buffer, version=FORMAT_VERSION, decoder=json.dumps(values), **arrays)
    return buffer.getvalue()


def write(decoder: Decoder, path: Path) -> None:
    with archive.replacing(path) as partial:
        partial.write_bytes(to_bytes(decoder))


def read(source: Path | IO[bytes]) -> Decoder:
    name = source if isinstance(source, Path) else "the stored decoder"
    with archive.opened(source, "decoder", limits.DECODER_BYTES) as file:
        if not {"decoder", "version"} <= set(archive.names(file)):
            raise SpikebandError(f"{name} is not a decoder file; `spikeband train` makes one")
        arrays = archive.read(file, archive.names(file))
        try:
            if (version := int(arrays.pop("version"))) > FORMAT_VERSION:
                raise SpikebandError(f"{name} has format version {version}, which needs a newer spikeband")
            return _checked(_assembled(json.loads(str(arrays.pop("decoder"))), arrays))
        except (KeyError, TypeError, IndexError, AttributeError) as error:
            raise ValueError(f"its contents do not fit together ({error})") from None


def _assembled(values: dict[str, Any], arrays: dict[str, np.ndarray]) -> Decoder:
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds numbers that are not finite")
    fields: dict[str, Any] = values | {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    model = {name[6:]: fields.pop(name) for name in list(fields) if name.startswith("model.")}
    fields["model"] = MODELS[fields["model"]](**model)
    fields["settings"] = fields["settings"] and FeatureSettings(**fields["settings"])
    fields["notes"] = tuple(fields["notes"])
    return Decoder(**fields)


def _checked(decoder: Decoder) -> Decoder:
    """Fails now, not in the middle of an experiment, if the decoder cannot run."""
    TrainingSettings(lag_bins=decoder.lag_bins, history_bins=decoder.history_bins)
    FeatureSettings(bin_s=decoder.bin_s)
    # The id becomes a file name in the session.
    if not (decoder.id.replace("-", "").isalnum() and len(decoder.id) <= limits.NAME_LENGTH):
        raise ValueError("its id is not a plain name")
    if decoder.active.dtype != bool or not (decoder.spread > 0).all():
        raise ValueError("its channel statistics are impossible")
    if not np.isfinite(decoder.decode(decoder.mean[None])).all():
        raise ValueError("it decodes to numbers that are not finite")
    return decoder

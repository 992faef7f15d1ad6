"""Decoder files: an .npz of plain arrays with one JSON description."""

import io
import json
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from spikeband.decoders import decoder as plain
from spikeband.decoders.biofeedback.cursor import Cursor
from spikeband.decoders.identity import PARTS, contents
from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.network.network import Network
from spikeband.decoders.plugin import Plugged
from spikeband.decoders.stored import Stored
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.settings import FeatureSettings, TrainingSettings
from spikeband.store import archive

FORMAT_VERSION = 2
MODELS: dict[str, type[Stored]] = {model.kind: model for model in (Kalman, Network, Cursor, Plugged)}


class Decoder(plain.Decoder):
    """A trained decoder, with the ways to and from its file."""

    @classmethod
    def load(cls, path: str | Path) -> "Decoder":
        return read(Path(path))

    def save(self, path: str | Path) -> None:
        with archive.replacing(Path(path)) as partial:
            partial.write_bytes(to_bytes(self))


def to_bytes(decoder: plain.Decoder) -> bytes:
    values, arrays = contents(decoder)
    buffer = io.BytesIO()
    np.savez(buffer, version=FORMAT_VERSION, decoder=json.dumps(values), **arrays)
    return buffer.getvalue()


def is_decoder(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with archive.opened(path, "table", archive.TABLE_BYTES) as file:
        return {"decoder", "version"} <= set(archive.names(file))


def read(source: Path | IO[bytes]) -> Decoder:
    name = source if isinstance(source, Path) else "the stored decoder"
    with archive.opened(source, "decoder", archive.DECODER_BYTES) as file:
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
    fields: dict[str, Any] = values | {name: np.asarray(array, order="C") for name, array in arrays.items()}
    model, *parts = (
        {name.partition(".")[2]: fields.pop(name) for name in list(fields) if name.startswith(f"{part}.")}
        for part in ("model", *PARTS)
    )
    if fields["model"] == Plugged.kind:
        model["arrays"] = {
            name.partition(".")[2]: model.pop(name) for name in list(model) if name.startswith("arrays.")
        }
    fields["model"] = MODELS[fields["model"]].from_stored(model)
    fields |= {
        name: kind.from_stored(part) if part else None for (name, kind), part in zip(PARTS.items(), parts, strict=True)
    }
    fields["settings"] = fields["settings"] and FeatureSettings(**fields["settings"])
    if "excluded" not in fields:  # format 1 has them only in a note
        asked = (note for note in fields.get("notes", ()) if note.endswith(": as asked"))
        fields["excluded"] = [int(each) for note in asked for each in re.findall(r"\d+", note.partition(" and ")[0])]
    fields |= {name: tuple(fields.get(name, ())) for name in ("notes", "streams", "excluded", "ancestors")}
    return Decoder.from_stored(fields)


def _checked(decoder: Decoder) -> Decoder:
    """Fails now, not in the middle of an experiment, if the decoder cannot run."""
    TrainingSettings(lag_bins=decoder.lag_bins, history_bins=decoder.history_bins, mask=decoder.excluded)
    FeatureSettings(bin_s=decoder.bin_s, streams=decoder.streams)
    # The id becomes a file name in the session.
    if not (re.fullmatch(r"[\w-][\w.-]*", decoder.id) and len(decoder.id) <= limits.NAME_LENGTH):
        raise ValueError("its id is not a plain name")
    if decoder.active.dtype != bool or not (decoder.spread > 0).all():
        raise ValueError("its channel statistics are impossible")
    if decoder.habit and decoder.habit.moments.shape != (3, decoder.channels):
        raise ValueError("its habit does not fit its channels")
    if not all(np.isfinite(decoder.decode(decoder.mean[None], guard=guard)).all() for guard in (False, True)):
        raise ValueError("it decodes to numbers that are not finite")
    return decoder

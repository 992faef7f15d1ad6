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
from spikeband.decoders.click.model import Click
from spikeband.decoders.decoder import PARTS, contents
from spikeband.decoders.imported.model import Imported
from spikeband.decoders.kalman.filter import Kalman
from spikeband.decoders.network.network import Network
from spikeband.decoders.plugin import Plugged
from spikeband.decoders.stored import Stored
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.settings import FeatureSettings, TrainingSettings
from spikeband.store import archive

FORMAT_VERSION = 3
UNKNOWN_ORIGIN = "recalibrated"  # older formats do not say what a recalibrated decoder came from
MODELS: dict[str, type[Stored]] = {model.kind: model for model in (Kalman, Network, Cursor, Plugged, Imported, Click)}


class Decoder(plain.Decoder):
    """A trained decoder, which turns features into finger movements. It never changes.

    Attributes:
        id: Its method, and a hash of its contents.
        bin_s: The length of the bins that it reads, in seconds.
        mean: (features,): each one's mean in training. `spread` has the SD, and `active` whether it is read.
        notes: What its training masked, fitted or worked around.

    Example:
        >>> decoder = train(table)
        >>> position, velocity = decoder.decode(table)
    """

    @classmethod
    def load(cls, path: str | Path) -> "Decoder":
        """Read a decoder's .npz file, and try it out.

        Raises:
            SpikebandError: If the file is missing, damaged, from a newer release, or needs a plug-in that is missing.

        Example:
            >>> decoder = Decoder.load("kalman.npz")
        """
        return read(Path(path))

    def save(self, path: str | Path) -> None:
        """Write it as an .npz file, whole or not at all, for `spikeband serve --decoder`.

        Example:
            >>> decoder.save("kalman.npz")
        """
        with archive.replacing(Path(path)) as partial:
            partial.write_bytes(to_bytes(self))


def savable(decoder: plain.Decoder) -> Decoder:
    return Decoder.from_stored(decoder.stored())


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


def read(source: Path | IO[bytes], must_run: bool = True) -> Decoder:
    """Unless it `must_run`, it is not tried out, and so opens without its plug-in."""
    name = source if isinstance(source, Path) else "the stored decoder"
    with archive.opened(source, "decoder", archive.DECODER_BYTES) as file:
        if not {"decoder", "version"} <= set(archive.names(file)):
            raise SpikebandError(f"{name} is not a decoder file; `spikeband train` makes one")
        arrays = archive.read(file, archive.names(file))
        try:
            if (version := int(arrays.pop("version"))) > FORMAT_VERSION:
                raise SpikebandError(f"{name} has format version {version}, which needs a newer spikeband")
            decoder = _assembled(_migrated(json.loads(str(arrays.pop("decoder"))), version), arrays)
            return _checked(decoder) if must_run else decoder
        except (KeyError, TypeError, IndexError, AttributeError) as error:
            raise ValueError(f"its contents do not fit together ({error})") from None


def _migrated(values: dict[str, Any], version: int) -> dict[str, Any]:
    if "excluded" not in values:  # format 1 has them only in a note
        asked = (note for note in values.get("notes", ()) if note.endswith(": as asked"))
        values["excluded"] = [int(each) for note in asked for each in re.findall(r"\d+", note.partition(" and ")[0])]
    if version < 3:  # its traits were told from the name of its method
        values["is_recalibrated"] = values["method"] == "recalibrated"
        values["is_refit"] = values["is_recalibrated"] or values["method"].endswith("refit")
        values["origin"] = UNKNOWN_ORIGIN if values["is_recalibrated"] else None
    return values


def _assembled(values: dict[str, Any], arrays: dict[str, np.ndarray]) -> Decoder:
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds numbers that are not finite")
    fields: dict[str, Any] = values | {key: np.asarray(array, order="C") for key, array in arrays.items()}
    for name, kind in (PARTS | {"model": MODELS[fields["model"]]}).items():
        own = {key.partition(".")[2]: fields.pop(key) for key in list(fields) if key.startswith(f"{name}.")}
        fields[name] = kind.from_stored(own) if own else None
    fields["settings"] = fields["settings"] and FeatureSettings(**fields["settings"])
    fields |= {key: tuple(fields.get(key, ())) for key in ("notes", "streams", "excluded", "ancestors")}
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
        raise ValueError("its statistics do not fit its channels")
    if not all(np.isfinite(decoder.decode(decoder.mean[None], guard=guard)).all() for guard in (False, True)):
        raise ValueError("it decodes to numbers that are not finite")
    return decoder

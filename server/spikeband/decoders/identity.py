"""A decoder as plain values and arrays, from which it takes its id."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.output_filter import OutputFilter
from spikeband.decoders.stats.active import ActiveStatistics
from spikeband.decoders.stats.ranges import Ranges
from spikeband.decoders.stored import Stored

PARTS: dict[str, type[Stored]] = {
    "usual": Ranges,
    "shaping": OutputFilter,
    "habit": ActiveStatistics,
}  # beside the model. Any may be None


def contents(decoder: Decoder) -> tuple[dict[str, Any], dict[str, Any]]:
    """The plain values and the arrays. Those of its parts have names that start like "model."."""
    fields: dict[str, Any] = decoder.stored() | {"model": decoder.model.kind} | dict.fromkeys(PARTS)
    for prefix in ("model", *PARTS):
        part = getattr(decoder, prefix)
        fields |= {f"{prefix}.{name}": value for name, value in part.stored().items()} if part else {}
    fields |= {f"model.arrays.{name}": each for name, each in fields.pop("model.arrays", {}).items()}  # a plug-in's
    fields["settings"] = decoder.settings and decoder.settings.model_dump(mode="json")
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    return {name: value for name, value in fields.items() if name not in arrays}, arrays


def named(decoder: Decoder) -> Decoder:
    """The decoder with an id made from its method and its contents."""
    values, arrays = contents(dataclasses.replace(decoder, id=""))
    digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return dataclasses.replace(decoder, id=f"{decoder.method}-{digest.hexdigest()[:8]}")

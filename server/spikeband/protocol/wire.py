"""The wire protocol, version 1: sample blocks and the msgpack maps around them."""

import math
import reprlib
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import msgpack
import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol import limits, maps
from spikeband.protocol.maps import VERSION as VERSION

KINDS = ("broadband", "band", "features", "hand")
UNNUMBERED = -1  # the first sample of a hand block that holds from its arrival
HAND_RATE_HZ = 100.0  # what such a block has, if it states no rate
DRIFT = 0.002  # twenty times a poor crystal's error
DTYPES: dict[str, np.dtype] = {"int16": np.dtype("<i2"), "float32": np.dtype("<f4")}


@dataclass(frozen=True, slots=True)
class StreamFormat:
    """What stays the same from one block of a stream to the next."""

    stream: str
    kind: str
    rate_hz: float
    channels: int
    dtype: str
    scale: float = 1.0
    sender: str | bytes | int | None = None
    rail: float | None = None  # the size at which the converter stops, in the samples' own unit

    def __post_init__(self) -> None:
        most = limits.FINGERS if self.kind == "hand" else limits.CHANNELS
        name, rate, scale, sender = self.stream, self.rate_hz, self.scale, self.sender
        checks = {
            "stream": (
                isinstance(name, str) and 0 < len(name) <= limits.NAME_LENGTH and name.isprintable(),
                f"a name of 1 to {limits.NAME_LENGTH} printable characters",
            ),
            "kind": (self.kind in KINDS, f"one of {', '.join(KINDS)}"),
            "rate_hz": (_is_number(rate) and 0 < rate <= limits.RATE_HZ, f"above 0 and at most {limits.RATE_HZ:,}"),
            "channels": (_is_whole(self.channels) and 0 < self.channels <= most, f"from 1 to {most:,}"),
            "dtype": (self.dtype in tuple(DTYPES), "int16 or float32"),
            "scale": (_is_number(scale) and scale != 0, "a finite number other than 0"),
            "rail": (self.rail is None or (_is_number(self.rail) and self.rail > 0), "a finite number above 0"),
            "sender": (
                sender is None
                or ((isinstance(sender, str | bytes | int) or _is_whole(sender)) and len(repr(sender)) <= 1024),
                "a short string or an integer",
            ),
        }
        for key, (is_valid, rule) in checks.items():
            if not is_valid:
                raise SpikebandError(f"{key} must be {rule}, not {reprlib.repr(getattr(self, key))}")
        object.__setattr__(self, "channels", int(self.channels))
        object.__setattr__(self, "sender", int(sender) if isinstance(sender, float) else sender)

    def describe(self) -> dict[str, Any]:
        """The format without its sender, as plain values."""
        keys = ("stream", "kind", "rate_hz", "channels", "dtype", "scale")
        return {key: getattr(self, key) for key in keys} | ({"rail": self.rail} if self.rail else {})


Spans = tuple[tuple[int, int], ...]  # of sample numbers: each start, and the first after it


class Block(NamedTuple):
    format: StreamFormat
    first_sample: int
    samples: np.ndarray  # (samples, channels), C-contiguous, of the format's dtype
    sent_ns: int | None = None
    quality: str | None = None  # of a forwarded bin, if it was not ok
    drift: float | None = None  # of a live block: the share by which its sample clock may run slow. Else None
    unix_ns: int | None = None  # the moment of `sent_ns`, on a clock that other machines share
    refused: str | None = None  # of an empty block: why its sender holds the samples back
    blank: Spans = ()  # the samples to leave out, in this block or in later ones


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _is_whole(value: Any) -> bool:
    """MATLAB and JavaScript send whole numbers as floats, which are exact up to 2**53."""
    return _is_number(value) and (isinstance(value, int) or (value.is_integer() and abs(value) <= 2**53))


def spans_of(pairs: Any) -> Spans:
    """From a list of [first sample, count]. MATLAB sends a list of one pair as that pair."""
    if isinstance(pairs, list) and len(pairs) == 2 and all(map(_is_whole, pairs)):
        pairs = [pairs]
    if not isinstance(pairs, list) or not all(map(_is_span, pairs)):
        raise SpikebandError(f"blank must be a list of [first sample, count], not {reprlib.repr(pairs)}")
    return tuple((int(first), int(first) + int(count)) for first, count in pairs if count)


def _is_span(pair: Any) -> bool:
    is_pair = isinstance(pair, list | tuple) and len(pair) == 2 and all(map(_is_whole, pair))
    return is_pair and min(pair) >= 0 and int(pair[0]) + int(pair[1]) < 2**64


def pack(fields: dict[str, Any]) -> bytes:
    return msgpack.packb({"v": VERSION, **fields}, default=_plain)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"cannot send {reprlib.repr(value)}")


def pack_header(block: Block, sender: str) -> bytes:
    fields = block.format.describe()
    if block.first_sample != UNNUMBERED:
        fields["first_sample"] = block.first_sample
    fields["sender"] = sender
    if block.sent_ns is not None:
        fields["sent_ns"] = block.sent_ns
    if block.quality is not None:
        fields["quality"] = block.quality
    if block.refused is not None:
        fields["refused"] = block.refused
    if block.blank:
        fields["blank"] = [[start, stop - start] for start, stop in block.blank]
    if block.drift is not None:
        fields["live"] = True
        if block.drift != DRIFT:
            fields["drift"] = block.drift
        if block.unix_ns is not None:
            fields["unix_ns"] = block.unix_ns
    return pack(fields)


_REQUIRED = ("stream", "kind", "rate_hz", "channels", "dtype")
_required_values = itemgetter("v", *_REQUIRED)


class BlockParser:
    """Turns frames into blocks. A header is validated in full only when its format is new."""

    def __init__(self) -> None:
        self._known: dict[tuple, StreamFormat] = {}

    def parse(self, header: bytes | memoryview, payload: Any) -> Block:
        try:
            # Only a header of the usual size may skip the checks on size and nesting.
            fields = msgpack.unpackb(header) if len(header) <= 512 else {}
            format = self._known[self._key(fields)]
        except Exception:
            fields = maps.unpack(header, limits.HEADER_BYTES)
            format = self._learn(fields)
        first_sample: Any = fields.get("first_sample")
        sent_ns = fields.get("sent_ns")
        if first_sample is None and format.kind == "hand":
            first_sample = UNNUMBERED
        elif type(first_sample) is not int or first_sample < 0:
            if not _is_whole(first_sample) or first_sample < 0:
                raise SpikebandError(f"first_sample must be an unsigned integer, not {reprlib.repr(first_sample)}")
            first_sample = int(first_sample)
        if type(sent_ns) is not int and sent_ns is not None and not _is_number(sent_ns):
            raise SpikebandError(f"sent_ns must be a number, not {reprlib.repr(sent_ns)}")
        dtype, size = DTYPES[format.dtype], len(payload)
        count, rest = divmod(size, format.channels * dtype.itemsize)
        if size > limits.PAYLOAD_BYTES:
            raise SpikebandError(f"a payload of {size:,} bytes is over the limit of {limits.PAYLOAD_BYTES:,}")
        if rest:
            raise SpikebandError(
                f"a payload of {size} bytes is no whole number of samples of {format.channels} {format.dtype} channels"
            )
        samples = np.ndarray((count, format.channels), dtype, payload)
        if not count and type(reason := fields.get("refused")) is str:
            return Block(format, first_sample, samples, refused=reason[:500])
        quality = fields.get("quality") if format.kind == "features" else None
        quality = quality[:256] if type(quality) is str else None
        blank = () if fields.get("blank") is None else spans_of(fields["blank"])
        if not (live := fields.get("live")):
            return Block(format, first_sample, samples, sent_ns, quality, blank=blank)
        drift, unix_ns = fields.get("drift", DRIFT), fields.get("unix_ns", math.nan)
        if live != 1:  # MATLAB may send a number for true
            raise SpikebandError(f"live must be true or false, not {reprlib.repr(live)}")
        if drift is not DRIFT and not (_is_number(drift) and 0 <= drift <= 1):
            raise SpikebandError(f"drift must be from 0 to 1, not {reprlib.repr(drift)}")
        unix_ns = int(unix_ns) if _is_number(unix_ns) else None
        return Block(format, first_sample, samples, sent_ns, quality, drift, unix_ns, blank=blank)

    @staticmethod
    def _key(fields: dict[str, Any]) -> tuple:
        return _required_values(fields), fields.get("scale"), fields.get("sender"), fields.get("rail"), len(fields)

    def _learn(self, fields: dict[str, Any]) -> StreamFormat:
        if fields.get("kind") == "hand" and fields.get("first_sample") is None:
            fields.setdefault("rate_hz", HAND_RATE_HZ)
        if missing := [key for key in _REQUIRED if key not in fields]:
            raise SpikebandError(f"the header lacks {', '.join(missing)}")
        given = {key: fields[key] for key in ("scale", "sender", "rail") if fields.get(key) is not None}
        format = StreamFormat(**{key: fields[key] for key in _REQUIRED}, **given)
        if len(self._known) > 4 * limits.STREAMS:
            self._known.clear()
        return self._known.setdefault(self._key(fields), format)

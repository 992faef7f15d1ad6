"""BRAND's Redis streams: samples in, and our positions back as a stream of their own."""

import json
import struct
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from spikeband.errors import SpikebandError, require
from spikeband_clients.recordings.choices import abridged
from spikeband_clients.recordings.columns import Columns
from spikeband_clients.rigs.addresses import host_and_port
from spikeband_clients.rigs.device_clock import NANOSECONDS, DeviceClock
from spikeband_clients.rigs.outputs import updates
from spikeband_clients.rigs.rig import IDLE_S, Chunk, Chunks, Request, RigLostError

PORT, STREAM, SUPERGRAPH = 6379, "nsp_neural", "supergraph_stream"
TIMEOUT_S = 2.0
TICKS_HZ = 30_000
# Of a stream's node: the parameters that say which electrodes it has, and how it treats them.
IDENTITY = ("broadcast_ip", "broadcast_port", "start_channel")
SETUP = ("packet_type", "input_stream_name", "coefs_stream_name")


class Shape(NamedTuple):
    columns: Columns
    rows: int  # in an entry
    dtype: np.dtype
    channels: int
    rate_hz: float


def chunks(request: Request) -> Chunks:
    redis, settings = require("redis", "brand"), request.settings
    stream, field, address = settings.stream or STREAM, settings.field.encode(), settings.address
    if settings.out_stream in (stream, SUPERGRAPH):
        raise SpikebandError(f"rig.out_stream would write into BRAND's own {settings.out_stream}")
    place: dict[str, Any] = {"unix_socket_path": address}
    if not (address and address.startswith("/")):
        place = dict(
            zip(("host", "port"), host_and_port(address and address.removeprefix("redis://"), PORT), strict=True)
        )
    try:
        with (
            redis.Redis(**place, socket_timeout=TIMEOUT_S, retry=None, protocol=2) as server,
            _writing(server, request),
        ):
            if not (graphs := server.xrevrange(SUPERGRAPH, count=1)):
                raise RigLostError("BRAND has no graph running yet")
            shape = _shape(graphs[0][1], stream, request)
            stamps = _Stamps(shape)
            last = next((id for id, _ in server.xrevrange(stream, count=1)), b"0")
            for name, fields in _entries(server, {SUPERGRAPH: graphs[0][0], stream: last}):
                if name == stream:
                    yield from stamps.chunks(fields.get(b"timestamps"), _samples(fields, field, shape))
                    continue
                # A new entry comes with any node's change of a parameter.
                if name == SUPERGRAPH and (new := _shape(fields, stream, request))[1:] != shape[1:]:
                    shape, stamps = new, _Stamps(new)
                yield None
    except redis.ResponseError as error:
        raise SpikebandError(f"Redis refuses: {error}") from None
    except redis.RedisError as error:
        raise RigLostError(f"Redis: {error}") from None


def _entries(server: Any, cursors: dict[str, bytes]) -> Iterator[tuple[str | None, dict[bytes, bytes]]]:
    """Each stream's entries after its cursor, with None for a silence. The client's `xread` costs twice as much."""
    with server.client() as client:
        connection = client.connection
        request = [b"XREAD", b"COUNT", b"100", b"BLOCK", b"%d" % (1000 * IDLE_S), b"STREAMS", *map(str.encode, cursors)]
        while True:
            # Not "$" each time, which would skip what comes between two reads.
            connection.send_command(*request, *cursors.values(), check_health=False)
            if not (replies := connection.read_response()):
                yield None, {}
            for name, entries in replies or ():
                cursors[name.decode()] = entries[-1][0]
                for _, fields in entries:
                    yield name.decode(), dict(zip(fields[::2], fields[1::2], strict=True))


def _shape(entry: dict[bytes, bytes], stream: str, request: Request) -> Shape:
    try:
        writers = _writers(json.loads(entry[b"data"])["nodes"].values())
        if stream not in writers:
            choices = abridged(list(writers)) or "none"
            raise RigLostError(f"the graph gives no shape for {stream!r}; --stream can choose from: {choices}")
        own = source = writers[stream]
        for _ in writers:  # a node such as re_reference keeps its input's rate, and does not state it
            source = source if "samp_freq" in source else writers[source["input_stream_name"]]
        channels, rate_hz, dtype = own["chan_per_stream"], float(source["samp_freq"]), np.dtype(own["output_dtype"])
        names, unknown = [str(each) for each in range(channels)], np.full(channels, np.nan)
        columns = Columns(rate_hz, dtype.name, names, unknown, scale_hint="0.25 for a Blackrock front end")
        facts = {key: str(value) for key, value in (source | own).items() if key in IDENTITY + SETUP}
        request.describe(*({key: facts.get(key) for key in keys} for keys in (IDENTITY, SETUP)))
        return Shape(columns, int(own["samp_per_stream"]), dtype, channels, rate_hz)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise SpikebandError(f"BRAND's {SUPERGRAPH} cannot be read: {type(error).__name__}: {error}") from None


def _writers(nodes: Iterable[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The parameters of each stream's node. An adapter lists its streams side by side, and a later node has one."""
    writers: dict[str, dict[str, Any]] = {}
    for own in (node.get("parameters") or {} for node in nodes):
        if not {"chan_per_stream", "samp_per_stream"} <= own.keys():
            continue
        for index, name in enumerate(own.get("stream_names", ())):
            listed = {key: each[index] for key, each in own.items() if isinstance(each, list) and index < len(each)}
            writers[name] = own | listed | {"output_dtype": "int16"}
        if "output_stream_name" in own:
            writers[own["output_stream_name"]] = {"output_dtype": "float64"} | own
    return writers


def _samples(fields: dict[bytes, bytes], field: bytes, shape: Shape) -> np.ndarray:
    if field not in fields:
        raise SpikebandError(
            f"the stream has no field {field.decode()!r}; set rig.field to one of {b', '.join(fields).decode()}"
        )
    channels, stamps = shape.channels, len(fields.get(b"timestamps", b""))
    rows, spare = divmod(len(fields[field]), channels * shape.dtype.itemsize)
    # Twice the channels, or a type twice as wide, would pass for twice the samples.
    if spare or stamps not in (0, 4 * rows, 8 * rows) or rows > shape.rows or not (stamps or rows == shape.rows):
        raise SpikebandError(
            f"an entry has {len(fields[field]):,} bytes, but the graph says {channels} channels "
            f"of {shape.rows} {shape.dtype} samples"
        )
    return np.frombuffer(fields[field], shape.dtype).reshape(channels, rows).T


class _Stamps:
    """They are ticks in 32 bits, which wrap after 40 hours, or in 64 bits either ticks or Gemini's nanoseconds."""

    def __init__(self, shape: Shape) -> None:
        self._columns, self._clock = shape.columns, DeviceClock(round(shape.columns.rate_hz))
        self._count = self._wraps = 0
        self._last: int | None = None  # in ticks
        step = TICKS_HZ / shape.columns.rate_hz
        self._step = int(step) if step.is_integer() else None

    def chunks(self, stamps: bytes | None, samples: np.ndarray) -> list[Chunk]:
        self._count += len(samples)
        if not stamps:
            return [Chunk(self._columns, self._count - len(samples), samples)]
        size = len(stamps) // len(samples)
        if (step := self._step) and self._last is not None and self._clock.last_stamp == self._last_ns():
            # The usual entry in plain integers, which costs a tenth as much.
            ticks = struct.unpack(f"<{len(samples)}{'I' if size == 4 else 'Q'}", stamps)
            if ticks == tuple(range(self._last + step, self._last + step * (len(ticks) + 1), step)):
                self._last = ticks[-1]
                return [self._clock.next_chunk(self._columns, self._last_ns(), samples)]
        times = np.frombuffer(stamps, f"<u{size}").astype(np.int64)
        if size == 8 and (times[-1] > 2**40 or (len(times) > 1 and times[1] - times[0] > TICKS_HZ)):
            return self._clock.chunks(self._columns, times, samples)
        wraps = self._wraps + np.cumsum(np.diff(times, prepend=self._last or 0) < 2**24 - 2**32) * (size == 4)
        self._last, self._wraps = int(times[-1]), int(wraps[-1])
        return self._clock.chunks(self._columns, _nanoseconds(times + (wraps << 32)), samples)

    def _last_ns(self) -> int:
        return _nanoseconds((self._last or 0) + (self._wraps << 32))


def _nanoseconds(ticks: Any) -> Any:
    return ticks * (NANOSECONDS // 10_000) // (TICKS_HZ // 10_000)


@contextmanager
def _writing(server: Any, request: Request) -> Iterator[None]:
    is_over = threading.Event()

    def write() -> None:
        assert request.feed
        with request.feed("position") as feed:
            for update in updates(feed):
                if is_over.is_set():
                    return
                if update:
                    try:
                        server.xadd(request.settings.out_stream, _entry(update))
                    except require("redis", "brand").RedisError as error:
                        request.warn(f"positions cannot be written to Redis: {error}")

    thread = threading.Thread(target=write)
    if request.feed and request.settings.out_stream:
        thread.start()
    try:
        yield
    finally:
        is_over.set()
        if thread.ident:
            thread.join()


def _entry(update: dict[str, Any]) -> dict[str, bytes | str]:
    arrays = {
        name: np.array(update[key], "<f4").tobytes() for name, key in (("samples", "position"), ("velocity",) * 2)
    }
    numbers = {"seq": struct.pack("<Q", update["seq"]), "t": struct.pack("<d", update["t"])}
    numbers |= {key: bytes([update[key]]) for key in ("pressed", "click")}
    return {**arrays, **numbers, "quality": update["quality"], "source": update["source"]}

"""BRAND's Redis streams: samples in, and our positions back as a stream of their own."""

import json
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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


class Shape(NamedTuple):
    columns: Columns
    rows: int  # in an entry
    dtype: np.dtype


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
            shape = _shape(graphs[0][1], stream)
            stamps = _Stamps(shape)
            last = next((id for id, _ in server.xrevrange(stream, count=1)), b"0")
            for fields in _entries(server, stream, last, graphs[0][0]):
                if fields is None:
                    yield None
                else:
                    yield from stamps.chunks(fields.get(b"timestamps"), _samples(fields, field, shape))
    except redis.ResponseError as error:
        raise SpikebandError(f"Redis refuses: {error}") from None
    except redis.RedisError as error:
        raise RigLostError(f"Redis: {error}") from None


def _entries(server: Any, stream: str, last: bytes, graph: bytes) -> Iterator[dict[bytes, bytes] | None]:
    """Those after the `last`, with None for each silence. The client's own `xread` would cost twice as much."""
    with server.client() as client:
        connection, name = client.connection, stream.encode()
        request = [b"XREAD", b"COUNT", b"100", b"BLOCK", b"%d" % (1000 * IDLE_S), b"STREAMS", SUPERGRAPH.encode(), name]
        while True:
            # Not "$" each time, which would skip what comes between two reads.
            connection.send_command(*request, graph, last, check_health=False)
            replies = connection.read_response()
            if not replies:
                yield None
            elif replies[0][0] != name:
                raise RigLostError("BRAND has loaded another graph")
            else:
                for last, fields in replies[0][1]:  # noqa: B007 (the next request needs it)
                    yield dict(zip(fields[::2], fields[1::2], strict=True))


def _shape(entry: dict[bytes, bytes], stream: str) -> Shape:
    """An adapter lists its streams' shapes side by side. A node after it has one output, of float64 by default."""
    shapes: dict[str, tuple] = {}
    try:
        for own in (node.get("parameters") or {} for node in json.loads(entry[b"data"])["nodes"].values()):
            sizes = [own.get(key) for key in ("chan_per_stream", "samp_per_stream", "samp_freq")]
            if None not in sizes and "stream_names" in own:
                shapes |= {each[0]: (*each[1:], "int16") for each in zip(own["stream_names"], *sizes, strict=False)}
            elif None not in sizes and "output_stream_name" in own:
                shapes[own["output_stream_name"]] = *sizes, own.get("output_dtype", "float64")
        if stream not in shapes:
            raise RigLostError(
                f"the graph gives no shape for {stream!r}; --stream can choose from: {abridged(list(shapes)) or 'none'}"
            )
        channels, rows, rate_hz, dtype = shapes[stream]
        names, unknown = [str(each) for each in range(channels)], np.full(channels, np.nan)
        columns = Columns(
            float(rate_hz), np.dtype(dtype).name, names, unknown, scale_hint="0.25 for a Blackrock front end"
        )
        return Shape(columns, int(rows), np.dtype(dtype))
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise SpikebandError(f"BRAND's {SUPERGRAPH} cannot be read: {type(error).__name__}: {error}") from None


def _samples(fields: dict[bytes, bytes], field: bytes, shape: Shape) -> np.ndarray:
    if field not in fields:
        raise SpikebandError(
            f"the stream has no field {field.decode()!r}; set rig.field to one of {b', '.join(fields).decode()}"
        )
    channels, stamps = len(shape.columns.names), len(fields.get(b"timestamps", b""))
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
                    with suppress(require("redis", "brand").RedisError):  # the reading finds that out too
                        server.xadd(request.settings.out_stream, _entry(update))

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
    return {**arrays, **numbers, "quality": update["quality"], "source": update["source"]}

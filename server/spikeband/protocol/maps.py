"""Reads a msgpack map from an untrusted peer, in steps that each take well under a millisecond."""

import reprlib
from collections.abc import Generator, Sized
from typing import Any, TypeVar

import msgpack

from spikeband.errors import SpikebandError
from spikeband.protocol import limits

VERSION = 1
STEP_BYTES, STEP_VALUES = 8192, 4096
Container = TypeVar("Container", bound=Sized)
_TOO_DEEP = f"a map is nested deeper than the limit of {limits.NESTING} levels"


def unpack(frame: bytes | memoryview, limit_bytes: int) -> dict[str, Any]:
    steps = unpacking(frame, limit_bytes)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def unpacking(
    frame: bytes | memoryview, limit_bytes: int, most_values: int = limits.VALUES
) -> Generator[None, None, dict[str, Any]]:
    """Yields between its steps, and returns the map."""
    if len(frame) > limit_bytes:
        raise SpikebandError(f"a map of {len(frame):,} bytes is over the limit of {limit_bytes:,}")
    try:
        fields = (
            msgpack.unpackb(frame) if len(frame) <= STEP_BYTES else (yield from _long(memoryview(frame), most_values))
        )
    except SpikebandError:
        raise
    except msgpack.StackError:
        raise SpikebandError(_TOO_DEEP) from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        if "exceeds max" in str(error):
            raise SpikebandError(f"a list or map is over the limit: {error}") from None
        raise SpikebandError(f"not valid msgpack ({error or type(error).__name__})") from None
    if not isinstance(fields, dict):
        raise SpikebandError(f"expected a msgpack map, not {type(fields).__name__}")
    level: list[Any] = [fields]
    for _ in range(limits.NESTING):
        members, level = _members(level), []
        for start in range(0, len(members), STEP_VALUES):
            if start:
                yield
            level += [each for each in members[start : start + STEP_VALUES] if type(each) in (dict, list)]
        if not level:
            break
    else:
        raise SpikebandError(_TOO_DEEP)
    if fields.get("v") != VERSION or fields["v"] is True:
        raise SpikebandError(f"v must be {VERSION}, the protocol version, not {reprlib.repr(fields.get('v'))}")
    return fields


def _members(containers: list[Any]) -> list[Any]:
    members: list[Any] = []
    for each in containers:
        members += each.values() if type(each) is dict else each
    return members


def _long(frame: memoryview, most_values: int) -> Generator[None, None, Any]:
    """It is first walked without building anything, since a list's room is taken on its word."""
    containers = values = 0

    def counted(container: Container) -> Container:
        nonlocal containers, values
        containers, values = containers + 1, values + len(container)
        if containers > limits.CONTAINERS or values > most_values:
            raise SpikebandError(
                f"a map is over the limit of {most_values:,} values in {limits.CONTAINERS:,} lists and maps"
            )
        return container

    bounds = {"max_array_len": most_values, "max_map_len": limits.KEYS, "max_ext_len": 0}
    for method, options in (("skip", {}), ("unpack", bounds | {"list_hook": counted, "object_hook": counted})):
        unpacker = msgpack.Unpacker(max_buffer_size=len(frame), **options)
        for start in range(0, len(frame), STEP_BYTES):
            yield
            unpacker.feed(frame[start : start + STEP_BYTES])
            try:
                result = getattr(unpacker, method)()
                break
            except msgpack.OutOfData:
                continue
        else:
            raise ValueError("it is cut short")
        if unpacker.tell() != len(frame):
            raise ValueError("more follows the map")
    return result

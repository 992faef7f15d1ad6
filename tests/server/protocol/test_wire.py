import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rig import frames
from spikeband import SpikebandError
from spikeband.engine.engine import Engine
from spikeband.protocol import limits, wire
from spikeband.settings import Settings

GOOD = msgpack.unpackb(frames(np.zeros((3, 2), np.int16))[0])
plain = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=8)
)
anything = st.recursive(
    plain, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
)
keys = st.sampled_from([*GOOD, "scale", "sender", "sent_ns", "quality"])


def parse(header, payload=bytes(12)):
    return wire.BlockParser().parse(msgpack.packb(header), payload)


@settings(max_examples=400)
@given(st.binary(max_size=200), st.binary(max_size=16))
def test_any_bytes_are_refused_cleanly(header, payload):
    with pytest.raises(SpikebandError):
        wire.BlockParser().parse(header, payload)


@settings(max_examples=600)
@given(
    st.lists(
        st.tuples(st.dictionaries(keys, anything | st.sampled_from(wire.KINDS), max_size=2), st.integers(0, 24)),
        max_size=4,
    )
)
def test_any_values_give_a_faithful_block_or_a_clean_refusal(messages):
    parser, engine = wire.BlockParser(), Engine(Settings())
    for changes, size in messages:
        with contextlib.suppress(SpikebandError):
            block = parser.parse(msgpack.packb(GOOD | changes), bytes(size))
            assert block.samples.nbytes == size
            assert (block.first_sample, block.format.channels) == tuple(
                (GOOD | changes)[key] for key in ("first_sample", "channels")
            )
            engine.process(block)


@given(st.integers(0, 2**64 - 1), st.integers(0, 5), st.integers(1, 9), st.sampled_from(["int16", "float32"]))
def test_a_block_survives_the_round_trip(first_sample, count, channels, dtype):
    samples = np.arange(count * channels).astype(dtype).reshape(count, channels)
    block = wire.Block(
        wire.StreamFormat("a", "band", 24414.0625, channels, dtype, 0.25, "me"), first_sample, samples, 7
    )
    parsed = wire.BlockParser().parse(wire.pack_header(block, "me"), samples.tobytes())
    assert parsed._replace(samples=None) == block._replace(samples=None)
    np.testing.assert_array_equal(parsed.samples, samples)


def nested(depth):
    return [nested(depth - 1)] if depth else 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channels": limits.CHANNELS + 1}, "channels must be from 1 to 262,144"),
        ({"rate_hz": 1e7}, "rate_hz must be"),
        ({"rate_hz": float("nan")}, "rate_hz must be"),
        ({"first_sample": -1}, "first_sample"),
        ({"first_sample": 1e18}, "first_sample"),
        ({"extra": nested(40)}, "nested deeper"),
        ({"extra": "x" * 2_000_000}, "over the limit"),
        ({"v": 2}, "protocol version"),
    ],
)
def test_limits(changes, message):
    with pytest.raises(SpikebandError, match=message):
        parse(GOOD | changes)


def test_whole_floats_from_matlab_are_taken():
    block = parse(GOOD | {"v": 1.0, "channels": 2.0, "first_sample": 30.0})
    assert (block.samples.shape, block.first_sample) == ((3, 2), 30)

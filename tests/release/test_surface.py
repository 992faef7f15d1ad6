"""A program written against a release keeps working. The files here are never made again: a release adds its own."""

import json
from pathlib import Path

import pytest

import surface

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("surface-*.json"))]
# Defaults that gave a wrong result: a dead or noisy channel went on moving the fingers.
CORRECTED = {"/adapt.drop_channels/default was False and is True"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("part", surface.PARTS)
@pytest.mark.slow
def test_nothing_released_has_gone_or_changed(part, tmp_path):
    now = json.loads(json.dumps(surface.PARTS[part](tmp_path)))
    assert RELEASES
    assert [
        fault for release in RELEASES for fault in surface.broken(release[part], now) if fault not in CORRECTED
    ] == []


@pytest.mark.parametrize(
    ("now", "faults"),
    [
        ({"a": {"default": None, "enum": ["y", "x", "z"]}, "b": "str", "required": [], "new": 1}, 0),
        ({"a": {"default": None, "enum": ["x", "y"]}, "required": []}, 1),
        ({"a": {"default": 1, "enum": ["x"]}, "b": "number", "required": ["b"]}, 4),
    ],
)
def test_a_loss_or_a_change_is_found_and_an_addition_is_none(now, faults):
    then = {"a": {"default": None, "enum": ["x", "y"]}, "b": "str", "required": ["a"]}
    assert len(list(surface.broken(then, now))) == faults


def test_what_is_keyed_by_a_decoders_id_is_compared_on_any_processor():
    then = {"kalman-0123abcd": {"method": "str"}}
    assert list(surface.broken(then, {"kalman-4567cdef": {"method": "str"}})) == []
    assert list(surface.broken(then, {"kalman-4567cdef": {}})) == ["/kalman-HASH/method is gone"]

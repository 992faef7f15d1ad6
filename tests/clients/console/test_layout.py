import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spikeband import SpikebandError
from spikeband_clients.console import layout

PROBE = {"contact_positions": [[0, 0], [400, 400], [0, 400], [9, 9]], "device_channel_indices": [1, 32, 0, -1]}
GRID = np.array([[30 * column, 20 * row] for column in range(3) for row in range(4)])
CELLS = [(column, 3 - row) for column in range(3) for row in range(4)]
FILES = {
    "a.cmp": "// a comment\nCerebus mapping for 3 electrodes\n"
    "//col row bank elec label\n0 1 A 1 top\n0\t0\tA\t2\tlow\n1 1 B 1 far\n",
    "b.CMP": "array\r\n//label e b c r\r\ntop 1 a 0 1\r\nlow 2 a 0 0\r\nfar 1 b 1 1\r\n",
    "a.json": json.dumps({"probes": [PROBE | {"contact_ids": ["low", "far", "top", "loose"]}]}),
    "a.csv": "\ufeffChannel;Name;X;Y\n0;top;0;0,4\n1;low;0;0\n32;far;0,4;0,4\n;;;\n",
}


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_file_gives_the_same_array(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name].encode())
    found = [tuple(each.values()) for each in layout.read(tmp_path / name)]
    assert found == [(0, "top", 0, 0), (1, "low", 0, 1), (32, "far", 1, 0)]


@pytest.mark.parametrize(
    ("text", "reason"), [("x,y\n0,0\n0,0", "same place"), ("a,b\n1,2", "lacks 'x'"), ("", "no electrodes")]
)
def test_a_layout_that_makes_no_sense_is_refused(text, reason, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(SpikebandError, match=reason):
        layout.read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "text",
    [
        "Left array, day 3\n\nchannel,x,y,name\n0,0,400,top\n1,0,0,low\n32,400,400,far\n",
        "Ch\tX (µm)\tY (µm)\tLabel\n0\t0\t1 200\ttop\n1\t0\t0\tlow\n32\t400\t1 200\tfar\n",
        "x,y,channel,name\nmm,mm,from 0,\n0,.4,0,top\n#broken: 7\n0,0,1,low\n.4,.4,32,far\n",
    ],
)
def test_a_layout_is_read_as_any_other_spreadsheet(text, tmp_path):
    (tmp_path / "a.csv").write_text(text, "utf-16")
    found = [tuple(each.values()) for each in layout.read(tmp_path / "a.csv")]
    assert found == [(0, "top", 0, 0), (1, "low", 0, 1), (32, "far", 1, 0)]


def test_a_line_may_end_before_its_name(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,name\n0,0,first\n1,0\n2,0,third\n3,0\n")
    assert [each["name"] for each in layout.read(tmp_path / "a.csv")] == ["first", "1", "third", "3"]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("1,,0", "column x, line 4: '' is no place"),
        ("1,4OO,0", "column x, line 4: '4OO' is not a number"),
        ("1.5,400,0", "column channel, line 4: '1.5' is no channel number"),
        ("1,0,0", "electrodes 0 and 1 the same place"),
    ],
)
def test_a_slip_in_a_layout_is_pointed_at(line, reason, tmp_path):
    (tmp_path / "a.csv").write_text(f"Left array\nchannel,x,y\n0,0,0\n{line}\n2,800,0\n")
    with pytest.raises(SpikebandError, match=reason):
        layout.read(tmp_path / "a.csv")


def cells_of(tmp_path, places, axes):
    probe = {"contact_positions": places.tolist(), "contact_plane_axes": [axes.tolist()] * len(places)}
    (tmp_path / "a.json").write_text(json.dumps({"probes": [probe]}))
    return [(each["column"], each["row"]) for each in layout.read(tmp_path / "a.json")]


@pytest.mark.parametrize(
    "axes",
    [
        np.array([[1, 0, 0], [0, 0, 1]]),
        np.array([[0, 1, 0], [0, 0, 1]]),
        Rotation.from_euler("z", 30, degrees=True).as_matrix()[:2, :2],
        Rotation.from_euler("xyz", [20, 50, -70], degrees=True).as_matrix()[:2],
    ],
    ids=["xz", "yz", "turned", "turned in space"],
)
def test_a_probe_is_seen_from_its_front_however_it_lies(axes, tmp_path):
    assert cells_of(tmp_path, 1000 + GRID @ axes, axes) == CELLS


def test_contacts_that_are_turned_by_themselves_do_not_turn_the_probe(tmp_path):
    assert cells_of(tmp_path, GRID, np.array([[1, 1], [-1, 1]]) / np.sqrt(2)) == CELLS


def test_the_planes_of_a_solid_probe_lie_side_by_side(tmp_path):
    places = np.array([[x, depth, y] for depth in (0, 200) for x, y in GRID])
    assert cells_of(tmp_path, places, np.eye(3)[[0, 2]]) == CELLS + [(column + 4, row) for column, row in CELLS]

import json

import pytest

from spikeband import SpikebandError
from spikeband_clients.console import layout

PROBE = {"contact_positions": [[0, 0], [400, 400], [0, 400], [9, 9]], "device_channel_indices": [1, 32, 0, -1]}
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

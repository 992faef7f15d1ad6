import numpy as np
import pytest
from scipy import io

import file_writers as writers
from oracles import tuned_table
from readings import refusal, table_in
from rig import error_of, run, run_json, take
from spikeband import Decoder, Table

FEATURES = np.array([[1234.5, 2.25], [3.125, 4], [5.5, -6.75], [7, 8.5]])
POSITION = np.array([[0.25], [0.5], [1.5], [-2]])
CSV = """time,sbp_1,sbp_2,position
0.05,1234.5,2.25,0.25
0.1,3.125,4,0.5
0.15,5.5,-6.75,1.5
0.2,7,8.5,-2
"""
LINES = CSV.replace(",", " ").splitlines()[1:]
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
MAT_WRITERS = [lambda path, **variables: io.savemat(path, variables), writers.write_mat_73]


def assert_is_the_table(path, **choices):
    table = table_in(path, **choices)
    np.testing.assert_array_equal(table.features, FEATURES)
    np.testing.assert_array_equal(table.position, POSITION)
    assert (table.bin_s, table.bin) == (0.05, None)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CSV, "utf-8"),
        (CSV.upper().replace("\n", "\r\n"), "utf-8-sig"),
        (CSV.replace(",", "\t"), "utf-16"),
        (CSV.replace(",", " "), "utf-8"),
        (CSV.replace(",", ";"), "utf-8"),
        (CSV.replace("\n", ",\n"), "utf-8"),
        (CSV.replace("1234.5", '"1,234.5"').replace("-", "−"), "utf-8"),
        (CSV.replace("position\n", "position\ns,µV,µV,range\n"), "cp1252"),
        ("Monday, 2 fingers, day 3\n\n" + CSV.replace("\n", "\n,,,\n\n"), "utf-8"),
        ("# " + CSV, "utf-8"),
        (CSV.replace("0.05", "5.0e-2"), "utf-8"),
        ("\n".join(",".join(reversed(line.split(","))) for line in CSV.splitlines()), "utf-8"),
        ("timestamp," + CSV.rstrip().replace("\n", "\n2024-01-02 10:15:00,"), "utf-8"),
        (EUROPEAN, "utf-8"),
        ("sep=;\nMontag;;;\n" + EUROPEAN.replace("1234,5", "1.234,5"), "utf-16"),
        ("\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN.splitlines()), "utf-8"),
        (
            CSV.replace("time", "Time (ms)")
            .replace("0.05,", "50,")
            .replace("0.1,", "100,")
            .replace("0.15,", "150,")
            .replace("0.2,", "200,"),
            "utf-8",
        ),
    ],
)
def test_csv_as_spreadsheets_save_it_gives_the_clean_files_table(tmp_path, text, encoding):
    (tmp_path / "day.CSV").write_bytes(text.encode(encoding))
    assert_is_the_table(tmp_path / "day.CSV")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("3.125", "3.l25"), "column sbp_1, line 3: '3.l25' is not a number"),
        (CSV.replace("2.25", "x"), "column sbp_2, line 2: 'x' is not a number"),
        (CSV.replace("0.05", "#REF!"), "column time, line 2: '#REF!' is not a number"),
        (CSV.replace("0.15", "n/a"), "column time, line 4: 'n/a' is no time"),
        (CSV.replace(",4,", ","), "line 3: 3 cells"),
        ("sbp_1;sbp_2\n1,234;5\n2,345;6\n", "decimal or a thousands mark"),
        ("sbp_1,sbp_2\n1,2\n3,4\n", "--bin-s"),
        ("time,sbp_1\n5,2\n10,4\n", "--bin-s"),
        ("time,left,right\n0.1,1,2\n0.2,3,4\n", "--features, by names, numbers or a pattern, from time, left, right"),
    ],
)
def test_a_csv_that_cannot_be_trusted_gets_a_message(tmp_path, text, message):
    (tmp_path / "day.csv").write_text(text)
    assert message in error_of("features", tmp_path / "day.csv", "--out", tmp_path / "table.npz")


@pytest.mark.parametrize("features", ["e", "E*", "e1,e2", "1-2"])
def test_csv_columns_are_chosen_by_stem_pattern_name_or_number(tmp_path, features):
    (tmp_path / "day.csv").write_text(CSV.replace("sbp_", "e").replace("position", "angle"))
    assert_is_the_table(tmp_path / "day.csv", features=features, position="Angle")


def test_csv_channels_and_fingers_keep_their_order_wherever_their_columns_are(tmp_path):
    header = "ch10,ch2,mrs_position,index_position,index_target,mrs_target\n"
    (tmp_path / "day.csv").write_text(header + "10,2,0.75,0.25,0,1\n" * 3)
    table = table_in(tmp_path / "day.csv", bin_s=0.05)
    assert [each[0].tolist() for each in (table.features, table.position, table.target)] == [
        [2, 10],
        [0.25, 0.75],
        [0, 1],
    ]
    assert table_in(tmp_path / "day.csv", bin_s=0.05, features="ch10,ch2").features[0].tolist() == [10, 2]


def test_csv_files_without_a_header(tmp_path):
    np.savetxt(tmp_path / "features.csv", FEATURES, delimiter=",")
    np.savetxt(tmp_path / "hand.csv", POSITION, delimiter=",")
    assert_is_the_table(tmp_path / "features.csv", position_file=tmp_path / "hand.csv", position="0", bin_s=0.05)


def test_a_missing_csv_row_is_a_gap_and_a_cut_one_is_left_out(tmp_path):
    (tmp_path / "day.csv").write_text(CSV + "0.35,1,,0.5\n0.4,1")
    table = table_in(tmp_path / "day.csv")
    assert table.bin.tolist() == [0, 1, 2, 3, 6]
    assert np.isnan(table.features[-1, 1])
    assert "truncated" in run("inspect", tmp_path / "day.csv").stderr


@pytest.mark.parametrize("write", MAT_WRITERS)
def test_mat_variables_with_plain_names_need_no_options(tmp_path, write):
    write(tmp_path / "a.mat", Features=FEATURES, position=POSITION, bin_s=np.float32(0.05))
    assert_is_the_table(tmp_path / "a.mat")
    write(tmp_path / "b.mat", sbp=FEATURES.T, position=POSITION.T, time=3 + np.arange(4) * 0.05)
    assert_is_the_table(tmp_path / "b.mat")


@pytest.mark.parametrize("write", MAT_WRITERS)
def test_other_mat_variables_are_listed_and_chosen(tmp_path, write):
    write(path := tmp_path / "a.mat", Y=FEATURES * 4, X=np.hstack([POSITION, -POSITION]))
    report = run_json("inspect", path)
    assert {each["name"]: each["shape"] for each in report["contents"]} == {"X": [4, 2], "Y": [4, 2]}
    assert all(option in report["needs"] for option in ("--features", "--position", "--bin-s"))
    assert_is_the_table(path, features="y", position="X:0", bin_s=0.05, scale=0.25)


def test_a_struct_and_an_npz_are_read_by_their_names(tmp_path):
    io.savemat(tmp_path / "a.mat", {"day": {"sbp": FEATURES, "position": POSITION, "bin_ms": 50, "monkey": "N"}})
    assert_is_the_table(tmp_path / "a.mat")
    np.savez(tmp_path / "a.npz", Y=FEATURES, X=POSITION)
    assert_is_the_table(tmp_path / "a.npz", features="Y", position="X", bin_s=0.05)


def test_a_link_day_keeps_its_bins_and_targets_and_trains_and_replays(server, tmp_path):
    day, rng = tuned_table(600, 6), np.random.default_rng(0)
    steps = rng.integers(19, 22, 600) / 1000
    steps[300] = 1.02
    trials = [(row, row + 49, *day.position[row + 49]) for row in range(0, 550, 50)]
    crossings, power = rng.poisson(2, (600, 6)).astype(float), day.features.astype(float)
    path = writers.write_link(tmp_path / "day.nwb", power, crossings, day.position, 7 + np.cumsum(steps), trials)
    table = table_in(path)
    assert (table.bin_s, table.bin.tolist()) == (0.02, [*range(300), *range(350, 650)])
    np.testing.assert_array_equal(table.features, day.features)
    np.testing.assert_array_equal(table.position, day.position)
    np.testing.assert_array_equal(table.target[:550], np.repeat(day.position[49:550:50], 50, axis=0))
    assert np.isnan(table.target[550:]).all()
    np.testing.assert_array_equal(table_in(path, stream="ThresholdCrossings").features, crossings)
    np.testing.assert_array_equal(table_in(path, position="mrs_position").target, table.target[:, 1:])
    assert run_json("train", path, "--method", "refit", "--out", tmp_path / "refit.npz")["bin_s"] == 0.02
    assert min(run_json("evaluate", path)["position_r"]) > 0.9

    feed = server.feed("features")
    run_json("replay", path, "--speed", "max", "--stop-s", 1, *server.flags("ingest"))
    np.testing.assert_allclose(take(feed, 1)[0]["features"], power[:3].mean(axis=0), rtol=1e-6)


def test_the_labs_two_files_are_part_of_the_real_day(real_data):
    folder = real_data / "fingers"
    options = ["--position-file", folder / "X_test.mat", "--bin-s", 0.05]
    assert "--position NAME[:COLUMNS] from X_test (13080 × 4)" in error_of("evaluate", folder / "Y_test.mat", *options)
    part = table_in(
        folder / "Y_test.mat", position_file=folder / "X_test.mat", position="X_test:0-1", bin_s=0.05, scale=0.25
    )
    day = Table.load(folder / "two-fingers-2021-04-12.npz")
    start = np.abs(day.features - part.features[0]).sum(axis=1).argmin()
    np.testing.assert_allclose(part.features, day.features[start : start + len(part)], rtol=1e-6)
    np.testing.assert_allclose(part.position, day.position[start : start + len(part)], atol=1e-6)


@pytest.mark.long
def test_real_reaches_are_decoded_in_their_own_units(real_data):
    path = real_data / "fingers" / "reach-95ch.mat"
    options = ["--features", "Y", "--position", "X:0-1", "--bin-s", 0.05]
    positions = io.loadmat(path)["X"][:, :2]
    assert run_json("inspect", path, *options)["position_range"] == pytest.approx([positions.min(), positions.max()])
    # A textbook Kalman filter on the same folds gives 0.80 for both.
    assert min(run_json("evaluate", path, *options)["position_r"]) > 0.8
    # And 0.66 and 0.70 for the file's own velocities, which are smoother than the differences of its positions.
    assert min(run_json("evaluate", path, *options, "--history", 5)["velocity_r"]) > 0.7


def test_an_npz_with_other_names_or_a_time_needs_no_options(tmp_path):
    time = np.r_[0:20, 30:50] * 0.05
    np.savez(tmp_path / "a.npz", features=np.ones((40, 3)), bin_s=0.05, time=time)
    np.savez(tmp_path / "b.npz", SBP=np.ones((40, 3)), Time_s=time)
    for name in ("a.npz", "b.npz"):
        assert run_json("inspect", tmp_path / name)["streams"][0]["missing_samples"] == 10


def test_a_steady_movement_stays_steady_in_other_bins(tmp_path):
    np.savez(tmp_path / "ramp.npz", features=np.ones((50, 2)), bin_s=0.02, position=np.arange(50) * 0.02)
    run_json("features", tmp_path / "ramp.npz", "--set", "bin_s=0.05", "--out", tmp_path / "out.npz")
    np.testing.assert_allclose(Table.load(tmp_path / "out.npz").velocity()[:-1], 0.05, rtol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        '"time" "sbp_1" "sbp_2" "position"\n' + "".join(f'"{row}" {line}\n' for row, line in enumerate(LINES, 1)),
        '"",' + "".join(f"{row or ''}{',' * bool(row)}{line}\n" for row, line in enumerate(CSV.splitlines())),
        "# time, sbp_1, sbp_2, position\n" + "\n".join(LINES),
        CSV.replace("time", "Elapsed (s)"),
        CSV.replace("time", "sample_clock"),
    ],
    ids=["write.table", "write.csv", "savetxt", "elapsed", "unknown clock"],
)
def test_row_names_comments_and_clocks_never_become_features(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert_is_the_table(tmp_path / "a.csv", bin_s=0.05)


def test_every_finger_is_a_position_and_no_force_is_a_feature(tmp_path):
    table = tuned_table(100, channels=6)
    names = ["pinky_pos", "force_x", *(f"ch{each}" for each in range(6)), "F1", "index_pos"]
    rows = np.column_stack([table.position[:, 1], np.ones(100), table.features, np.ones(100), table.position[:, 0]])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=",".join(names), comments="")
    found = table_in(tmp_path / "a.csv", bin_s=0.05)
    np.testing.assert_allclose(found.features, table.features)
    np.testing.assert_allclose(found.position, table.position)


def test_positions_alone_are_not_features(tmp_path):
    io.savemat(tmp_path / "a.mat", {"pos": tuned_table(100).position})
    assert "--features" in refusal(tmp_path / "a.mat", bin_s=0.05)


def test_reaches_in_metres_are_not_clipped(tmp_path):
    table = tuned_table(1500)
    rows = np.column_stack([table.features, 0.3 * table.position - 0.12])
    header = ",".join([*(f"ch{each}" for each in range(table.features.shape[1])), "pos_1", "pos_2"])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=header)
    run_json("train", tmp_path / "a.csv", "--bin-s", 0.05, "--out", tmp_path / "a.npz")
    assert Decoder.load(tmp_path / "a.npz").decode(table.features)[0].min() < -0.05

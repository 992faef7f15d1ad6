"""A lab's own network, imported from ONNX."""

import dataclasses

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

import onnx_models
from oracles import tuned_table
from rig import error_of, run_json, take
from spikeband import Decoder, SpikebandError, import_model

_TUNED = tuned_table(600, 6)
# With a channel that repeats another, and one that is nearly silent: our own training would mask or rescale those.
TABLE = dataclasses.replace(
    _TUNED, features=np.column_stack([_TUNED.features, _TUNED.features[:, 0], np.arange(600) % 50 == 0])
)
Z_SCORES = (TABLE.features - TABLE.features.mean(axis=0)) / TABLE.features.std(axis=0)
WEIGHTS = np.random.default_rng(0).normal(0, 0.2, (8, 2))


def test_a_recurrent_model_gives_its_own_output_also_from_its_file(tmp_path):
    TABLE.save(tmp_path / "table.npz")
    model, out = onnx_models.recurrent(tmp_path / "model.onnx", WEIGHTS), tmp_path / "decoder.npz"
    assert run_json("import-model", model, "--data", tmp_path / "table.npz", "--out", out)["fingers"] == 2
    model.unlink()
    expected = onnx_models.recurrent_velocities(Z_SCORES, WEIGHTS)
    for _ in range(2):  # each run begins from zeros
        np.testing.assert_allclose(Decoder.load(out).decode(TABLE, guard=False)[1], expected, atol=1e-5)
    masked = onnx_models.recurrent_velocities(Z_SCORES * (np.arange(8) != 3), WEIGHTS)
    np.testing.assert_allclose(Decoder.load(out).without([3]).decode(TABLE, guard=False)[1], masked, atol=1e-5)


def test_a_model_may_take_raw_features_and_give_positions(tmp_path):
    weights = WEIGHTS / 100
    model = onnx_models.linear(tmp_path / "model.onnx", weights, 0.5, shape=[1, "features"])
    decoder = import_model(model, TABLE, raw_features=True, gives_position=True)
    expected = np.clip(TABLE.features @ weights + 0.5, 0, 1)
    np.testing.assert_allclose(decoder.decode(TABLE, guard=False)[0], expected, atol=1e-5)
    assert not decoder.model.integrates


def one_node(path, kind, inputs=("x",), constants=(), **attributes):
    node = helper.make_node(kind, list(inputs), ["y"], **attributes)
    domains = [attributes["domain"]] if "domain" in attributes else []
    return onnx_models.saved(path, [node], {"x": [1, 8]}, {"y": None}, constants, domains)


def in_another_file(path):
    model = onnx.load(onnx_models.linear(path, WEIGHTS))
    onnx.save(model, path, save_as_external_data=True, location="weights.bin", size_threshold=0)


def in_another_file_within_a_branch(path):
    tensor = TensorProto(name="t", data_type=TensorProto.FLOAT, dims=[1, 2], data_location=TensorProto.EXTERNAL)
    tensor.external_data.add(key="location", value="weights.bin")
    output = helper.make_tensor_value_info("c", TensorProto.FLOAT, [1, 2])
    branch = helper.make_graph([helper.make_node("Constant", [], ["c"], value=tensor)], "branch", [], [output])
    one_node(path, "If", ["yes"], {"yes": np.array(True)}, then_branch=branch, else_branch=branch)


def endless(path):
    def value(name, kind, shape):
        return helper.make_tensor_value_info(name, kind, shape)

    inputs = [value("i", TensorProto.INT64, []), value("go", TensorProto.BOOL, []), value("a", 1, [1, 8])]
    nodes = [helper.make_node("Identity", ["go"], ["on"]), helper.make_node("Tanh", ["a"], ["b"])]
    body = helper.make_graph(nodes, "body", inputs, [value("on", TensorProto.BOOL, []), value("b", 1, [1, 8])])
    one_node(path, "Loop", ["", "yes", "x"], {"yes": np.array(True)}, body=body)


def with_a_state_that_grows(path):
    nodes = [helper.make_node("Identity", ["x"], ["y"]), helper.make_node("Concat", ["h", "h"], ["next"], axis=1)]
    onnx_models.saved(path, nodes, {"x": [1, 8], "h": [1, 3]}, {"y": None, "next": None})


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: path.write_text("weights"), "no ONNX model"),
        (lambda path: path.write_bytes(b""), "no ONNX model"),
        (in_another_file, "lies in another file"),
        (in_another_file_within_a_branch, "lies in another file"),
        (lambda path: one_node(path, "Mine", domain="lab"), "custom operator 'Mine'"),
        (lambda path: one_node(path, "RandomNormalLike"), "random numbers"),
        (lambda path: onnx_models.linear(path, WEIGHTS[:7]), "should have (1, 8)"),
        (lambda path: one_node(path, "Tanh"), "has 8 values, for 2 finger groups"),
        (lambda path: one_node(path, "Log"), "no array of finite numbers"),
        (lambda path: one_node(path, "Expand", ["x", "s"], {"s": np.array([10**9, 8])}), "over the limit"),
        (with_a_state_that_grows, "its state 'h' goes in with the shape (1, 3)"),
        (endless, "too slow"),
    ],
    ids=lambda value: "",
)
def test_a_model_that_cannot_be_trusted_is_refused_by_its_cause(make, words, tmp_path, monkeypatch):
    monkeypatch.setattr("spikeband.decoders.imported.model.FIRST_STEP_S", 0.3 if make is endless else 30)
    TABLE.save(tmp_path / "table.npz")
    make(model := tmp_path / "model.onnx")
    assert words in error_of("import-model", model, "--data", tmp_path / "table.npz", "--out", tmp_path / "out.npz")
    assert not (tmp_path / "out.npz").exists()


def test_a_model_that_takes_over_half_a_bin_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("spikeband.decoders.training.importing.seconds_a_step", lambda decoder: 0.03)
    with pytest.raises(SpikebandError, match="a step takes 30 ms here, over half of a bin of 50 ms"):
        import_model(onnx_models.linear(tmp_path / "model.onnx", WEIGHTS), TABLE)


def test_it_runs_live_through_a_mask_a_freeze_and_a_crash_and_verifies(start_server, tmp_path):
    decoder = import_model(onnx_models.recurrent(tmp_path / "model.onnx", WEIGHTS), TABLE)
    decoder.save(tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz", "--set", "output.gain=2", "--set", "answer_wait_s=20")
    feed = server.feed()

    def velocities(first, last):
        server.send_rows(TABLE.features[first:last], first)
        return [each["velocity"] for each in take(feed, last - first)]

    np.testing.assert_allclose(
        velocities(1, 40), 2 * onnx_models.recurrent_velocities(Z_SCORES[1:40], WEIGHTS), atol=1e-4
    )
    server.control.freeze()
    server.control.mask([2])
    server.control.freeze(False)
    anew = onnx_models.recurrent_velocities(Z_SCORES[40:49] * (np.arange(8) != 2), WEIGHTS)
    np.testing.assert_allclose(velocities(40, 49), 2 * anew, atol=1e-4)
    server.control.set({"adapt.align": True})
    velocities(49, 300)
    server.control.note("on disk")
    server.crash()
    server = server.resumed()
    feed = server.feed()
    server.control.freeze(False)
    assert np.any(velocities(300, 330))
    server.stop()
    assert run_json("verify", server.session)["mismatches"] == 0

"""Small ONNX models, built node by node, with the same arithmetic in NumPy."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper


def saved(path, nodes, inputs, outputs, constants=(), domains=()):
    def described(shapes):
        return [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in shapes.items()]

    arrays = [numpy_helper.from_array(value, name) for name, value in dict(constants).items()]
    graph = helper.make_graph(nodes, "model", described(inputs), described(outputs), arrays)
    sets = [helper.make_opsetid("", 17), *(helper.make_opsetid(each, 1) for each in domains)]
    onnx.save(helper.make_model(graph, opset_imports=sets, ir_version=8), path)
    return path


def linear(path, weights, bias=0.0, shape=None):
    nodes = [helper.make_node("MatMul", ["x", "w"], ["m"]), helper.make_node("Add", ["m", "b"], ["y"])]
    constants = {"w": np.float32(weights), "b": np.full(weights.shape[1], bias, np.float32)}
    return saved(path, nodes, {"x": shape or ["batch", len(weights)]}, {"y": [None, weights.shape[1]]}, constants)


def recurrent(path, weights):
    """state = tanh(z @ weights + 0.6 · state), and the velocity is half of that."""
    nodes = [
        helper.make_node("MatMul", ["x", "w"], ["m"]),
        helper.make_node("Mul", ["h", "keep"], ["kept"]),
        helper.make_node("Add", ["m", "kept"], ["sum"]),
        helper.make_node("Tanh", ["sum"], ["next"]),
        helper.make_node("Mul", ["next", "half"], ["y"]),
    ]
    constants = {"w": np.float32(weights), "keep": np.array(0.6, np.float32), "half": np.array(0.5, np.float32)}
    size = [1, weights.shape[1]]
    return saved(path, nodes, {"x": [1, len(weights)], "h": size}, {"y": size, "next": size}, constants)


def recurrent_velocities(z_scores, weights):
    state, found = np.zeros(weights.shape[1]), []
    for row in z_scores:
        state = np.tanh(row @ weights + 0.6 * state)
        found.append(state / 2)
    return np.array(found)

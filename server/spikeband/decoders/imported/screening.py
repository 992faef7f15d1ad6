"""Refuses an ONNX model that could do more than turn features into a movement. A model is untrusted input."""

import math
from collections.abc import Iterator
from typing import Any

from spikeband.errors import SpikebandError, require

STANDARD_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
RANDOM = ("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike", "Multinomial", "Bernoulli")
MOST_VALUES = 100_000_000  # of one tensor


def screen(file: bytes) -> None:
    onnx = require("onnx", "onnx")
    try:
        model = onnx.load_model_from_string(file)
    except Exception as error:
        raise SpikebandError(f"it is no ONNX model: {error}") from None
    if not model.graph.output:
        raise SpikebandError("it is no ONNX model, or one without an output")
    own_functions = {(each.domain, each.name) for each in model.functions}
    for part in _parts(model):
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
            raise SpikebandError(
                f"its tensor {part.name!r} lies in another file. Export it as one file; "
                "in PyTorch, with external_data=False"
            )
        if isinstance(part, onnx.NodeProto):
            if part.domain not in STANDARD_DOMAINS and (part.domain, part.op_type) not in own_functions:
                raise SpikebandError(f"it needs the custom operator {part.op_type!r} of {part.domain!r}")
            is_dropping_out = part.op_type == "Dropout" and len(part.input) > 2 and _may_be_true(part.input[2], model)
            if part.op_type in RANDOM or is_dropping_out:
                raise SpikebandError(f"its operator {part.op_type} draws random numbers, so no session would verify")
    _check_sizes(model, onnx)


def _parts(message: Any) -> Iterator[Any]:
    """Every message inside it, so also those of branches, loops and functions."""
    yield message
    for field, value in message.ListFields():
        if field.message_type:
            for each in [value] if hasattr(value, "ListFields") else value:
                yield from _parts(each)


def _may_be_true(name: str, model: Any) -> bool:
    constants = {each.name: each for each in model.graph.initializer}
    constants |= {node.output[0]: node.attribute[0].t for node in model.graph.node if node.op_type == "Constant"}
    return bool(name) and (name not in constants or any(constants[name].raw_data) or any(constants[name].int32_data))


def _check_sizes(model: Any, onnx: Any) -> None:
    """As far as they are known before it runs."""
    try:
        inferred = onnx.shape_inference.infer_shapes(model)
    except Exception as error:
        raise SpikebandError(f"its shapes do not fit together: {error}") from None
    for part in _parts(inferred):
        if isinstance(part, onnx.ValueInfoProto):
            size = math.prod(max(each.dim_value, 1) for each in part.type.tensor_type.shape.dim)
            if size > MOST_VALUES:
                raise SpikebandError(f"its tensor {part.name!r} has {size:,} values, over the limit of {MOST_VALUES:,}")

"""The files of a circuit: Verilog, C and test vectors. The logic is in `templates/`, and this fills in the numbers."""

import json
import string
import textwrap
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import Any

import numpy as np

from spikeband_analysis.implant.circuit import Circuit, Vectors
from spikeband_analysis.implant.filter import IntegerFilter

MODULES = ("kalman_filter.v", "sbp_extractor.v", "crossing_extractor.v", "bin_sums.v")
EXTRACTOR = (
    "extractor extractor (.clock(sample_clock), .reset(reset), .samples(inputs), .features(features), .ready(ready));"
)
NO_EXTRACTOR = "assign {features, ready} = {inputs, sample_clock};  // the inputs are features already"
Parameters = Mapping[str, int | np.ndarray]


class _Template(string.Template):
    delimiter = "@@"  # Verilog has its own use for a dollar sign


def filled(name: str, fields: Mapping[str, object]) -> str:
    text = resources.files(__package__).joinpath("templates", name).read_text("utf-8")
    return _Template(text).substitute(fields)


def files(circuit: Circuit, vectors: Vectors) -> dict[str, str]:
    """The text of each, by its name."""
    constants, tables = _filter_parameters(circuit.filter)
    fields = {
        "decoder": circuit.decoder_id.encode("ascii", "replace").decode(),
        "bins": len(vectors.features),
        "features": circuit.filter.features,
        "fingers": circuit.filter.fingers,
        "bin_samples": circuit.bin_samples,
        "sample_hz": f"{circuit.bin_samples / circuit.bin_s:g}",
        "clocks_per_sample": circuit.clocks_per_sample,
        "filter_parameters": _verilog({**constants, **tables}),
        "c_constants": "\n".join(f"#define {name} {value}L" for name, value in constants.items()),
        "c_tables": "\n".join(_c_table(name, table) for name, table in tables.items()),
        "bits": 16,
        "source_of_features": NO_EXTRACTOR,
        "inputs_file": "features.hex",
    }
    names = [*MODULES, "filter.v", "implant.v", "bench.v", "filter.c"]
    texts = {"features.hex": _hex(vectors.features), "expected.hex": _hex(vectors.position)}
    if circuit.extractor:
        assert vectors.samples is not None
        fields |= _extractor_fields(circuit)
        names.append("extractor.v")
        texts["samples.hex"] = _hex(vectors.samples)
    texts["design.json"] = json.dumps(_described(circuit), indent=1) + "\n"
    return {name: filled(name, fields) for name in names} | texts


def _filter_parameters(filter: IntegerFilter) -> tuple[dict[str, int], dict[str, np.ndarray]]:
    constants = {
        "FEATURES": filter.features,
        "FINGERS": filter.fingers,
        "LAG_BINS": filter.lag_bins,
        "HISTORY_BINS": filter.history_bins,
        "TOLERATED": filter.tolerated,
        "SHIFT": filter.shift,
        "INTEGRATES": int(filter.integrates),
        "MOVEMENT_SHIFT": filter.movement_shift,
        "KNEE_SQUARED": filter.knee_squared,
    }
    tables: dict[str, np.ndarray] = {
        "MEAN": filter.mean.astype(np.int16),
        "LIMIT": filter.limit.astype(np.int16),
        "COEFFICIENTS": filter.coefficients.astype(np.int16).ravel(),
        "OFFSET": filter.offset.astype(np.int32),
        "LOW": filter.low.astype(np.int16),
        "HIGH": filter.high.astype(np.int16),
    }
    return constants, tables


def _extractor_fields(circuit: Circuit) -> dict[str, Any]:
    extractor = circuit.extractor
    assert extractor
    module = "sbp_extractor"
    parameters: dict[str, int | np.ndarray] = {
        "CHANNELS": circuit.filter.features,
        "BITS": extractor.bits,
        "BIN_SAMPLES": extractor.bin_samples,
        "SHIFT": extractor.shift,
    }
    if extractor.thresholds is not None:
        module = "crossing_extractor"
        parameters |= {"RECTIFIES": int(extractor.rectifies), "THRESHOLDS": extractor.thresholds.astype(np.uint16)}
    return {
        "extractor_module": module,
        "extractor_parameters": _verilog(parameters),
        "bits": extractor.bits,
        "source_of_features": EXTRACTOR,
        "inputs_file": "samples.hex",
    }


def _described(circuit: Circuit) -> dict[str, Any]:
    """What the words mean."""
    return {
        "decoder": circuit.decoder_id,
        "bin_s": circuit.bin_s,
        "clocks_hz": circuit.clocks_hz,
        "sample_step_uv": circuit.adc.step_uv.tolist() if circuit.adc else None,
        "feature_step": circuit.filter.feature_step.tolist(),
        "position_step": circuit.filter.position_step.tolist(),
        "rest_position": circuit.filter.rest_position.tolist(),
    }


def _verilog(parameters: Parameters) -> str:
    lines = []
    for name, value in parameters.items():
        text = str(value)
        if isinstance(value, np.ndarray):
            words = (f"{'-' * (each < 0)}{8 * value.itemsize}'d{abs(each)}" for each in value.tolist())
            text = "{\n" + _wrapped(words) + "\n}"
        lines.append(f".{name}({text})")
    return textwrap.indent(",\n".join(lines), " " * 8)


def _c_table(name: str, table: np.ndarray) -> str:
    return f"static const {table.dtype.name}_t {name}[] = {{\n{_wrapped(map(str, table.tolist()))}\n}};"


def _wrapped(words: Iterable[str]) -> str:
    return textwrap.indent(textwrap.fill(", ".join(words), 104, break_on_hyphens=False), " " * 4)


def _hex(words: np.ndarray) -> str:
    """One 16-bit word a line, in two's complement."""
    return words.astype(">i2").tobytes().hex("\n", 2) + "\n"

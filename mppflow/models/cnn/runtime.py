"""Building small graphs for ONNX Runtime, which runs networks on a CPU without importing torch.

Graphs are built here from a model's arrays, so a model never holds anything that is run. They
are encoded here too, since importing the `onnx` package would take a fifth of a small scene's time.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnxruntime

OPSET, IR_VERSION = 18, 9
CONTRIB = "com.microsoft"  # ONNX Runtime's own operators

# Codes and, below, the numbers of fields are those of onnx.proto.
_TYPES = {"float32": 1, "uint8": 2, "int8": 3, "int32": 6, "int64": 7}
_INT, _INTS = 2, 7

Arrays = Mapping[str, np.ndarray]


class Graph:
    """A graph under construction. Tensors are known by the names that its methods return."""

    def __init__(self, **inputs: type[np.generic]) -> None:
        self._inputs = [_declared(name, dtype) for name, dtype in inputs.items()]
        self._nodes: list[bytes] = []
        self._constants: list[bytes] = []

    def node(self, operator: str, *inputs: Any, domain: str = "", **attributes: Any) -> str:
        """Apply an operator to tensors, or to numpy values, which become constants."""
        names = [given if isinstance(given, str) else self._constant(given) for given in inputs]
        output = f"{operator}{len(self._nodes)}"
        settings = [_attribute(name, value) for name, value in attributes.items()]
        self._nodes.append(_message({1: names, 2: output, 4: operator, 5: settings, 7: domain}))
        return output

    def linear(self, tensor: str, weight: np.ndarray, bias: np.ndarray | None = None) -> str:
        """Apply a layer as torch stores it, (outputs, inputs), to the last axis."""
        product = self.node("MatMul", tensor, np.ascontiguousarray(weight.T))
        return product if bias is None else self.node("Add", product, bias)

    def encoded(self, *outputs: str) -> bytes:
        """Return the content of an ONNX file that computes `outputs`."""
        results = [_message({1: name}) for name in outputs]
        graph = {1: self._nodes, 2: "mppflow", 5: self._constants, 11: self._inputs, 12: results}
        opsets = [_message({1: "", 2: OPSET}), _message({1: CONTRIB, 2: 1})]
        return _message({1: IR_VERSION, 7: _message(graph), 8: opsets})

    def session(self, *outputs: str) -> onnxruntime.InferenceSession:
        """Return a session that computes `outputs` on one thread, which keeps rounding the same."""
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.enable_mem_pattern = False  # windows come in all sizes
        options.log_severity_level = 4  # its errors are raised too
        onnxruntime.disable_telemetry_events()  # in case it was imported before this package
        return onnxruntime.InferenceSession(
            self.encoded(*outputs), options, ["CPUExecutionProvider"]
        )

    def _constant(self, value: Any) -> str:
        name, array = f"constant{len(self._constants)}", np.asarray(value)
        content = array.astype(array.dtype.newbyteorder("<")).tobytes()
        tensor = {1: array.shape, 2: _TYPES[array.dtype.name], 8: name, 9: content}
        self._constants.append(_message(tensor))
        return name


def _declared(name: str, dtype: type[np.generic]) -> bytes:
    return _message({1: name, 2: _message({1: _message({1: _TYPES[np.dtype(dtype).name]})})})


def _attribute(name: str, value: int | Sequence[int]) -> bytes:
    fields = {3: value, 20: _INT} if isinstance(value, int) else {8: value, 20: _INTS}
    return _message({1: name, **fields})


def _message(fields: Mapping[int, Any]) -> bytes:
    """Encode a protocol buffer of integers, text and messages, or lists of them, by field."""
    parts = []
    for number, values in fields.items():
        for value in values if isinstance(values, list | tuple) else [values]:
            if isinstance(value, int):
                parts += [_varint(number << 3), _varint(value)]
            else:
                content = value.encode() if isinstance(value, str) else value
                parts += [_varint(number << 3 | 2), _varint(len(content)), content]
    return b"".join(parts)


def _varint(number: int) -> bytes:
    number %= 2**64
    *groups, last = (number >> shift & 127 for shift in range(0, number.bit_length() or 1, 7))
    return bytes([*(group | 128 for group in groups), last])

"""A `Program` as ONNX: a Loop over time, whose body is the step."""

import itertools
from typing import Any

import numpy as np
import torch
from onnx import TensorProto, helper, numpy_helper
from scipy import sparse

from torch_esn.serving.translation import ExportError
from torch_esn_kernels.program import Program, Vector

_OPSET, _IR_VERSION = 17, 8
_LARGEST_FILE = 2**31 - 2**20  # Protocol buffers end at 2 GB.
_DENSE_UP_TO = 32  # Runtimes multiply about this many dense entries in the time that they gather one.
_TYPES = {torch.float32: TensorProto.FLOAT, torch.float64: TensorProto.DOUBLE}
_OPERATORS = {
    **{"add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div"},
    **{"tanh": "Tanh", "sigmoid": "Sigmoid", "relu": "Relu", "sqrt": "Sqrt"},
}


def serialized(program: Program, input_dtype: torch.dtype, notes: dict[str, str]) -> bytes:
    graph, input = _Graph("", input_dtype), "input"
    if program.offset.any():
        # In float64, since the offset has more digits than float32 holds.
        wide = graph.add("Cast", input, to=TensorProto.DOUBLE)
        input = graph.add("Sub", wide, graph.constant(program.offset, np.float64))
    if input != "input" or input_dtype != program.dtype:
        input = graph.add("Cast", input, to=_TYPES[program.dtype])
    batch_and_time = graph.add("Shape", input, end=2)
    time = graph.add("Gather", batch_and_time, graph.constant(1, np.int64))
    # Not a Scan, on which onnxruntime crashes if the batch is empty or a generator has no input.
    graph.nodes.append(
        helper.make_node("Loop", [time, "", "state"], ["next_state", "steps"], body=_body(program, input))
    )
    shape = graph.add("Concat", batch_and_time, graph.constant([program.output.width], np.int64), axis=0)
    by_sequence = graph.add("Transpose", "steps", perm=[1, 0, 2])
    graph.nodes.append(helper.make_node("Reshape", [by_sequence, shape], ["output"], allowzero=1))
    inputs = [
        _declared("input", input_dtype, "time", program.input.width),
        _declared("state", program.dtype, program.state.width),
    ]
    outputs = [
        _declared("output", program.dtype, "time", program.output.width),
        _declared("next_state", program.dtype, program.state.width),
    ]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "torch_esn", inputs, outputs, graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="torch_esn",
    )
    helper.set_model_props(model, notes)
    return model.SerializeToString()


def _body(program: Program, input: str) -> Any:
    graph = _Graph("step/", program.dtype)
    names = {program.state: "step/state", program.input: graph.add("Gather", input, "step/time", axis=1)}
    for vector in program.vectors():
        if vector not in names:
            names[vector] = graph.compute(vector, *(names[source] for source in vector.sources))
    inputs = [
        helper.make_tensor_value_info("step/time", TensorProto.INT64, []),
        helper.make_tensor_value_info("step/going", TensorProto.BOOL, []),
        _declared("step/state", program.dtype, program.state.width),
    ]
    outputs = [helper.make_tensor_value_info(graph.add("Identity", "step/going"), TensorProto.BOOL, [])]
    for vector in (program.next_state, program.output):
        outputs.append(_declared(graph.add("Identity", names[vector]), program.dtype, vector.width))
    return helper.make_graph(graph.nodes, "step", inputs, outputs, graph.constants)


def _declared(name: str, dtype: torch.dtype, *sizes: int | str) -> Any:
    return helper.make_tensor_value_info(name, _TYPES[dtype], ["batch", *sizes])


class _Graph:
    """Nodes and constants. Each method gives the name of its result; a vector is (batch, width)."""

    def __init__(self, prefix: str, dtype: torch.dtype) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._names, self._type = (f"{prefix}{number}" for number in itertools.count()), _TYPES[dtype]
        self._bytes = 0

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(operator, inputs, [next(self._names)], **attributes))
        return self.nodes[-1].output[0]

    def constant(self, values: Any, dtype: Any = None) -> str:
        array = np.array(values, dtype or helper.tensor_dtype_to_np_dtype(self._type))
        self._bytes += array.nbytes
        if self._bytes > _LARGEST_FILE:
            raise ExportError("model cannot be exported: its weights exceed the 2 GB that an ONNX file holds")
        self.constants.append(numpy_helper.from_array(array, next(self._names)))
        return self.constants[-1].name

    def compute(self, vector: Vector, *sources: str) -> str:
        match vector.operation:
            case "constant":
                return self.constant(vector.data)
            case "take":
                return self._take(sources[0], vector.data)
            case "join":
                return self.add("Concat", *sources, axis=1)
            case "product":
                return self._product(vector.data, sources[0])
            case "reached":
                return self.add(
                    "Cast", self.add("GreaterOrEqual", sources[0], self.constant(0)), to=self._type
                )
        return self.add(_OPERATORS[vector.operation], *sources)

    def _take(self, source: str, places: np.ndarray) -> str:
        if (np.diff(places) != 1).any():
            return self.add("Gather", source, self.constant(places, np.int32), axis=1)
        start = places[0] if len(places) else 0
        return self.add(
            "Slice", source, *(self.constant([n], np.int64) for n in (start, start + len(places), 1))
        )

    def _product(self, matrix: Any, source: str) -> str:
        rows, columns = matrix.shape
        if sparse.issparse(matrix) and rows * columns > _DENSE_UP_TO * max(matrix.nnz, rows):
            return self._sparse_product(matrix, source)
        return self.add(
            "MatMul", source, self.constant((matrix.toarray() if sparse.issparse(matrix) else matrix).T)
        )

    def _sparse_product(self, matrix: sparse.csr_array, source: str) -> str:
        """Rows are grouped by their lengths, so that padding them to one length at most doubles each."""
        lengths, sums = np.diff(matrix.indptr), []
        groups = np.ceil(np.log2(lengths.clip(1)))
        for group in np.unique(groups):
            block, counts = matrix[groups == group], lengths[groups == group]
            filled = np.arange(max(1, counts.max())) < counts[:, None]
            places, weights = np.zeros(filled.shape, np.int32), np.zeros(filled.shape)
            places[filled], weights[filled] = block.indices, block.data
            gathered = self.add("Gather", source, self.constant(places.T, np.int32), axis=1)
            terms = self.add("Mul", gathered, self.constant(weights.T))
            sums.append(self.add("ReduceSum", terms, self.constant([1], np.int64), keepdims=0))
        if len(sums) == 1:
            return sums[0]
        return self._take(self.add("Concat", *sums, axis=1), groups.argsort(kind="stable").argsort())

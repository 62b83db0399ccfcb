"""A `Program` in C++, with all its set-up done once."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_esn_kernels import compat, cpu
from torch_esn_kernels.program import ARITHMETIC, FUNCTIONS, Program, Vector

# In the order of program.h.
_OPERATIONS = ("input", "state", "constant", "take", "join", "dense", "sparse", *ARITHMETIC, *FUNCTIONS)


class Outcome(enum.IntEnum):
    """How a step ended. Only after DONE has the state moved on."""

    DONE = 0
    OUTDATED = 1  # a watched dictionary or tensor has changed
    STRAYED = 2  # the input is outside its limits, or NaN
    DIVERGED = 3  # the output or the state is not finite


def prepare(
    program: Program,
    input: Tensor,
    limits: Tensor,
    state: Tensor,
    output: Tensor,
    dictionaries: Sequence[dict] = (),
    tensors: Sequence[Tensor] = (),
) -> Callable[[], int]:
    """A call that takes one step of each sequence, in place, and gives an `Outcome`.

    Args:
        program: What a step computes.
        input: (batch, channels), float64.
        limits: (2, channels), float64: the least and the greatest input to accept.
        state: (batch, state size), in the program's dtype, as is the next.
        output: (batch, outputs).
        dictionaries: They must keep the very same keys and values, or the step is OUTDATED.
        tensors: They must keep their memory, and its checksum.
    """
    batch, channels = len(input), program.input.width
    for tensor, shape, dtype in [
        (input, (batch, channels), torch.float64),
        (limits, (2, channels), torch.float64),
        (state, (batch, program.state.width), program.dtype),
        (output, (batch, program.output.width), program.dtype),
    ]:
        if (tensor.shape, tensor.dtype) != (shape, dtype) or not (tensor.is_cpu and tensor.is_contiguous()):
            raise ValueError(
                f"expected contiguous {dtype} {shape} on the CPU, got {tensor.dtype} {tensor.shape}"
            )
    if program.dtype not in (torch.float32, torch.float64) or not all(tensor.is_cpu for tensor in tensors):
        raise ValueError(f"expected float32 or float64 weights on the CPU, got {program.dtype}")
    numbers = {vector: number for number, vector in enumerate(program.vectors())}
    handle = cpu._native.prepare_program(
        cpu.instruction_set(),
        program.dtype == torch.float64,
        [_instruction(vector, numbers, program) for vector in numbers],
        (numbers[program.output], numbers[program.next_state]),
        (batch, input, limits, state, output),
        list(dictionaries),
        [(tensor, _span(tensor)) for tensor in tensors],
        compat.DLPACK_EXCHANGE,
    )
    advance: Any = functools.partial(cpu._native.advance_program, handle)
    # The extension only borrows all this, so that the garbage collector can see it.
    copies, aliases = [dict(each) for each in dictionaries], [tensor.detach() for tensor in tensors]
    advance.lent = input, limits, state, output, tuple(dictionaries), copies, tuple(tensors), aliases
    return advance


def _instruction(vector: Vector, numbers: dict[Vector, int], program: Program) -> tuple:
    """The operation's number, the width, and as bytes the sources, the indices and the values."""
    operation, data = vector.operation, vector.data
    indices: Any = ()
    values: Any = ()
    if operation == "input":
        values = program.offset
    elif operation == "take":
        indices = data
    elif sparse.issparse(data):
        operation, indices, values = "sparse", np.concatenate([data.indptr, data.indices]), data.data
    elif data is not None:
        operation, values = "dense" if operation == "product" else operation, data
    arrays = (
        ([numbers[source] for source in vector.sources], np.int32),
        (indices, np.int32),
        (values, np.float64),
    )
    return _OPERATIONS.index(operation), vector.width, *(np.asarray(*array).tobytes() for array in arrays)


def _span(tensor: Tensor) -> int:
    """The bytes from a tensor's first element to the end of its last."""
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.element_size() if tensor.numel() else 0

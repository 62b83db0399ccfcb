"""Loading and calling the compiled library. It takes plain pointers, so it serves every torch version."""

import ctypes
import functools
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

PATH = Path(__file__).with_name("libpersistent.so")

_NUMBERS = (
    "batch sequences steps units entries channels outputs activation output_activation is_double is_closed "
    "carries is_spread lanes blocks warps depth"
)
_ARRAYS = (
    "row_starts columns values input_weight bias retain gain input state final "
    "packed_columns packed_values counts long_rows starts lengths drive jitter states activated scratch "
    "wiring weight square_weight output_bias output generated"
)


class _Problem(ctypes.Structure):
    """`Problem` of problem.h."""

    _fields_ = [(name, ctypes.c_int64) for name in _NUMBERS.split()] + [
        (name, ctypes.c_void_p) for name in _ARRAYS.split()
    ]


@functools.cache
def load() -> Any:
    """The library, or as a string the reason why there is none."""
    if not PATH.exists():
        return "its library was not built; install torch-esn again with nvcc on the PATH"
    try:
        library = ctypes.CDLL(str(PATH))
        library.esn_problem_size.restype = ctypes.c_int64
        library.esn_error_text.restype = ctypes.c_char_p
    except (OSError, AttributeError) as error:
        return f"its library does not load: {error}"
    if library.esn_problem_size() != ctypes.sizeof(_Problem):
        return "its library was built from other sources; install torch-esn again"
    return library


@functools.cache
def shared_bytes(device: torch.device) -> int:
    """The shared memory that a block may have. The first call also allows the kernels to use it all."""
    size = ctypes.c_int()
    with torch.cuda.device(device):
        _check(load().esn_prepare(device.index, ctypes.byref(size)))
    return size.value


def run(device: torch.device, numbers: dict[str, int], arrays: dict[str, Tensor | None]) -> None:
    """Queue the kernel on torch's current stream. The arrays that it writes must be contiguous."""
    shared_bytes(device)
    # Copies may be freed once the launch is queued: torch reuses memory in the order of the stream.
    packed = {
        name: array.contiguous() for name, array in arrays.items() if array is not None and array.numel()
    }
    problem = _Problem(**numbers, **{name: array.data_ptr() for name, array in packed.items()})
    with torch.cuda.device(device):
        stream = ctypes.c_void_p(torch.cuda.current_stream(device).cuda_stream)
        _check(load().esn_run(ctypes.byref(problem), device.index, stream))


def _check(error: int) -> None:
    if error:
        raise RuntimeError(f"CUDA error {error}: {load().esn_error_text(error).decode()}")

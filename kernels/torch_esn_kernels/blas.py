"""SciPy's BLAS and LAPACK, in place on views of CPU tensors.

torch has no symmetric rank-k update, and `scipy.linalg.blas` copies any view with a leading dimension.
So the routines that SciPy exports for Cython are called directly, which also releases the GIL. Every
shape, stride and dtype is checked here, before a pointer is taken.
"""

import ctypes
import functools
from collections.abc import Callable

import torch
from scipy.linalg import cython_blas, cython_lapack
from torch import Tensor

_PREFIXES = {torch.float32: "s", torch.float64: "d"}

# Ctrl-C is heard only between calls, so a call does at most about this many multiplications, or passes over
# this many values.
PRODUCTS_A_CALL, _VALUES_A_CALL = 2**35, 2**24


def serves(tensor: Tensor) -> bool:
    """Whether a tensor has memory on the host, unlike GPU, meta and fake tensors."""
    return tensor.is_cpu and type(tensor) is Tensor


def rows_a_call(columns: int) -> int:
    """How many rows of a large matrix to pass over at once."""
    return max(1, _VALUES_A_CALL // max(1, columns))


@functools.cache
def _routine(name: str) -> tuple[Callable[..., None], type]:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    # A little-endian int64 also reads as the int32 of the same value, so it suits either build of SciPy.
    integer = ctypes.c_int if b" int *" in signature else ctypes.c_int64
    return ctypes.CFUNCTYPE(None)(address), integer


def _call(name: str, *arguments: bytes | int | float | Tensor, info: bool = False) -> int:
    dtype = next(argument.dtype for argument in arguments if isinstance(argument, Tensor))
    function, integer = _routine(_PREFIXES[dtype] + name)
    real = ctypes.c_double if dtype == torch.float64 else ctypes.c_float
    pointers: list[object] = []
    for argument in arguments:
        if isinstance(argument, Tensor):
            if not serves(argument) or argument.dtype != dtype:
                raise TypeError(f"{name} needs CPU tensors of one dtype")
            pointers.append(ctypes.c_void_p(argument.data_ptr()))
        elif isinstance(argument, bytes):
            pointers.append(argument)
        elif isinstance(argument, float):
            pointers.append(ctypes.byref(real(argument)))
        elif argument < 2**31:
            pointers.append(ctypes.byref(integer(argument)))
        else:
            raise ValueError(f"{name} takes sizes below 2**31, got {argument}")
    status = integer(0)
    function(*pointers, *([ctypes.byref(status)] if info else []))
    return status.value


def _layout(matrix: Tensor, rows: int, columns: int) -> tuple[bool, int]:
    """Whether a matrix of the given shape is row-major, and its leading dimension."""
    if matrix.shape != (rows, columns):
        raise ValueError(f"expected a matrix of shape {(rows, columns)}, got {tuple(matrix.shape)}")
    down, across = matrix.stride()
    if (across == 1 or columns <= 1) and (down >= columns or rows <= 1):
        return True, max(down if rows > 1 else 1, columns, 1)
    if (down == 1 or rows <= 1) and (across >= rows or columns <= 1):
        return False, max(across if columns > 1 else 1, rows, 1)
    raise ValueError(f"expected a row-major or column-major matrix, got strides {matrix.stride()}")


def gemm(out: Tensor, left: Tensor, right: Tensor, alpha: float = 1.0, beta: float = 1.0) -> None:
    """out = alpha · left @ right + beta · out."""
    (m, k), n = left.shape, right.shape[1]
    by_rows, ldc = _layout(out, m, n)
    if not by_rows:
        return gemm(out.mT, right.mT, left.mT, alpha, beta)
    (left_by_rows, lda), (right_by_rows, ldb) = _layout(left, m, k), _layout(right, k, n)
    modes = (b"N" if right_by_rows else b"T"), (b"N" if left_by_rows else b"T")
    _call("gemm", *modes, n, m, k, alpha, right, ldb, left, lda, beta, out, ldc)


def syrk(lower: Tensor, rows: Tensor, alpha: float = 1.0) -> None:
    """lower += alpha · rowsᵀ @ rows, on and below the diagonal."""
    k, n = rows.shape
    (out_by_rows, ldc), (by_rows, lda) = _layout(lower, n, n), _layout(rows, k, n)
    modes = (b"U" if out_by_rows else b"L"), (b"N" if by_rows else b"T")
    _call("syrk", *modes, n, k, alpha, rows, lda, 1.0, lower, ldc)


def potrf(lower: Tensor) -> bool:
    """Replace a lower triangle by its Cholesky factor; False if it is not positive definite."""
    n = len(lower)
    by_rows, lda = _layout(lower, n, n)
    return _call("potrf", b"U" if by_rows else b"L", n, lower, lda, info=True) == 0


def trsm(lower: Tensor, right: Tensor, *, transpose: bool = False) -> None:
    """right = L⁻¹ right, or L⁻ᵀ right, for the lower triangle L."""
    n, k = right.shape
    (factor_by_rows, lda), (by_rows, ldb) = _layout(lower, n, n), _layout(right, n, k)
    side, shape = (b"R", (k, n)) if by_rows else (b"L", (n, k))
    modes = (b"U" if factor_by_rows else b"L"), (b"T" if transpose ^ factor_by_rows ^ by_rows else b"N")
    _call("trsm", side, *modes, b"N", *shape, 1.0, lower, lda, right, ldb)


def tpqrt(lower: Tensor, rows: Tensor) -> None:
    """Make the contiguous lower triangle L that of L Lᵀ + rowsᵀ rows, by Householder reflections."""
    k, n = rows.shape
    if _layout(lower, n, n) != (True, n):
        raise ValueError("tpqrt needs a contiguous triangle")
    columns = rows.new_empty(n, k)
    columns.numpy()[...] = rows.numpy().T
    block = min(n, 32)
    reflectors, work = rows.new_empty(2, n * block)
    _call("tpqrt", k, n, 0, block, lower, n, columns, max(k, 1), reflectors, block, work, info=True)

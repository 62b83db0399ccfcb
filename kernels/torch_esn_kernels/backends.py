"""Choosing a back end: an object with the functions of `reference`."""

import functools
import importlib
import threading
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_esn_kernels import reference, self_check, sliced
from torch_esn_kernels.operands import Loop, Network

BACKENDS = ("auto", "reference", "cpu", "triton", "cuda")
HostGram = Callable[..., tuple[Tensor, Tensor, Tensor]]

# What `auto` tries before the reference. ROCm's devices are of type "cuda" too.
_PREFERRED = {"cpu": ("cpu",), "cuda": ("triton",) if torch.version.hip else ("cuda", "triton")}
# What is compared with the reference on first use.
_CHECKED = {"triton": self_check.RECURRENT, "cuda": ("recurrence", "generate")}
_warned: set[tuple[str, str]] = set()
_latest = threading.local()


def last_backend() -> str | None:
    """The back end that ran this thread's latest reservoir call, or None before the first."""
    return getattr(_latest, "name", None)


def select(backend: str, device: torch.device) -> Any:
    """What serves `backend` on `device`. A named back end raises if it cannot; `auto` warns and moves on."""
    _check_name(backend)
    return _first(backend, _PREFERRED.get(device.type, ()) if backend == "auto" else (backend,), device)


def select_gram(backend: str, device: torch.device) -> Callable[..., None] | None:
    """Triton's `gram_update` where it should and can serve, else None."""
    _check_name(backend)
    wanted = backend in ("triton", "cuda") or (backend == "auto" and device.type == "cuda")
    module = _usable(backend, "triton", device, ("gram_update",)) if wanted else None
    return None if module is None else module.gram_update


def select_sliced(backend: str, device: torch.device) -> Callable[..., None]:
    """Triton's `sliced_update` where it should and can serve, else the reference."""
    module = select_gram(backend, device) and _usable(backend, "triton", device, ("sliced_update",))
    return (module or sliced).sliced_update


def select_host_gram(backend: str) -> HostGram | None:
    """The C++ `gram` where it beats BLAS, which it does not with narrow vectors; else None."""
    module = load("cpu", torch.device("cpu")) if backend in ("auto", "cpu") else ""
    return None if isinstance(module, str) or module.instruction_set() == "portable" else module.gram


def select_step(backend: str) -> Any:
    """The C++ back end if `backend` would choose it on the CPU, else None: `select`, in less time."""
    module: Any = _imported("cpu")
    if backend not in ("auto", "cpu") or module._native is None:
        return None
    _latest.name = "cpu"
    return module


def load(name: str, device: torch.device) -> ModuleType | str:
    """The module of a back end, not yet checked, or the reason why it cannot run on `device`."""
    module = _imported(name)
    return module if isinstance(module, str) else module.unavailable(device) or module


class _Persistent:
    """The CUDA kernel for the runs that it takes, and Triton for everything else."""

    def __init__(self, cuda: ModuleType, backend: str, device: torch.device) -> None:
        self._cuda = cuda
        self._other = functools.partial(_first, backend, ("triton",), device)

    def recurrence(self, network: Network, input: Tensor, *rest: Any, **options: Any) -> Any:
        return self._server(network, input.shape[0]).recurrence(network, input, *rest, **options)

    def generate(self, network: Network, loop: Loop, input: Tensor, state: Tensor, output: Tensor) -> Any:
        return self._server(network, input.shape[0], loop).generate(network, loop, input, state, output)

    def adjoint(self, *operands: Any, **options: Any) -> Any:
        return self._other().adjoint(*operands, **options)

    def weight_gradient(self, *operands: Any) -> Tensor:
        return self._other().weight_gradient(*operands)

    def _server(self, network: Network, batch: int, loop: Loop | None = None) -> ModuleType:
        if not self._cuda.takes(network, batch, loop):
            return self._other()
        _latest.name = "cuda"
        return self._cuda


def _check_name(backend: str) -> None:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")


def _first(backend: str, names: tuple[str, ...], device: torch.device) -> Any:
    for name in names:
        module = None if name == "reference" else _usable(backend, name, device, _CHECKED.get(name, ()))
        if module is not None:
            _latest.name = name
            return _Persistent(module, backend, device) if name == "cuda" else module
    _latest.name = "reference"
    return reference


def _usable(backend: str, name: str, device: torch.device, checked: tuple[str, ...]) -> ModuleType | None:
    module = load(name, device)
    if not isinstance(module, str):
        module = (_failure(module, checked, device) if checked else None) or module
    if not isinstance(module, str):
        return module
    if backend != "auto":
        helper = "" if name == backend else f"it needs {name} for this call, and "
        raise RuntimeError(f"backend={backend!r} cannot run on {device}: {helper}{module}")
    if (name, device.type) not in _warned:
        _warned.add((name, device.type))
        warnings.warn(f"the {name} back end cannot run ({module}); using a slower one", stacklevel=2)
    return None


@functools.cache
def _imported(name: str) -> ModuleType | str:
    try:
        return importlib.import_module(f"torch_esn_kernels.{name}")
    except ImportError as error:
        return f"{error}; install torch-esn[triton]" if error.name == "triton" else str(error)
    except Exception as error:  # a Triton that does not suit this torch or driver fails in many ways
        return f"importing it raised {type(error).__name__}: {error}"


@functools.cache
def _failure(module: ModuleType, functions: tuple[str, ...], device: torch.device) -> str | None:
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "the kernels check themselves on first use: run once before capturing a CUDA graph"
        )
    return self_check.failure(module, functions, device)

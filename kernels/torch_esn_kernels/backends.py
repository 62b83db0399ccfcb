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
from torch_esn_kernels.router import Router
from torch_esn_kernels.shapes import Shape

BACKENDS = ("auto", "reference", "cpu", "triton", "cuda")
HostGram = Callable[..., tuple[Tensor, Tensor, Tensor]]

# What `auto` tries before the reference. ROCm's devices are of type "cuda" too.
_PREFERRED = {"cpu": ("cpu",), "cuda": ("triton",) if torch.version.hip else ("cuda", "triton")}
_warned: set[tuple[str, str]] = set()
_DERIVATIVES = ("reference", "derivatives")
_latest = threading.local()


def last_backend() -> str | None:
    """The back end that ran this thread's latest reservoir call, or None before the first."""
    return getattr(_latest, "name", None)


def select(backend: str, device: torch.device) -> Any:
    """What serves `backend` on `device`. A named back end raises if it cannot; `auto` warns and moves on."""
    _check_name(backend)
    for name in _PREFERRED.get(device.type, ()) if backend == "auto" else (backend,):
        module = None if name == "reference" else _usable(backend, name, device)
        if module is not None:
            _latest.name = name
            if name == "cpu":
                return module
            names = ("cuda", "triton") if name == "cuda" else (name,)  # Triton takes what CUDA does not
            return Router(functools.partial(_find, backend, names, device), cooperative=name == "cuda")
    _latest.name = "reference"
    return reference


def require_derivatives(backend: str, kind: str) -> None:
    """Raise if `backend` rules out the reference, which alone has "second" and "forward-mode" derivatives."""
    if backend not in ("auto", "reference"):
        raise RuntimeError(
            f"backend={backend!r} has no {kind} derivatives; use backend='auto' or backend='reference'"
        )


def select_derivatives(backend: str, kind: str) -> ModuleType:
    """The reference, for such derivatives. `auto` says so once."""
    require_derivatives(backend, kind)
    if backend == "auto" and _DERIVATIVES not in _warned:
        _warned.add(_DERIVATIVES)
        warnings.warn(
            "second and forward-mode derivatives of a reservoir run in plain torch, a step at a time, which "
            "is slower than its kernels. Pass backend='reference' to choose that without this warning",
            stacklevel=2,
        )
    _latest.name = "reference"
    return reference


def select_gram(backend: str, device: torch.device) -> Callable[..., None] | None:
    """Triton's `gram_update` where it should and can serve, else None."""
    _check_name(backend)
    wanted = backend in ("triton", "cuda") or (backend == "auto" and device.type == "cuda")
    module = _usable(backend, "triton", device, ("gram_update",)) if wanted else None
    module = module and _usable(backend, "triton", device, ("gram_update",), torch.float64)
    return None if module is None else module.gram_update


def select_sliced(backend: str, device: torch.device) -> Callable[..., None]:
    """Triton's `sliced_update` where it should and can serve, else the reference."""
    module = select_gram(backend, device) and _usable(backend, "triton", device, ("sliced_update",))
    return (module or sliced).sliced_update


def select_narrow(backend: str, device: torch.device) -> Callable[..., None] | None:
    """Triton's `narrow_update` where it should and can serve, else None."""
    module = select_gram(backend, device) and _usable(backend, "triton", device, ("narrow_update",))
    return module.narrow_update if module else None


def select_unrouted(
    backend: str,
    definition: ModuleType,
    function: str,
    device: torch.device,
    dtype: torch.dtype,
    carries: bool = False,
) -> Callable[..., Any]:
    """A function of `definition`, from the back end that should and can serve. CUDA leaves it to Triton."""
    _check_name(backend)
    wanted = device.type if backend == "auto" else backend
    name = {"cpu": "cpu", "cuda": "triton", "triton": "triton"}.get(wanted)
    module = name and _usable(
        backend, name, device, (function,) if name == "triton" else (), dtype, None, carries
    )
    _latest.name = name if module else "reference"
    return getattr(module or definition, function)


def select_host_gram(backend: str) -> HostGram | None:
    """The C++ `gram` where it beats BLAS, which it does not with narrow vectors; else None."""
    module = load("cpu", torch.device("cpu")) if backend in ("auto", "cpu") else ""
    return None if isinstance(module, str) or module.vector_bytes() < 32 else module.gram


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


def _check_name(backend: str) -> None:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")


def _find(
    backend: str,
    names: tuple[str, ...],
    device: torch.device,
    function: str,
    shape: Shape | None,
    network: Network,
    loop: Loop | None,
) -> ModuleType:
    """The first of `names` that takes a call and passes the check in its dtype and shape."""
    for name in names:
        module = _usable(backend, name, device)
        takes = module is not None and module.takes(function, shape, network, loop)
        if takes and (
            module := _usable(
                backend, name, device, (function,), network.values.dtype, shape, network.carries
            )
        ):
            _latest.name = name
            return module
    _latest.name = "reference"
    return reference


def _usable(
    backend: str,
    name: str,
    device: torch.device,
    checked: tuple[str, ...] = (),
    dtype: torch.dtype = torch.float32,
    shape: Shape | None = None,
    carries: bool = False,
) -> ModuleType | None:
    module = load(name, device)
    if not isinstance(module, str):
        module = (_failure(module, checked, device, dtype, shape, carries) if checked else None) or module
    if not isinstance(module, str):
        return module
    if backend != "auto":
        helper = "" if name == backend else f"it needs {name} for this call, and "
        raise RuntimeError(f"backend={backend!r} cannot run on {device}: {helper}{module}")
    if (name, module) not in _warned:
        _warned.add((name, module))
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
def _failure(
    module: ModuleType,
    functions: tuple[str, ...],
    device: torch.device,
    dtype: torch.dtype,
    shape: Shape | None,
    carries: bool,
) -> str | None:
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "the kernels check themselves on first use: run once before capturing a CUDA graph"
        )
    return self_check.failure(module, functions, device, dtype, shape, carries)

"""Every difference between the versions of torch and Python, and every private name of torch.

A private name is used for speed alone. Where a release lacks it, public calls give the same answers.
"""

import datetime
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.utils.dlpack import to_dlpack
from torch.utils.module_tracker import ModuleTracker

# The names that this release of torch lacks.
MISSING: list[str] = []


def _find(name: str, fallback: Any = None) -> Any:
    found: Any = torch
    for part in name.split("."):
        if not hasattr(found, part):
            MISSING.append(f"torch.{name}")
            return fallback
        found = getattr(found, part)
    return found


def _perhaps() -> bool:
    """The safe answer to a question that only a private name could settle."""
    return True


def _any_requires_grad(*tensors: Any) -> bool:
    return any(isinstance(tensor, Tensor) and tensor.requires_grad for tensor in tensors)


def _assert_now(condition: Tensor, message: str) -> None:
    if not condition:
        raise RuntimeError(message)


any_requires_grad: Callable[..., bool] = _find("_C._any_requires_grad", _any_requires_grad)
assert_async: Callable[[Tensor, str], None] = _find("_assert_async", _assert_now)
is_exporting: Callable[[], bool] = _find("compiler.is_exporting", torch.compiler.is_compiling)
# Autograd's stand-in for zeros, which has no memory.
is_zero_tensor: Callable[[Tensor], bool] = _find(
    "Tensor._is_zerotensor", lambda tensor: not tensor.data_ptr() and tensor.numel() > 0
)
# C functions that describe a tensor at no cost. Without them, pass `dlpack_capsule` of each tensor.
DLPACK_EXCHANGE = _find("Tensor.__dlpack_c_exchange_api__")

_dispatch_modes = _find("_C._len_torch_dispatch_stack", _perhaps)
_function_modes = _find("_C._is_torch_function_mode_enabled", _perhaps)
_transforms = _find("_C._are_functorch_transforms_active", _perhaps)
_tracing = _find("_C._is_tracing", torch.jit.is_tracing)
_graph_task = _find("_C._current_graph_task_id")
_knows_dual_level = _find("autograd.forward_ad._current_level") is not None
_global_hooks = _find("nn.modules.module._global_forward_hooks", True)
_global_pre_hooks = _find("nn.modules.module._global_forward_pre_hooks", True)
_buffer_hooks = _find("nn.modules.module._global_buffer_registration_hooks", True)
module_hooks = _find("nn.modules.module._global_module_registration_hooks", True)
_register_buffer = nn.Module.register_buffer
_cpu_matmul = _find("backends.mkldnn.matmul")


def is_watched() -> bool:
    """Whether a compiler, a tracer or a mode may have to see every op."""
    return bool(
        torch.compiler.is_compiling()
        or _dispatch_modes()
        or _function_modes()
        or _transforms()
        or _tracing()
        or not _knows_dual_level
        or forward_ad._current_level >= 0
    )


def may_have_tangents(operands: Iterable[Any]) -> bool:
    """Whether forward-mode differentiation may be following any of these."""
    if _knows_dual_level:
        return forward_ad._current_level >= 0
    tensors = (operand for operand in operands if isinstance(operand, Tensor))
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def may_be_transformed() -> bool:
    """Whether a transform of `torch.func` may be at work."""
    return not torch.compiler.is_compiling() and bool(_transforms())


def is_surely_transformed() -> bool:
    return _transforms is not _perhaps and may_be_transformed()


def may_need_gradient(*operands: Any) -> bool:
    """Whether autograd may be recording any of these. Under `torch.vmap` a tensor hides that."""
    return torch.is_grad_enabled() and (may_be_transformed() or _any_requires_grad(*operands))


def register_vmap(op: Any, rule: Callable[..., Any]) -> None:
    """Without a rule, as in torch 2.4, `torch.vmap` calls the op once for each item."""
    if hasattr(op, "register_vmap"):
        op.register_vmap(rule)


def may_have_hooks(module: nn.Module) -> bool:
    """Whether a call of `module` may run a forward hook."""
    own = module.__dict__
    return bool(
        own.get("_forward_hooks", True)
        or own.get("_forward_pre_hooks", True)
        or _global_hooks
        or _global_pre_hooks
    )


def register_buffers(module: nn.Module, tensors: dict[str, Tensor]) -> None:
    """`register_buffer` for new names, without its checks where no hook or patch would notice."""
    if _buffer_hooks or type(module).register_buffer is not _register_buffer:
        for name, tensor in tensors.items():
            module.register_buffer(name, tensor)
    else:
        module._buffers.update(tensors)


def hook_registries(modules: Iterable[nn.Module]) -> list[Any]:
    """The dictionaries that a new forward hook would enter, for modules that `may_have_hooks` has cleared."""
    own = [vars(module)[name] for module in modules for name in ("_forward_hooks", "_forward_pre_hooks")]
    return [*own, _global_hooks, _global_pre_hooks]


def in_backward_pass() -> bool:
    return _graph_task() != -1 if _graph_task else ModuleTracker().is_bw


def dlpack_capsule(tensor: Any) -> Any:
    """A plain tensor as DLPack's `DLManagedTensor`; None for anything that has no such description."""
    if type(tensor) is Tensor:
        with suppress(BufferError, RuntimeError):
            return to_dlpack(tensor)
    return None


def rounds_float32_products(device_type: str) -> bool:
    """Whether the user's settings let matrix products round float32 to TF32 or bfloat16."""
    if device_type not in ("cpu", "cuda"):
        return False
    if _cpu_matmul is not None:
        matmul = _cpu_matmul if device_type == "cpu" else torch.backends.cuda.matmul
        return matmul.fp32_precision in ("tf32", "bf16")
    if device_type == "cpu":
        return torch.get_float32_matmul_precision() == "medium"
    return torch.backends.cuda.matmul.allow_tf32


# What `torch.compiler.assume_constant_result` does, without its seconds of importing the compiler.
rounds_float32_products._dynamo_marked_constant = True  # type: ignore[attr-defined]


def parse_iso_time(text: str) -> datetime.datetime:
    """`datetime.fromisoformat`, which in Python 3.10 reads only what `isoformat` writes."""
    if sys.version_info < (3, 11):
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", text)
        text = re.sub(r"T(\d\d)(\d\d)(\d\d)", r"T\1:\2:\3", text)
        text = re.sub(r"[.,](\d+)", lambda fraction: f".{fraction[1]:0<6.6}", text)
        if zoned := re.fullmatch(r"(.{11}.+)(?:Z|([+-]\d\d)(\d\d)?)", text):
            text = f"{zoned[1]}{zoned[2] or '+00'}:{zoned[3] or '00'}"
    return datetime.datetime.fromisoformat(text)

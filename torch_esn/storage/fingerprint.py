"""Telling whether two processes hold the same model, from a few numbers a tensor."""

import json
import zlib
from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from torch_esn._component import Component
from torch_esn.storage.blueprint import plain_arguments

Fingerprint = dict[str, Any]

# Settings that record a module's past, and do not bear on its next fit.
_HISTORY = ("calibration", "_experience", "_learned", "_trained", "_unit_radius", "alpha_", "passes_")
_BLOCK = 2**20


def settings(module: nn.Module, prefix: str = "") -> Fingerprint:
    """The class and settings of one module."""
    found = module._settings() if isinstance(module, Component) else plain_arguments(module)
    noisy = found.get("noise") or found.get("teacher_noise")
    kept = {
        name: value for name, value in found.items() if name not in _HISTORY and (noisy or name != "seed")
    }
    entries = {"class": type(module).__name__, **kept}
    return json.loads(json.dumps({prefix + name: value for name, value in entries.items()}))


def of(root: nn.Module, prefix: str) -> Fingerprint:
    """The settings of a module tree, and a sketch of each of its tensors."""
    fingerprint: Fingerprint = {}
    for name, module in root.named_modules(prefix=prefix):
        if not name.rpartition(".")[2].startswith("_"):
            fingerprint |= settings(module, f"{name}.")
    for name, tensor in root.state_dict(prefix=f"{prefix}.").items():
        if not name.endswith("_extra_state"):
            fingerprint[name] = _sketch(tensor)
    return fingerprint


def difference(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str | None:
    """In words, the first way in which `theirs` differs by more than rounding."""
    for name in theirs if is_format_1(theirs) else {**ours, **theirs}:  # Format 1 had fewer entries.
        own, other = ours.get(name), theirs.get(name)
        if _is_sketch(own) and _is_sketch(other):
            if own["tensor"] != other["tensor"]:
                return f"{name} is {other['tensor']}, not {own['tensor']}"
            tolerance = own["tolerance"] * own["sketch"][0]
            if not np.allclose(own["sketch"], other["sketch"], rtol=0, atol=tolerance):
                return f"{name} holds other values"
        elif own != other:
            return f"{name} is {other!r:.80}, not {own!r:.80}"
    return None


def is_format_1(fingerprint: Mapping[str, Any]) -> bool:
    return "format" not in fingerprint


def _is_sketch(entry: Any) -> TypeGuard[dict[str, Any]]:
    return isinstance(entry, dict) and "sketch" in entry


def _sketch(tensor: Tensor) -> dict[str, Any]:
    """A checksum of integers. For floats, whose last bits vary by machine, the norm and three projections."""
    kind, flat = f"{tensor.dtype} {list(tensor.shape)}", tensor.detach().cpu().flatten()
    if not tensor.is_floating_point():
        return {"tensor": kind, "sketch": [zlib.crc32(flat.contiguous().numpy().data)], "tolerance": 0}
    sums = np.zeros(4)
    for start in range(0, len(flat), _BLOCK):
        values = flat[start : start + _BLOCK].double().numpy()
        waves = np.cos(np.sqrt([[2.0], [3.0], [5.0]]) * np.arange(start + 1, start + 1 + len(values)))
        sums += [np.square(values).sum(), *(waves * values).sum(1)]
    sums[0] **= 0.5
    return {"tensor": kind, "sketch": sums.tolist(), "tolerance": max(1e-6, torch.finfo(tensor.dtype).eps)}

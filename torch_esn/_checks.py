"""Argument checks. Each error names the argument, what was expected and what came."""

import math
import numbers
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

Choice = TypeVar("Choice")


def integer(name: str, value: Any, minimum: int = 1) -> int:
    if type(value) is int and value >= minimum:  # To ask an abstract class takes ten times as long.
        return value
    if isinstance(value, torch.Tensor) and value.dim() == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number in [low, high], or in (low, high] with `above`."""
    if type(value) is not float:
        if isinstance(value, torch.Tensor | np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not (math.isfinite(result) and low <= result <= high) or (above and result == low):
        left, right = "(" if above or low == -math.inf else "[", ")" if high == math.inf else "]"
        raise ValueError(f"{name} must be a finite number in {left}{low:g}, {high:g}{right}, got {value}")
    return result


def per_item(
    name: str, value: Any, count: int, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> np.ndarray:
    """One number, or `count` of them, as `count` float64 values in the range of `number`."""
    if type(value) is float:
        return np.full(count, number(name, value, low, high, above=above))
    array = np.asarray(value.detach().cpu().double() if isinstance(value, torch.Tensor) else value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number or {count} numbers, got {value!r}")
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number or {count} numbers, got shape {array.shape}")
    for extreme in (array.min(), array.max()) if array.size else ():
        number(name, extreme.item(), low, high, above=above)
    return np.full(count, array, np.float64)


def choice(name: str, value: Choice, options: Collection[Choice]) -> Choice:
    if value not in list(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_of(options: Collection[Any]) -> Callable[[str, Any], Any]:
    return partial(choice, options=options)


def anything(name: str, value: Any) -> Any:
    return value


positive = partial(number, low=0, above=True)
not_negative = partial(number, low=0)
share = partial(number, low=0, high=1, above=True)
whole = partial(integer, minimum=0)


def floating(dtype: torch.dtype | None) -> torch.dtype:
    """A floating-point dtype; None stands for torch's default."""
    if dtype is None:
        return torch.get_default_dtype()
    return choice("dtype", dtype, (torch.float16, torch.bfloat16, torch.float32, torch.float64))


def seed(value: int | None) -> int:
    """The given seed, or one drawn from torch's generator, so that `torch.manual_seed` fixes it."""
    if value is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return integer("seed", value, 0)

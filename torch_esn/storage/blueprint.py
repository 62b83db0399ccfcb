"""A tree of modules as JSON, and back. Only the classes listed here are ever built."""

import sys
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from torch import nn

from torch_esn._component import Component

_BARE = (nn.Identity, nn.LogSigmoid, nn.Sigmoid, nn.Softsign, nn.Tanh, nn.Tanhshrink)
_IN_PLACE = (nn.Hardsigmoid, nn.Hardswish, nn.Mish, nn.ReLU, nn.ReLU6, nn.SELU, nn.SiLU)
# Torch's own modules, with the arguments that each keeps as attributes of the same name.
_PLAIN: dict[type[nn.Module], tuple[str, ...]] = {
    **dict.fromkeys(_BARE, ()),
    **dict.fromkeys(_IN_PLACE, ("inplace",)),
    **dict.fromkeys((nn.AlphaDropout, nn.Dropout), ("p", "inplace")),
    **dict.fromkeys((nn.CELU, nn.ELU), ("alpha", "inplace")),
    **dict.fromkeys((nn.GLU, nn.LogSoftmax, nn.Softmax), ("dim",)),
    **dict.fromkeys((nn.Hardshrink, nn.Softshrink), ("lambd",)),
    nn.BatchNorm1d: ("num_features", "eps", "momentum", "affine", "track_running_stats"),
    nn.GELU: ("approximate",),
    nn.GroupNorm: ("num_groups", "num_channels", "eps", "affine"),
    nn.Hardtanh: ("min_val", "max_val", "inplace"),
    nn.LayerNorm: ("normalized_shape", "eps", "elementwise_affine", "bias"),
    nn.LeakyReLU: ("negative_slope", "inplace"),
    nn.Linear: ("in_features", "out_features", "bias"),
    nn.PReLU: ("num_parameters",),
    nn.RMSNorm: ("normalized_shape", "eps", "elementwise_affine"),
    nn.Softplus: ("beta", "threshold"),
}


def plain_arguments(module: nn.Module) -> dict[str, Any]:
    """The settings of one of torch's modules; none for a class that is not listed."""
    arguments = {name: getattr(module, name) for name in _PLAIN.get(type(module), ())}
    return arguments | ({"bias": arguments["bias"] is not None} if "bias" in arguments else {})


def describe(root: nn.Module) -> list[dict[str, Any]]:
    """Each module's class and arguments, with parts before the whole. `{"module": i}` stands for entry i."""
    entries: list[dict[str, Any]] = []
    places: dict[nn.Module, int] = {}
    classes = _classes()

    def encoded(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [encoded(item) for item in value]
        if not isinstance(value, nn.Module):
            return value
        if value not in places:
            kind = type(value)
            if classes.get(_name(kind)) is not kind:
                raise TypeError(f"{kind.__qualname__} is not one of the classes that load can build")
            arguments = {name: encoded(argument) for name, argument in _arguments(value).items()}
            places[value] = len(entries)
            entries.append({"class": _name(kind), "arguments": arguments})
        return {"module": places[value]}

    encoded(root)
    return entries


def build(entries: list[dict[str, Any]]) -> nn.Module:
    """Modules as `describe` found them, ready for their `state_dict`."""
    modules: list[nn.Module] = []
    classes = _classes()

    def decoded(value: Any) -> Any:
        if isinstance(value, list):
            return [decoded(item) for item in value]
        return modules[value["module"]] if isinstance(value, dict) and set(value) == {"module"} else value

    for entry in entries:
        # `torch_esn.auto` defines some of its classes only when they are asked for.
        if entry["class"] not in classes and hasattr(sys.modules["torch_esn.auto"], entry["class"]):
            classes = _classes()
        kind = classes.get(entry["class"])
        if kind is None:
            raise ValueError(f"this release knows no class {entry['class']!r}")
        arguments = {name: decoded(value) for name, value in entry["arguments"].items()}
        if issubclass(kind, Component):
            modules.append(kind._from_config(arguments))
        else:
            modules.append(
                nn.Sequential(OrderedDict(arguments)) if kind is nn.Sequential else kind(**arguments)
            )
    return modules[-1]


def _arguments(module: nn.Module) -> dict[str, Any]:
    if isinstance(module, Component):
        return module._config()
    return dict(module._modules) if isinstance(module, nn.Sequential) else plain_arguments(module)


def _name(kind: type) -> str:
    return kind.__name__ if issubclass(kind, Component) else f"nn.{kind.__name__}"


def _classes() -> dict[str, type[nn.Module]]:
    """The allow-list. Ours are found by descent, since the packages that define them import this one."""
    ours: list[type[nn.Module]] = [
        kind
        for kind in _descendants(Component)
        if kind.__module__.startswith("torch_esn.")
        # `torch.export` leaves subclasses behind that have taken the name and the module of ours.
        and getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    ]
    return {_name(kind): kind for kind in (*ours, *_PLAIN, nn.Sequential)}


def _descendants(kind: type) -> Iterator[type]:
    child: type
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)

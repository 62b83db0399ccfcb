"""The base of our modules: settings are checked, take effect, and travel with the weights."""

import functools
import inspect
import itertools
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from torch_esn._rollback import undone_on_error
from torch_esn._warning import warn
from torch_esn_kernels import compat

FORMAT_VERSION = 2

Settings = dict[str, Any]
Rules = dict[str, Callable[[str, Any], Any]]

_PLAIN_TYPES = frozenset({bool, int, float, str, tuple, list, dict, type(None)})
NUMPY_DTYPES: dict[torch.dtype, Any] = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.int32: np.int32,
}
_COMPUTING_METHODS = frozenset({"forward", "run", "network"})


class Component(nn.Module):
    """A module whose `state_dict` holds everything that changes its output, as tensors alone.

    Settings are attributes with JSON values, stored as UTF-8 bytes under `_extra_state`. On loading,
    those named in `_fixed` must equal the saved ones, and those in `_adopted` take the saved values.

    A setting with an entry in `_rules` is checked by it whenever it is assigned or loaded. Any other
    argument of the constructor is used up in building the module, so to assign it later is an error.
    """

    _fixed: tuple[str, ...] = ()
    _adopted: tuple[str, ...] = ()
    _rules: ClassVar[Rules] = {}
    _used_up: tuple[str, ...] = ()  # settings that cannot be assigned, despite a rule or being **options
    _reshaping: tuple[str, ...] = ()  # settings with a rule that change the output, and so outdate a fit
    _reshaped: str | None = None  # the last of those to be assigned since a fit or a load
    _absent_in_format_1: ClassVar[Settings] = {}  # the values that those files imply
    _arguments: ClassVar[frozenset[str]] = frozenset()  # of our constructors
    _built = False  # whether one of ours was the outermost constructor, and has ended
    _stock: ClassVar[bool]  # whether no subclass has changed what the module computes

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A readout of the user's vouches for its own `forward` by giving a `linear_map`.
        foreign = itertools.takewhile(lambda c: not (_is_ours(c) or "linear_map" in vars(c)), cls.__mro__)
        cls._stock = all(_COMPUTING_METHODS.isdisjoint(vars(kind)) for kind in foreign)
        if _is_ours(cls) and "__init__" in vars(cls):
            cls._arguments |= {*inspect.signature(cls.__init__).parameters, *cls._used_up}
            cls.__init__ = _marking_built(cls.__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._rules and not (self._built and name in self._used_up):
            value = self._checked(name, value)
            if self._built and name in self._reshaping and value != getattr(self, name):
                self._reshaped = name
        elif self._built and name[0] != "_" and name != "training" and not isinstance(value, nn.Module):
            self._refuse_if_used_up(name, value)
        # A name that torch has not registered goes where torch would put it, in a fraction of the time.
        own = self.__dict__
        modules = own.get("_modules")
        if not (modules is None or name in modules or name in own["_buffers"] or name in own["_parameters"]):
            if type(value) in _PLAIN_TYPES:
                return object.__setattr__(self, name, value)
            if isinstance(value, nn.Module) and name not in own and not compat.module_hooks:
                modules[name] = value
                return None
        super().__setattr__(name, value)

    def _checked(self, name: str, value: Any) -> Any:
        return self._rules[name](name, value) if name in self._rules else value

    def _refuse_if_used_up(self, name: str, value: Any) -> None:
        """Refuse a new value for a setting, of this module or of a part, that would have no effect."""
        if (
            name in self._buffers
            or name in self._parameters
            or isinstance(getattr(type(self), name, None), property)
        ):
            return
        for path, part in self.named_modules():
            if name in getattr(part, "_arguments", ()):
                if _has_value(part, name, value):
                    return
                remedy = f"set it on its .{path}, or " if path else ""
                raise AttributeError(
                    f"{name} cannot be changed on this {type(self).__name__}, got {value!r}: {remedy}build a "
                    "new one with it"
                )
        unknown = name not in vars(self) and hasattr(type(self), "fit")
        fit = inspect.signature(self.fit).parameters if unknown else {}  # type: ignore[arg-type]
        if name in fit and fit[name].kind is inspect.Parameter.KEYWORD_ONLY:
            warn(f"{name} has no effect as an attribute of a {type(self).__name__}: pass it to fit()")

    def _settings(self) -> Settings:
        values = {name: getattr(self, name) for name in (*self._fixed, *self._adopted)}
        return {name: getattr(value, "as_json", value) for name, value in values.items()}

    def _config(self) -> Settings:
        """Arguments for `_from_config`: JSON values, modules, or lists of modules."""
        accepted = inspect.signature(type(self).__init__).parameters
        return {name: value for name, value in self._settings().items() if name in accepted}

    @classmethod
    def _from_config(cls, config: Settings) -> Self:
        """A module that can load the `state_dict` of the one that gave `config`."""
        return cls(**config)

    def _prepare_load(self, settings: Settings, tensors: dict[str, Tensor]) -> None:
        """Raise if this module's own saved tensors are unsound; make room for them, and add missing ones.

        Either argument may be partial under `strict=False`.
        """

    def get_extra_state(self) -> Tensor:
        text = json.dumps({"format": FORMAT_VERSION, **self._settings()}, sort_keys=True)
        return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())

    def set_extra_state(self, state: Tensor) -> None:
        settings, own, self._reshaped = self._read_settings(state), self._settings(), None
        for name in self._adopted:
            if settings[name] != own[name]:
                self._adopt(name, settings[name])

    def _adopt(self, name: str, value: Any) -> None:
        """Take a saved setting, without the effects that assigning it may have."""
        super().__setattr__(name, self._checked(name, value))

    def _read_settings(self, state: Tensor) -> Settings:
        kind = type(self).__name__
        settings = saved_settings(state, kind)
        if settings["format"] == 1:
            settings = self._absent_in_format_1 | settings
        own = json.loads(json.dumps(self._settings()))
        for name in (*self._fixed, *self._adopted):
            if name not in settings:
                raise ValueError(f"the saved state has no {name}: it is not that of a {kind}")
            if name in self._fixed and settings[name] != own[name]:
                raise ValueError(
                    f"the saved {kind} has {name}={settings[name]!r}, but this one has {own[name]!r}"
                )
        return settings

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        saved = state_dict.get(prefix + "_extra_state")
        settings = {} if saved is None else self._read_settings(saved)
        names = [name for name in (*self._parameters, *self._buffers) if prefix + name in state_dict]
        tensors = {name: state_dict[prefix + name] for name in names}
        for name, tensor in tensors.items():
            if not isinstance(tensor, Tensor):
                raise TypeError(f"the saved {prefix}{name} must be a tensor, got {type(tensor).__name__}")
            if not tensor.is_meta and not tensor.isfinite().all():
                raise ValueError(f"the saved {prefix}{name} must be finite, got NaN or infinity")
        self._prepare_load(settings, tensors)
        state_dict.update({prefix + name: tensor for name, tensor in tensors.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        with undone_on_error(self):
            return super().load_state_dict(state_dict, strict=strict, assign=assign)


def saved_settings(state: Tensor, kind: str) -> Settings:
    """What `get_extra_state` stored, if this release can read it."""
    try:
        settings = json.loads(bytes(state.to(torch.uint8).tolist()))
        version = int(settings["format"])
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"the saved settings of {kind} (_extra_state) are damaged: {error}") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the saved {kind} has format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}; upgrade torch_esn"
        )
    return settings


def may_fuse(module: nn.Module) -> bool:
    """Whether a kernel may stand in for a call of `module`: no subclass, patch or hook would be skipped."""
    own = module.__dict__
    stock = getattr(module, "_stock", type(module) in (nn.Identity, nn.Linear))
    if not stock or "forward" in own or "run" in own:
        return False
    return not compat.may_have_hooks(module)


def setting_of(part: str, name: str) -> Any:
    """A property for a setting that is kept, and checked, by one of the module's parts."""

    def read(module: nn.Module) -> Any:
        return getattr(module._modules[part], name)

    def write(module: nn.Module, value: Any) -> None:
        holder = vars(module).get("_modules", {}).get(part)
        if holder is not None:  # or else the constructor has yet to build it, with its own argument
            if not hasattr(holder, name):
                raise AttributeError(f"{name} is no setting of this {part}, a {type(holder).__name__}")
            setattr(holder, name, value)

    return property(read, write, doc=f"That of the {part}.")


def tensors_of(
    arrays: Mapping[str, Any], dtype: torch.dtype, device: torch.device | str | None
) -> dict[str, Tensor]:
    """`torch.tensor` of each array. On the host that goes through NumPy, in a third of the time."""
    on_host = not compat.is_watched() and (torch.empty(0).is_cpu if device is None else str(device) == "cpu")
    if on_host and (kind := NUMPY_DTYPES.get(dtype)):
        return {name: torch.from_numpy(np.array(array, kind, order="C")) for name, array in arrays.items()}
    return {name: torch.tensor(array, dtype=dtype, device=device) for name, array in arrays.items()}


def placement(module: nn.Module, like: Tensor | None = None) -> tuple[torch.device, torch.dtype]:
    """The device and dtype of a module's first floating-point tensor; failing that, those of `like`."""
    buffers: Iterable[Tensor | None] = module.buffers()
    if not torch.compiler.is_compiling():  # torch 2.4 cannot compile the following
        # Every call asks, and `buffers()` would take longer than the rest of a short one's checks.
        for tensor in module._buffers.values():
            if tensor is not None and tensor.is_floating_point():
                return tensor.device, tensor.dtype
        buffers = (buffer for part in module.modules() for buffer in part._buffers.values())
    for tensor in itertools.chain(buffers, module.parameters(), [like]):
        if tensor is not None and tensor.is_floating_point():
            return tensor.device, tensor.dtype
    return torch.get_default_device(), torch.get_default_dtype()


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("torch_esn.")


def _marking_built(constructor: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(constructor)
    def __init__(self: Component, *arguments: Any, **options: Any) -> None:
        constructor(self, *arguments, **options)
        vars(self)["_built"] = type(self).__init__ is __init__

    return __init__


def _has_value(module: nn.Module, name: str, value: Any) -> bool:
    device, dtype = placement(module)
    if name in ("device", "dtype"):
        return str(value) in (str(device), device.type, str(dtype))
    present = getattr(module, name, NotImplemented)
    try:
        return np.allclose(present.detach().cpu() if isinstance(present, Tensor) else present, value, atol=0)
    except (RuntimeError, TypeError, ValueError):
        return bool(np.all(present == value))

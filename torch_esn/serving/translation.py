"""One step of a module as a `Program`, as in evaluation mode. Whatever is not listed here is refused."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from scipy import sparse
from torch import nn

from torch_esn._component import placement
from torch_esn.models.esn import ESN
from torch_esn.models.standardizer import Standardizer
from torch_esn.readouts import Harvested, Readout
from torch_esn.reservoirs import ES2N, NVAR, Ensemble, Layer, Liquid, Parallel, Reservoir, Stack
from torch_esn.reservoirs.layer import backward_part
from torch_esn_kernels import compat
from torch_esn_kernels.program import Program, Vector, as_float64, join

Step = tuple[Vector, Vector]  # the output and the next state


class ExportError(TypeError):
    """A model has a part that `export_onnx` cannot write in standard operators."""


class _Obstacle(Exception):
    """A module, and why it cannot be translated."""


class _Rule(NamedTuple):
    translate: Callable[..., Any]
    known: frozenset[str]


_RULES: dict[type, _Rule] = {}
_LAYER = "input_size output_size feedback_size batch_first"
_HARMLESS_OVERRIDES = frozenset({"__init__", "__repr__", "extra_repr", "reset_parameters", "fit"})


def program_of(model: Layer, *, with_readout: bool = True) -> Program:
    """A step of `model`. Without the readout, an `ESN` gives its features and keeps its previous output.

    Raises:
        ExportError: If the program might compute anything but what a call of the model does.
    """
    input, state = Vector("input", model.input_size + model.feedback_size), Vector("state", model.state_size)
    offset = np.zeros(input.width)
    try:
        rule = _rule_for(model)
        if isinstance(model, ESN):
            if centred := model.standardizer.enabled and model.standardizer.large_offset:
                offset = (as_float64(model.standardizer.mean) + as_float64(model.standardizer.remainder))[
                    : input.width
                ]
            step = rule(model, input, state, centred=centred, with_readout=with_readout)
        else:
            step = rule(model, input, state)
    except _Obstacle as obstacle:
        module, reason = obstacle.args
        path = next((name for name, part in model.named_modules() if part is module), "")
        where = f"model.{path}" if path else "model"
        raise ExportError(f"{where} ({type(module).__name__}) cannot be exported: {reason}") from None
    return Program(offset, input, state, step[0], step[1], placement(model)[1])


def _refuse(module: Any, reason: str) -> NoReturn:
    raise _Obstacle(module, reason)


def _translates(*kinds: type, known: str = "") -> Callable[[Any], Any]:
    """Register a rule. `known` names the settings, tensors and parts that it has taken into account."""

    def register(translate: Any) -> Any:
        _RULES.update(dict.fromkeys(kinds, _Rule(translate, frozenset(known.split()))))
        return translate

    return register


def _rule_for(module: nn.Module) -> Callable[..., Any]:
    if isinstance(module, Layer) and not module.causal:
        _refuse(
            backward_part(module),
            "it also runs backward in time, so it has no step from one state to the next",
        )
    kinds = type(module).__mro__
    base = next(kind for kind in kinds if kind.__module__.startswith(("torch_esn.", "torch.nn.modules.")))
    if base not in _RULES:
        _refuse(
            module, "no rule translates its Python code. The page on deployment lists what can be exported"
        )
    _require_unaltered(module, base)
    translate, known = _RULES[base]
    held = {**module._parameters, **module._buffers, **module._modules}
    names = [*getattr(module, "_fixed", ()), *getattr(module, "_adopted", ())]
    names += [
        name for name, value in held.items() if value is not None and not isinstance(module, nn.Sequential)
    ]
    if unknown := [name for name in names if name not in known]:
        _refuse(module, f"its {unknown[0]} would be left out")
    return translate


def _require_unaltered(module: nn.Module, base: type) -> None:
    """A hook, a patch or a subclass may have changed what `base` computes."""
    if compat.may_have_hooks(module):
        _refuse(module, "a forward hook, its own or a global one, would be left out. Remove the hook first")
    for holder in (module, *(kind for kind in type(module).__mro__ if kind not in base.__mro__)):
        for name in vars(holder).keys() - _HARMLESS_OVERRIDES:
            replaced = getattr(base, name, None)
            if isinstance(replaced, property) or callable(replaced):
                _refuse(module, f"it replaces {base.__name__}.{name} with code of its own")
    if not getattr(module, "_stock", True):
        _refuse(module, "it computes with code of its own")


def _step(module: nn.Module, input: Vector, state: Vector) -> Step:
    """A step of a layer, or of a plain module, whose state is empty."""
    rule = _rule_for(module)
    return rule(module, input, state) if isinstance(module, Layer) else (rule(module, input), state)


def _affine(input: Vector, weight: Any, bias: Any) -> Vector:
    return input.mapped(weight) + (0 if bias is None else bias)


# Models.


@_translates(
    ESN,
    known="output_size include_input include_output squares output_activation teacher_noise seed _experience "
    "standardizer reservoir readout _noise",
)
def _esn(model: ESN, input: Vector, state: Vector, centred: bool = False, with_readout: bool = True) -> Step:
    standardize, inputs = _rule_for(model.standardizer), model.input_size
    input = standardize(model.standardizer, input, slice(inputs), centred)
    inner, previous = state[: model.reservoir.state_size], state[model.reservoir.state_size :]
    states, inner = _step(model.reservoir, join(input, previous[: model.reservoir.feedback_size]), inner)
    features = join(*[input] * model.include_input, states, *[previous] * model.include_output)
    if model.squares:
        features = join(features, features * features)
    if not with_readout:
        return features, join(inner, previous)
    output = _readout(model.readout, features).apply(model.output_activation)
    if model.feeds_back:
        previous = standardize(model.standardizer, output, slice(inputs, None))
    return output, join(inner, previous)


@_translates(Standardizer, known="channels enabled calibration large_offset mean remainder scale")
def _standardizer(scaling: Standardizer, signal: Vector, channels: slice, centred: bool = False) -> Vector:
    if not scaling.enabled:
        return signal
    if not centred:
        signal = signal - scaling.mean[channels] - scaling.remainder[channels] * scaling.large_offset
    return signal / scaling.scale[channels]


def _readout(readout: Readout, features: Vector) -> Vector:
    if (linear_map := readout.linear_map()) is None:
        return _rule_for(readout)(readout, features)
    _require_unaltered(readout, type(readout))
    return _affine(features, *linear_map)


@_translates(Harvested, known="in_features out_features _trained estimator")
def _harvested(readout: Harvested, features: Vector) -> Vector:
    if not isinstance(readout.estimator, nn.Module):
        _refuse(
            readout, f"{type(readout.estimator).__name__} is a scikit-learn estimator, not a torch module"
        )
    return _rule_for(readout.estimator)(readout.estimator, features)


# Layers.

_RESERVOIR = (
    f"{_LAYER} hidden_size activation noise noise_position seed _unit_radius _noise row_starts columns "
    "values weight_scale input_weight input_scaling bias bias_scaling leak_rate decay carry"
)


@_translates(Reservoir, known=_RESERVOIR)
@_translates(Ensemble, known=f"{_RESERVOIR} member_sizes unscaled")
def _reservoir(reservoir: Reservoir, input: Vector, state: Vector) -> Step:
    if callable(reservoir.activation):
        _refuse(reservoir, 'its activation is a function. Use "tanh", "sigmoid", "relu" or "identity"')
    network = reservoir.network()
    arrays = (
        as_float64(network.values),
        *(each.cpu().numpy() for each in (network.columns, network.row_starts)),
    )
    weight = sparse.csr_array(arrays, shape=(len(network.row_starts) - 1, state.width), copy=True)
    weight.check_format()
    drive = state.mapped(weight[: state.width])
    drive += _affine(input, network.input_weight, network.bias) if input.width else network.bias
    updated = drive.apply(reservoir.activation) * network.gain
    if network.retain.any():
        carry = weight[state.width :]  # Its rows follow those of W.
        updated += (state.mapped(carry) if carry.shape[0] else state) * network.retain
    return updated, updated


@_translates(Stack, known=f"{_LAYER} output layers")
def _stack(stack: Stack, input: Vector, state: Vector) -> Step:
    outputs, states = [input], []
    for part, start in zip(stack.layers, state.split(stack._state_sizes), strict=True):
        output, final = _step(part, outputs[-1], start)
        outputs.append(output)
        states.append(final)
    return join(*(outputs[1 + tap] for tap in stack._taps)), join(*states)


@_translates(Parallel, known=f"{_LAYER} layers")
def _parallel(parallel: Parallel, input: Vector, state: Vector) -> Step:
    parts = zip(parallel.layers, state.split(parallel._state_sizes), strict=True)
    outputs, states = zip(*(_step(part, input, start) for part, start in parts), strict=True)
    return join(*outputs), join(*states)


@_translates(NVAR, known=f"{_LAYER} delays stride order one")
def _nvar(nvar: NVAR, input: Vector, state: Vector) -> Step:
    past = join(state, input)
    taps = past[np.arange(past.width).reshape(-1, input.width)[:: -nvar.stride].ravel()]
    factors, products = nvar._factors.numpy(), []
    degrees = np.count_nonzero(factors, axis=0)  # They rise, and factor 0 is the constant.
    for degree in range(1, nvar.order + 1):
        first, *others = (taps[places - 1] for places in factors[-degree:, degrees == degree])
        products.append(math.prod(others, start=first))
    return join(*products), past[input.width :]


@_translates(ES2N, known=f"{_LAYER} proximity rotation inner")
def _es2n(layer: ES2N, input: Vector, state: Vector) -> Step:
    activated = _step(layer.inner, input, state)[1]
    updated = state.mapped(layer.rotation) * (1 - layer.proximity) + activated * layer.proximity
    return updated, updated


@_translates(Liquid, known=f"{_LAYER} membrane_time trace_time synapses")
def _liquid(liquid: Liquid, input: Vector, state: Vector) -> Step:
    rate, potential, spikes = state.split([liquid.output_size] * 3)
    potential = potential * math.exp(-1 / liquid.membrane_time) + _step(liquid.synapses, input, spikes)[1]
    spikes = (potential - 1).apply("reached")
    rate = spikes + (rate - spikes) * math.exp(-1 / liquid.trace_time)
    return rate, join(rate, potential - potential * spikes, spikes)


# Plain modules, which see each row alone.

_translates(nn.Identity, nn.Dropout)(lambda _, row: row)
_translates(nn.Tanh)(lambda _, row: row.apply("tanh"))
_translates(nn.Sigmoid)(lambda _, row: row.apply("sigmoid"))
_translates(nn.ReLU)(lambda _, row: row.apply("relu"))
# onnxruntime 1.23 would fuse x · sigmoid(x) into an operator that it lacks for float64.
_translates(nn.SiLU)(lambda _, row: row / 2 * ((row / 2).apply("tanh") + 1))


@_translates(nn.LeakyReLU)
def _leaky_relu(module: nn.LeakyReLU, row: Vector) -> Vector:
    positive = row.apply("relu")
    return positive + (row - positive) * module.negative_slope


@_translates(nn.Linear, known="weight bias")
def _linear(module: nn.Linear, row: Vector) -> Vector:
    return _affine(row, module.weight, module.bias)


@_translates(nn.Sequential)
def _sequential(modules: nn.Sequential, row: Vector) -> Vector:
    for module in modules:
        row = _step(module, row, row[:0])[0]
    return row


@_translates(nn.LayerNorm, known="weight bias")
def _layer_norm(norm: nn.LayerNorm, row: Vector) -> Vector:
    total, everywhere = np.ones((1, row.width)), np.zeros(row.width, int)
    centred = row - (row.mapped(total) / row.width)[everywhere]
    spread = ((centred * centred).mapped(total) / row.width + norm.eps).apply("sqrt")
    return _scaled(centred / spread[everywhere], norm)


@_translates(nn.BatchNorm1d, known="weight bias running_mean running_var num_batches_tracked")
def _batch_norm(norm: nn.BatchNorm1d, row: Vector) -> Vector:
    if norm.running_var is None:
        _refuse(norm, "without running statistics, each row depends on all the others")
    return _scaled((row - norm.running_mean) / torch.sqrt(norm.running_var + norm.eps), norm)


def _scaled(row: Vector, norm: nn.LayerNorm | nn.BatchNorm1d) -> Vector:
    return row * (1 if norm.weight is None else norm.weight) + (0 if norm.bias is None else norm.bias)

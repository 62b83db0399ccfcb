"""The sparse reservoir."""

import copy
import functools
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn
from typing_extensions import Self

import torch_esn_kernels as kernels
from torch_esn import _checks
from torch_esn._component import Rules, may_fuse, tensors_of
from torch_esn._rollback import overwrite
from torch_esn._warning import warn
from torch_esn.reservoirs import pattern, saturation, spectrum, weights
from torch_esn.reservoirs.carry import SETTINGS, Carry, MatrixCarry
from torch_esn.reservoirs.layer import Layer, Run
from torch_esn.reservoirs.spectrum import scalable_radius
from torch_esn.reservoirs.training import Noise
from torch_esn_kernels import compat

# What `trainable` accepts, and the tensor that each name turns into a parameter.
_TRAINABLE = {
    "spectral_radius": "weight_scale",
    "leak_rate": "leak_rate",
    "input_scaling": "input_scaling",
    "bias_scaling": "bias_scaling",
    "weight": "values",
    "input_weight": "input_weight",
    "bias": "bias",
}
SCALINGS = ("spectral_radius", "leak_rate", "input_scaling", "feedback_scaling", "bias_scaling")
_RESCALED = frozenset({*SCALINGS, "decay"})


class Reservoir(Layer):
    """A fixed, sparse, random recurrent layer, run by one fused kernel.

        x[t] = (1 - leak_rate · decay) ⊙ x[t-1] + leak_rate ⊙ f(W x[t-1] + W_in u[t] + bias)

    Tune `input_scaling`, `spectral_radius` and `leak_rate` first. They can be assigned later, as can the
    other settings that leave the random matrices as they are.

    Args:
        input_size: Input channels; 0 for a generator, which has feedback alone.
        hidden_size: Units.
        spectral_radius: That of W. Larger values give a longer memory; None leaves W as drawn.
        leak_rate: In (0, 1], one or one per unit. Small values suit slow signals.
        input_scaling: Size of the input weights, one or one per channel.
        bias_scaling: Biases are uniform in ± this.
        fan_in: Recurrent weights per unit.
        density: The share of W that is not zero. When given, it replaces `fan_in`.
        activation: "tanh", "sigmoid", "relu", "identity", or a function, which runs on the reference path.
        noise: Uniform noise of ± this size, added during a fit and in training mode.
        noise_position: "inside" the activation, or "outside", on the new state.
        feedback_size: Outputs that a model feeds back. They are the last channels of this layer's input.
        feedback_scaling: Size of the feedback weights, one or one per output.
        decay: One or one per unit; the `a` of Jaeger (2001, eq. 21), whose `δC` is `leak_rate`.
        distribution: Of W: "uniform", "normal", "binary" (±1) or a function `(rng, shape) -> array`.
        input_distribution: The same for the input and feedback weights.
        topology: A function `(rng, hidden_size) -> matrix` that makes W, in place of a random draw.
        trainable: What becomes a parameter: any of "spectral_radius", "leak_rate", "input_scaling",
            "bias_scaling", "weight" (on its fixed pattern), "input_weight" and "bias". The rest are buffers.
        batch_first: Whether batches are `(batch, time, features)` or `(time, batch, features)`.
        seed: Fixes the weights on every device, and the noise. Without one, `torch.manual_seed` does.
        backend: "auto", "reference", "cpu", "triton" or "cuda".
        split_time: Whether long sequences may run in parallel over time, which changes only rounding.

    Attributes:
        carry: None, or the module of a matrix R that multiplies the first x[t-1]. See `from_weights`.

    Examples:
        >>> reservoir = Reservoir(3, 200, leak_rate=0.3, seed=0)
        >>> states, last = reservoir(torch.rand(8, 100, 3))
        >>> states.shape, last.shape
        (torch.Size([8, 100, 200]), torch.Size([8, 200]))
    """

    row_starts: Tensor
    columns: Tensor
    values: Tensor
    weight_scale: Tensor
    input_weight: Tensor
    input_scaling: Tensor
    bias: Tensor
    bias_scaling: Tensor
    leak_rate: Tensor
    decay: Tensor
    carry: Carry | None

    _fixed: tuple[str, ...] = ("input_size", "hidden_size", "feedback_size", "batch_first")
    _adopted: tuple[str, ...] = ("activation", "noise", "noise_position", "seed", "_unit_radius")
    _used_up, _reshaping = ("seed",), ("activation",)
    _rules: ClassVar[Rules] = Layer._rules | {
        "activation": lambda name, f: f if callable(f) else _checks.choice(name, f, kernels.ACTIVATIONS),
        "noise": _checks.not_negative,
        "noise_position": _checks.one_of(("inside", "outside")),
        "backend": _checks.one_of(kernels.BACKENDS),
        "split_time": _checks.flag,
        "seed": _checks.whole,
    }

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        *,
        spectral_radius: float | None = 0.9,
        leak_rate: Any = 1.0,
        input_scaling: Any = 1.0,
        bias_scaling: float = 0.2,
        fan_in: int = 10,
        density: float | None = None,
        activation: kernels.Activation = "tanh",
        noise: float = 0.0,
        noise_position: str = "inside",
        feedback_size: int = 0,
        feedback_scaling: Any = 1.0,
        decay: Any = 1.0,
        distribution: weights.Distribution = "uniform",
        input_distribution: weights.Distribution = "uniform",
        topology: weights.Topology | None = None,
        trainable: str | Collection[str] = (),
        batch_first: bool = True,
        seed: int | None = None,
        backend: str = "auto",
        split_time: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        units = self.hidden_size = _checks.integer("hidden_size", hidden_size)
        super().__init__(input_size, units, units, feedback_size=feedback_size, batch_first=batch_first)
        self.activation, self.noise, self.noise_position = activation, noise, noise_position
        self.backend, self.split_time = backend, split_time
        if callable(activation):
            _checks.choice("backend, with a function as activation,", backend, ("auto", "reference"))
        self.trainable, self.carry = tuple(split_trainable(trainable, ())[1]), None
        if not self.feedback_size and not _is_one(feedback_scaling):
            raise ValueError(f"feedback_scaling={feedback_scaling} needs a feedback_size above 0")
        if topology is not None and (fan_in, density, distribution) != (10, None, "uniform"):
            raise ValueError(
                "fan_in, density and distribution must be left unset: the recurrent weights are given"
            )
        if density is not None and fan_in != 10:
            warn(f"fan_in={fan_in} has no effect, since density={density} replaces it")
        dtype = _checks.floating(dtype)
        arrays: dict[str, Any] = {
            "weight_scale": 1.0
            if spectral_radius is None
            else _checks.number("spectral_radius", spectral_radius, 0),
            "leak_rate": _checks.per_item("leak_rate", leak_rate, units, 0, 1, above=True),
            "decay": _checks.per_item("decay", decay, units, 0),
            "bias_scaling": _checks.number("bias_scaling", bias_scaling, 0),
            "input_scaling": np.concatenate(
                [
                    _checks.per_item("input_scaling", input_scaling, self.input_size, 0),
                    _checks.per_item("feedback_scaling", feedback_scaling, self.feedback_size, 0),
                ]
            ),
        }
        if not _is_one(decay):
            _checks.per_item("leak_rate × decay", arrays["leak_rate"] * arrays["decay"], units, 0, 2)

        # A generator for each matrix, so that changing one option leaves the other matrices as they were.
        self.seed = _checks.seed(seed)
        for_weight, for_input, for_bias = (weights.generator(self.seed, index) for index in (0, 1, 3))
        for_feedback = weights.generator(self.seed, 2) if self.feedback_size else for_input
        arrays["bias"] = for_bias.uniform(-1, 1, units)
        arrays["input_weight"] = np.concatenate(
            [
                weights.draw("input_distribution", input_distribution, for_input, (units, self.input_size)),
                weights.draw(
                    "input_distribution", input_distribution, for_feedback, (units, self.feedback_size)
                ),
            ],
            1,
        )
        if topology is None:
            matrix = weights.random_matrix(for_weight, units, fan_in, density, distribution)
        else:
            matrix = weights.as_sparse("topology", topology(for_weight, units))
            if matrix.shape != (units, units):
                raise ValueError(f"topology must give a matrix of shape {(units, units)}, got {matrix.shape}")
        random_signs = topology is None and not callable(distribution)
        radius = scalable_radius(matrix, random_signs=random_signs) if spectral_radius else 1
        arrays["values"] = matrix.data / radius
        self._unit_radius = bool(spectral_radius) and "weight" not in self.trainable

        pattern.register(self, matrix, device)
        with np.errstate(all="ignore"):
            tensors = tensors_of(arrays, dtype, device)
        parameters = {_TRAINABLE[name] for name in self.trainable}
        for name in [name for name in tensors if name in parameters]:
            self.register_parameter(name, nn.Parameter(tensors.pop(name)))
        compat.register_buffers(self, tensors)
        self._noise = Noise()
        self._warn_if_stalling()

    @staticmethod
    def from_weights(
        weight: Any,
        input_weight: Any,
        bias: Any = None,
        *,
        feedback_weight: Any = None,
        carry: Any = None,
        **options: Any,
    ) -> "Reservoir":
        """A reservoir with the given weights, dtype and device included. They are copied.

        Args:
            weight: (N, N), dense, torch sparse or SciPy; `weight[i, j]` is from unit j to unit i.
            input_weight: (N, K), or None for no input.
            bias: (N,); zeros by default.
            feedback_weight: (N, L), for a model that feeds back its output.
            carry: (N, N), in any form that `weight` may have: the R of
                x[t] = R x[t-1] + leak_rate ⊙ f(W x[t-1] + ...). Then `leak_rate` may be any number from
                0 up, `decay` is 0 by default, and `trainable` also takes "carry".
            **options: As for `Reservoir`. Nothing is scaled unless a scaling or a radius is given here.
        """
        matrix = weights.as_sparse("weight", weight)
        units = matrix.shape[0]
        blocks = []
        for name, block in {"input_weight": input_weight, "feedback_weight": feedback_weight}.items():
            blocks.append(np.zeros((units, 0)) if block is None else weights.as_dense(name, block))
            if blocks[-1].ndim != 2 or len(blocks[-1]) != units:
                raise ValueError(f"{name} must have shape ({units}, channels), got {blocks[-1].shape}")
        offsets = np.zeros(units) if bias is None else weights.as_dense("bias", bias, (units,))
        device = weight.device if isinstance(weight, Tensor) else None
        defaults = {
            "spectral_radius": None,
            "bias_scaling": 1.0,
            "dtype": weights.dtype_of(weight),
            "device": device,
        }
        build: Any = Reservoir if carry is None else functools.partial(Reservoir._carrying, carry=carry)
        reservoir = build(
            blocks[0].shape[1],
            units,
            feedback_size=blocks[1].shape[1],
            topology=lambda *_: matrix,
            input_distribution=lambda *_: blocks.pop(0),
            **defaults | options,
        )
        with torch.no_grad():
            reservoir.bias.copy_(torch.from_numpy(offsets))
        return reservoir

    @staticmethod
    def _carrying(
        input_size: int,
        hidden_size: int,
        carry: Any,
        *,
        leak_rate: Any = 1.0,
        decay: Any = 0.0,
        **options: Any,
    ) -> "Reservoir":
        """A reservoir with a carry, which is a module or a matrix."""
        if not isinstance(carry, Carry):
            own, options["trainable"] = split_trainable(options.get("trainable", ()), ["carry"])
            carry = MatrixCarry(weights.as_sparse("carry", carry), ["values"] if own else [])
        reservoir = Reservoir(input_size, hidden_size, decay=decay, **options)
        reservoir.carry = carry.to(reservoir.bias.device, reservoir.bias.dtype)
        reservoir._rescale("leak_rate", leak_rate)
        reservoir._warn_if_stalling()
        return reservoir

    def network(self) -> kernels.Network:
        """The weights as the kernels take them, with every scaling applied."""
        network, carry = self._without_carry(), self.carry
        return (
            network if carry is None else network.with_carry(carry.row_starts, carry.columns, carry.entries())
        )

    def _without_carry(self) -> kernels.Network:
        dtype = kernels.compute_dtype(self.values.dtype)
        gain = self.leak_rate.to(dtype)
        if isinstance(self.leak_rate, nn.Parameter):
            bounded = gain.clamp(0, 1)
            gain = bounded if self.carry is None else torch.where(self.decay > 0, bounded, gain.clamp(min=0))
        return kernels.Network(
            self.row_starts,
            self.columns,
            self.values.to(dtype) * self.weight_scale,
            self.input_weight.to(dtype) * self.input_scaling,
            self.bias.to(dtype) * self.bias_scaling,
            1 - gain * self.decay,
            gain,
            self.activation,
        )

    def to_dense(self) -> tuple[Tensor, Tensor, Tensor]:
        """W (N, N), the input weights (N, K) followed by any feedback weights, and the bias (N,)."""
        network = self._without_carry()
        weight = network.values.new_zeros(self.hidden_size, self.hidden_size)
        weight = weight.index_put((network.rows(), network.columns.long()), network.values, accumulate=True)
        dtype = self.values.dtype
        return weight.to(dtype), network.input_weight.to(dtype), network.bias.to(dtype)

    def to_scipy(self) -> sparse.csr_array:
        """W as a float64 sparse array."""
        return self._unscaled_matrix() * self.weight_scale.item()

    def rescaled(
        self,
        *,
        spectral_radius: float | None = None,
        leak_rate: Any = None,
        input_scaling: Any = None,
        feedback_scaling: Any = None,
        bias_scaling: float | None = None,
    ) -> Self:
        """A copy with other settings on the same random matrices, which spares drawing and measuring them."""
        other, values = (
            copy.deepcopy(self),
            (spectral_radius, leak_rate, input_scaling, feedback_scaling, bias_scaling),
        )
        for name, value in zip(SCALINGS, values, strict=True):
            other._rescale(name, value)
        return other

    @property
    def spectral_radius(self) -> float:
        """That of W."""
        unscaled = 1.0 if self._unit_radius else spectrum.spectral_radius(self._unscaled_matrix())
        return unscaled * abs(self.weight_scale.item())

    @property
    def feedback_scaling(self) -> Tensor:
        """The last entries of `input_scaling`."""
        return self.input_scaling[self.input_size :]

    def __setattr__(self, name: str, value: Any) -> None:
        # A tensor replaces the buffer of its name, as in any module.
        if name in _RESCALED and not (isinstance(value, Tensor) and name in self._tensor_names()):
            return self._rescale(name, value)
        changes_carry = name in SETTINGS or (name == "carry" and value is None)
        if changes_carry and vars(self).get("_modules", {}).get("carry") is not None:
            remedy = (
                "assign leak_rate, which holds it" if name in ("beta", "proximity") else "build a new one"
            )
            raise AttributeError(f"{name} cannot be changed on this Reservoir, got {value!r}: {remedy}")
        if name == "carry" and value is not None:
            if not isinstance(value, Carry):
                raise TypeError(f"carry is set by from_weights(carry=...), got a {type(value).__name__}")
            if value.units != (units := self.hidden_size):
                raise ValueError(f"carry must have shape {(units, units)}, got {(value.units, value.units)}")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.1 have no such attribute.
        super().__setstate__(state if "carry" in state["_modules"] else {"carry": None} | state)

    def _tensor_names(self) -> list[str]:
        return [*self._buffers, *self._parameters]

    def _rescale(self, name: str, value: Any) -> None:
        """Give one setting of the recurrence another value, unless that is None."""
        if value is None or "_noise" not in vars(self).get("_modules", ()):
            return
        self._reshaped = name
        if name == "spectral_radius":
            if self.carry is not None and not len(self.values):
                raise ValueError(f"spectral_radius cannot be set, got {value}: this reservoir has no W")
            radius = 1.0 if self._unit_radius else scalable_radius(self._unscaled_matrix())
            return overwrite(
                self.weight_scale, torch.tensor(_checks.not_negative(name, value) / radius, **weights.WIDE)
            )
        tensor = getattr(self, name).detach().view(-1)[: self.input_size if name == "input_scaling" else None]
        if name == "leak_rate" and not np.shape(value) and self._has_designed_gains():
            raise ValueError(
                f"leak_rate must be {len(tensor)} numbers, got {value}: with this carry it holds each unit's "
                "own gain, and does not set the memory. To change the memory, build a new layer"
            )
        leak = name == "leak_rate" and self.carry is None
        array = _checks.per_item(name, value, len(tensor), 0, 1 if leak else np.inf, above=leak)
        if not len(tensor):
            warn(f"{name}={value} has no effect: this reservoir has no such weights")
        overwrite(tensor, torch.from_numpy(array))

    def _has_designed_gains(self) -> bool:
        """Whether the leak rates are unequal gains that go with a carry, as those of oscillators do."""
        if self.carry is None or self.decay.is_meta:
            return False
        return not self.decay.all() and bool(self.leak_rate.diff().any())

    def _call(self, run: Run, input: Any, state: Any, lengths: Any, channels: int) -> tuple[Any, Tensor]:
        noise: Any = self._modules["_noise"]  # quicker than an attribute
        reports = noise.run is not None and getattr(input, "shape", ())[-2:-1] != (1,)  # as only `run` can
        if lengths is None and self.batch_first and self.carry is None and not reports and self._fuses():
            result = kernels.step(self._buffers, self.activation, input, state, self.backend)
            if result is not None:
                return result
        return super()._call(run, input, state, lengths, channels)

    def _fuses(self) -> bool:
        """Whether the kernels for single steps and closed loops compute what a call of this layer would."""
        noisy = self.noise and self._noise.flows(self.noise)
        return may_fuse(self) and not noisy and not callable(self.activation)

    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        network = self.network()
        noise = self._noise.draw(self.noise, self.seed, input, self.hidden_size)
        drive, jitter = (noise, None) if self.noise_position == "inside" else (None, noise)
        states, final = kernels.recurrence(
            network,
            input,
            state,
            lengths=lengths,
            drive=drive,
            jitter=jitter,
            backend=self.backend,
            split_time=self.split_time,
        )
        if self._noise.run is not None and self.activation in saturation.LIMITS and states.shape[1] > 1:
            self._noise.run.observe(
                id(self._buffers), saturation.counts(network, states, lengths, self.backend)
            )
        return states, final

    def extra_repr(self) -> str:
        shown = {"weights": self.values.numel(), "activation": self.activation, "backend": self.backend}
        shown |= {
            name: getattr(self, name)
            for name in ("feedback_size", "noise", "trainable")
            if getattr(self, name)
        }
        return ", ".join(
            [f"{self.input_size}, {self.hidden_size}", *(f"{k}={v!r}" for k, v in shown.items())]
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.leak_rate.dtype
        super()._apply(fn, recurse)
        if self.leak_rate.dtype != before:
            self._warn_if_stalling()
        return self

    def _warn_if_stalling(self) -> None:
        leak = self.leak_rate
        if leak.dtype.itemsize > 2 or leak.is_meta:
            return
        if self.carry is not None:
            warn(f"a reservoir with a carry has its memory changed by rounding to {leak.dtype}. Use float32")
        elif (least := float(leak.detach().min())) < 4 * torch.finfo(leak.dtype).eps:
            warn(
                f"a reservoir with leak_rate={least:.2g} loses precision in {leak.dtype}: a state that "
                "is passed from call to call cannot hold such small changes. Use float32"
            )

    def _with_network(self, network: kernels.Network) -> Self:
        """A copy with the weights and bias of `network`, which has the same pattern, and scalings of 1."""
        other = copy.deepcopy(self)
        other._unit_radius = False
        with torch.no_grad():
            other.values.copy_(network.values[: len(other.values)])  # Those of a carry follow.
            for name in ("input_weight", "bias"):
                getattr(other, name).copy_(getattr(network, name))
            for scaling in (other.weight_scale, other.input_scaling, other.bias_scaling):
                scaling.fill_(1)
        return other

    def _unscaled_matrix(self) -> sparse.csr_array:
        return pattern.as_scipy(self.row_starts, self.columns, self.values, self.hidden_size)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "activation": "custom" if callable(self.activation) else self.activation
        }

    def _config(self) -> dict[str, Any]:
        if callable(self.activation):
            raise TypeError(
                "a reservoir with a function as activation cannot be rebuilt; save its state_dict"
            )
        config = {name: getattr(self, name) for name in (*Reservoir._fixed, "trainable", "split_time")}
        carry = {} if self.carry is None else {"carry": self.carry}
        return config | carry | {"spectral_radius": None, "fan_in": 1, "seed": 0}

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        reservoir = cls(**{name: value for name, value in config.items() if name != "carry"})
        reservoir.carry = config.get("carry")
        return reservoir

    def _prepare_load(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        if settings:
            options = ["custom"] if callable(self.activation) else list(kernels.ACTIVATIONS)
            _checks.choice("the saved activation", settings["activation"], options)
        pattern.prepare_load(self, tensors, self.hidden_size)


def reservoirs_in(module: nn.Module) -> list[Reservoir]:
    """All those of a module tree, in the order in which they were added."""
    if type(module) is Reservoir:
        return [module]
    return [part for part in module.modules() if isinstance(part, Reservoir)]


def _is_one(value: Any) -> bool:
    return value == 1 if type(value) is float else bool(np.all(np.asarray(value) == 1))


def split_trainable(trainable: str | Collection[str], own: Collection[str]) -> tuple[list[str], list[str]]:
    """The names that are among a carry's `own`, and those that are a reservoir's."""
    names = [trainable] if isinstance(trainable, str) else trainable
    names = [_checks.choice("trainable", name, [*_TRAINABLE, *own]) for name in names]
    return [name for name in names if name in own], [name for name in names if name not in own]

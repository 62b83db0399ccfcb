"""How a baseline runs: on torch's recurrent layer where that can serve, else a step at a time."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from torch_esn import _checks
from torch_esn._component import Rules, placement
from torch_esn.data.batch import Chunk, Plan
from torch_esn.models.learner import ToStandardize
from torch_esn.models.model import Model
from torch_esn.models.standardizer import Standardizer
from torch_esn.reservoirs.layer import at_steps, without_padding
from torch_esn.reservoirs.weights import orthogonal_matrix
from torch_esn_kernels import ACTIVATIONS
from torch_esn_kernels.precision import without_autocast

Affine = Callable[[Tensor, Tensor, Tensor | None], Tensor]

# Each output activation's range, a little wider than the open one: a target may lie on its edge.
_TARGET_RANGES = {"identity": None, "tanh": (-1 - 1e-9, 1 + 1e-9)}


class Network(Model):
    """The running half of a `Baseline`, which adds how it learns and documents the arguments.

    Between the two standardizers all is in standardised units. The state is each layer's hidden vector,
    then each layer's cell vector in an LSTM, then the previous output in a model that feeds back.
    """

    _vectors_per_layer: ClassVar[int] = 1
    _fixed: tuple[str, ...] = (
        *("input_size", "hidden_size", "output_size", "num_layers", "bias"),
        *("feedback", "include_input", "output_activation", "batch_first"),
    )
    _adopted = ("seed", "_learned", "_experience")
    _rules: ClassVar[Rules] = Model._rules | {"_learned": _checks.flag}

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        output_size: int,
        *,
        num_layers: int = 1,
        bias: bool = True,
        feedback: bool = False,
        include_input: bool = False,
        output_activation: str = "identity",
        normalize: bool = True,
        batch_first: bool = True,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.hidden_size = _checks.integer("hidden_size", hidden_size)
        self.num_layers = _checks.integer("num_layers", num_layers)
        self.feedback = self.feeds_back = _checks.flag("feedback", feedback)
        self._inner_size = self._vectors_per_layer * self.num_layers * self.hidden_size
        fed_back = _checks.integer("output_size", output_size) * self.feedback
        super().__init__(input_size, output_size, self._inner_size + fed_back, batch_first=batch_first)
        if not self.input_size + fed_back:
            raise ValueError("input_size must be at least 1 unless feedback=True, got 0")
        self.bias = _checks.flag("bias", bias)
        self.include_input = _checks.flag("include_input", include_input)
        self.output_activation = _checks.choice("output_activation", output_activation, _TARGET_RANGES)
        self.seed, self._learned = _checks.seed(seed), False

        device, dtype = torch.device(device or torch.get_default_device()), _checks.floating(dtype)
        self.standardizer = Standardizer(self.input_size, normalize, device, dtype)
        unbounded = output_activation == "identity"
        self.target_standardizer = Standardizer(self.output_size, normalize and unbounded, device, dtype)
        # Built without values, so that torch's global generator is left alone.
        blank: dict[str, Any] = {"bias": self.bias, "device": "meta", "dtype": dtype}
        self.recurrent = self._new_layer(
            self.input_size + fed_back, self.hidden_size, self.num_layers, batch_first=True, **blank
        ).to_empty(device=device)
        features = self.input_size * self.include_input + self.hidden_size
        self.readout = nn.Linear(features, self.output_size, **blank).to_empty(device=device)
        self.reset_parameters()

    @property
    def fitted(self) -> bool:
        """Whether the model has learned anything: by a fit, a load or an optimiser."""
        return self._learned or bool((self.readout.weight.abs() != self._readout_start).any())

    @property
    def _readout_start(self) -> float:
        """The size of every readout weight at first. A power of two stays the same in any dtype."""
        return 2.0 ** -math.ceil(math.log2(self.readout.in_features) / 2 + 1)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Give every parameter that is not frozen its starting value, which `seed` fixes on every device."""
        generators = np.random.default_rng(self.seed).spawn(len(list(self.parameters())))
        for (name, parameter), rng in zip(self.named_parameters(), generators, strict=True):
            if parameter.requires_grad:
                parameter.copy_(torch.from_numpy(self._drawn(name, tuple(parameter.shape), rng)))
        self._learned = False

    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        output, state = self._advance(self.standardizer(input), None, state, lengths)
        return without_padding(self.target_standardizer.inverse(output), lengths), state

    def _run_taught(self, signal: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        input, teacher = signal.split([self.input_size, self.output_size], 2)
        output, state = self._advance(
            self.standardizer(input), self.target_standardizer(teacher), state, lengths
        )
        return without_padding(self.target_standardizer.inverse(output), lengths), state

    @abstractmethod
    def _new_layer(self, *sizes: int, **options: Any) -> nn.RNNBase: ...

    @abstractmethod
    def _cell(self, from_input: Tensor, from_hidden: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        """A layer's new vectors, from its two affine maps and its old vectors, by torch's equations."""

    def _torch_has_cell(self) -> bool:
        return True

    def _drawn(self, name: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        if name == "readout.weight":
            return rng.choice([-1.0, 1.0], shape) * self._readout_start
        if name == "readout.bias":
            return np.zeros(shape)
        if name.startswith("recurrent.weight_hh"):  # Orthogonal for each gate, to start with a long memory.
            gates = range(shape[0] // self.hidden_size)
            return 0.9 * np.concatenate([orthogonal_matrix(rng, self.hidden_size) for _ in gates])
        return rng.uniform(-1, 1, shape) / math.sqrt(self.hidden_size)

    def _advance(
        self, input: Tensor, teacher: Tensor | None, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Outputs and the final state. Outputs past a sequence's length mean nothing."""
        with without_autocast(input.device):
            if self._torch_has_cell() and (teacher is not None or not self.feeds_back):
                return self._advance_at_once(input, teacher, state, lengths)
            outputs = []
            for step, row in enumerate(input.unbind(1)):
                running = None if lengths is None else step < lengths
                output, state = self._step(row, None if teacher is None else teacher[:, step], state, running)
                outputs.append(output)
            return torch.stack(outputs, 1), state

    def _advance_at_once(
        self, input: Tensor, teacher: Tensor | None, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        inner, previous = state[:, : self._inner_size], state[:, self._inner_size :]
        signal: Any = input
        if teacher is not None:
            known = torch.cat([previous[:, None], teacher], 1)
            signal = torch.cat([input, known[:, :-1]], 2)
            previous = known[:, -1] if lengths is None else at_steps(known, lengths[:, None])[:, 0]
        if lengths is not None:
            signal = pack_padded_sequence(signal, lengths.cpu().clamp(min=1), True, enforce_sorted=False)
        vectors = inner.unflatten(1, (-1, self.hidden_size)).transpose(0, 1).contiguous()
        paired = self._vectors_per_layer == 2
        hidden, final = self.recurrent(signal, vectors.chunk(2) if paired else vectors)
        final = (torch.cat(final) if paired else final).transpose(0, 1).flatten(1)
        if lengths is not None:
            hidden = pad_packed_sequence(hidden, batch_first=True, total_length=input.shape[1])[0]
            final = torch.where(lengths[:, None] > 0, final, inner)
        return self._emit(input, hidden, linear), torch.cat([final, previous], 1)

    def _step(
        self,
        input: Tensor,
        teacher: Tensor | None,
        state: Tensor,
        running: Tensor | None,
        affine: Affine = linear,
    ) -> tuple[Tensor, Tensor]:
        """One step's output and state. Every use of a parameter goes through `affine`."""
        vectors = list(state[:, : self._inner_size].split(self.hidden_size, 1))
        signal = torch.cat([input, state[:, self._inner_size :]], 1) if self.feeds_back else input
        for layer, (input_weight, hidden_weight, *biases) in enumerate(self.recurrent.all_weights):
            input_bias, hidden_bias = biases or (None, None)
            own = slice(layer, None, self.num_layers)
            vectors[own] = self._cell(
                affine(signal, input_weight, input_bias),
                affine(vectors[layer], hidden_weight, hidden_bias),
                *vectors[own],
            )
            signal = vectors[layer]
        output = self._emit(input, signal, affine)
        if self.feeds_back:
            vectors.append(output if teacher is None else teacher)
        updated = torch.cat(vectors, 1)
        return output, updated if running is None else torch.where(running[:, None], updated, state)

    def _emit(self, input: Tensor, hidden: Tensor, affine: Affine) -> Tensor:
        features = torch.cat([input, hidden], -1) if self.include_input else hidden
        return ACTIVATIONS[self.output_activation](affine(features, self.readout.weight, self.readout.bias))

    def _to_standardize(self, chunk: Chunk) -> ToStandardize:
        assert chunk.target is not None
        return [
            (self.standardizer, chunk.input, chunk.step_weights()),
            (self.target_standardizer, chunk.target, chunk.target_weights()),
        ]

    def _plan(self, chunk_size: int | None = None) -> Plan:
        width = self.input_size + self.num_layers * len(self.recurrent.weight_hh_l0)  # type: ignore[arg-type]
        return Plan.of(
            *placement(self), width, chunk_size, target_range=_TARGET_RANGES[self.output_activation]
        )

    def extra_repr(self) -> str:
        shown = {name: getattr(self, name) for name in self._fixed if name.endswith("activation")}
        shown |= {name: True for name in ("feedback", "include_input") if getattr(self, name)}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def _config(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._fixed, "seed")}

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # torch's own layers would take any values.
        for name, _ in self.named_parameters(prefix.removesuffix(".")):
            saved = state_dict.get(name)
            if isinstance(saved, Tensor) and not saved.is_meta and not saved.isfinite().all():
                raise ValueError(f"the saved {name} must be finite, got NaN or infinity")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

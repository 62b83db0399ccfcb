"""Layers made of layers. The state of each is its parts' states, end to end."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import placement
from torch_esn.reservoirs.layer import Layer, Members, at_steps, side_by_side, without_padding
from torch_esn.reservoirs.training import evaluating


class _Composite(Layer):
    """Runs parts that are layers or plain modules, which see each step alone."""

    def __init__(
        self, parts: Sequence[nn.Module], input_size: int, output_size: int, feedback_size: int
    ) -> None:
        layers = [part for part in parts if isinstance(part, Layer)]
        layouts = {layer.batch_first for layer in layers}
        if len(layouts) > 1:
            raise ValueError("layers must agree on batch_first, got both True and False")
        self._state_sizes = [part.state_size if isinstance(part, Layer) else 0 for part in parts]
        super().__init__(
            input_size,
            output_size,
            sum(self._state_sizes),
            feedback_size=feedback_size,
            batch_first=layouts != {False},
        )
        self.layers = nn.ModuleList(parts)
        self.causal = all(layer.causal for layer in layers)

    def __getitem__(self, index: int) -> nn.Module:
        return self.layers[index]

    def __len__(self) -> int:
        return len(self.layers)

    def _config(self) -> dict[str, Any]:
        return super()._config() | {"layers": list(self.layers)}

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        return cls(*config["layers"], **{name: value for name, value in config.items() if name != "layers"})


class Stack(_Composite):
    """Layers in series: a deep echo state network (Gallicchio, Micheli and Pedrelli 2017).

    Args:
        *layers: Layers, and plain modules such as `nn.Linear` or `nn.LayerNorm`, which get one row per step.
        output: "last" for the last module's output, or "all" for those of every layer side by side, each
            taken after the plain modules that follow it.
        input_size: Needed only if the stack begins with a plain module that does not tell its size.

    Examples:
        >>> deep = Stack(Reservoir(1, 50), nn.Linear(50, 4), Reservoir(4, 30), output="all")
        >>> deep(torch.rand(8, 100, 1))[0].shape
        torch.Size([8, 100, 34])
    """

    _fixed = (*Layer._fixed, "output")

    def __init__(self, *layers: nn.Module, output: str = "last", input_size: int | None = None) -> None:
        input_size, feedback_size = _input_sizes(layers, input_size)
        self.output = _checks.choice("output", output, ("last", "all"))
        widths = [input_size + feedback_size]
        for index, part in enumerate(layers):
            widths.append(_output_size(part, index, widths[-1]))
        self._taps = [len(layers) - 1]
        if output == "all":
            starts = [index for index, part in enumerate(layers) if isinstance(part, Layer)]
            self._taps[:0] = [start - 1 for start in starts[1:]]
        self._widths = widths[1:]
        super().__init__(layers, input_size, sum(self._widths[tap] for tap in self._taps), feedback_size)

    def _member_columns(self) -> Members:
        members: list[Members] = []
        for part in self.layers:
            members.append(_members_after(part, members[-1] if members else None))
        return side_by_side([(self._widths[tap], members[tap]) for tap in self._taps])

    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        outputs, finals = [], []
        for index, (part, start) in enumerate(
            zip(self.layers, state.split(self._state_sizes, 1), strict=True)
        ):
            input, final = _run_part(part, input, start, lengths)
            finals.append(final)
            if any(index == tap for tap in self._taps):  # torch 2.4 compiles `in` wrongly
                outputs.append(input)
        return outputs[0] if len(outputs) == 1 else torch.cat(outputs, 2), torch.cat(finals, 1)


class Parallel(_Composite):
    """Layers on the same input, with their outputs side by side.

    Args:
        *layers: Layers, and plain modules, which get one row per step; `nn.Identity()` passes the input on.
        input_size: Needed only if none of them tells its size.
    """

    def __init__(self, *layers: nn.Module, input_size: int | None = None) -> None:
        input_size, feedback_size = _input_sizes(layers, input_size)
        self._widths = [_output_size(part, i, input_size + feedback_size) for i, part in enumerate(layers)]
        super().__init__(layers, input_size, sum(self._widths), feedback_size)

    def _member_columns(self) -> Members:
        members = (_members_after(part, None) for part in self.layers)
        return side_by_side(list(zip(self._widths, members, strict=True)))

    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        starts = state.split(self._state_sizes, 1)
        results = [
            _run_part(part, input, start, lengths) for part, start in zip(self.layers, starts, strict=True)
        ]
        outputs, finals = zip(*results, strict=True)
        return torch.cat(outputs, 2), torch.cat(finals, 1)


class Bidirectional(Layer):
    """One layer run forward and backward over each sequence, with both outputs side by side.

    Each step then depends on the whole sequence. A model on it fits and predicts whole sequences at a
    time, and refuses to continue from a state, to forecast or to feed back.
    """

    causal = False

    def __init__(self, layer: Layer) -> None:
        if not isinstance(layer, Layer):
            raise TypeError(f"layer must be a torch_esn layer, got {type(layer).__name__}")
        if layer.feedback_size:
            raise ValueError(
                f"layer must have no feedback to run backward, got feedback_size={layer.feedback_size}"
            )
        super().__init__(
            layer.input_size, 2 * layer.output_size, 2 * layer.state_size, batch_first=layer.batch_first
        )
        self.layer = layer

    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        ahead, ahead_state = self.layer._nested(input, None, lengths)
        back, back_state = self.layer._nested(_reversed(input, lengths), None, lengths)
        return torch.cat([ahead, _reversed(back, lengths)], 2), torch.cat([ahead_state, back_state], 1)

    def _config(self) -> dict[str, Any]:
        return {"layer": self.layer}

    def _member_columns(self) -> Members:
        return side_by_side([(self.layer.output_size, self.layer._member_columns())] * 2)


def _members_after(part: nn.Module, before: Members) -> Members:
    """An ensemble's members stay apart through activations and dropout. Any other module mixes them."""
    if isinstance(part, Layer):
        return part._member_columns()
    home = type(part).__module__.removeprefix("torch.nn.modules.")
    by_unit = isinstance(part, nn.Identity) or (
        home in ("activation", "dropout") and not hasattr(part, "dim")
    )
    return before if by_unit else None


def _reversed(sequences: Tensor, lengths: Tensor | None) -> Tensor:
    """Each sequence back to front, with its padding left where it is."""
    if lengths is None:
        return sequences.flip(1)
    steps = torch.arange(sequences.shape[1], device=sequences.device)
    return at_steps(sequences, torch.where(steps < lengths[:, None], lengths[:, None] - 1 - steps, steps))


def _run_part(part: nn.Module, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    if isinstance(part, Layer):
        return part._nested(input, state if part.causal else None, lengths)
    rows = input.flatten(0, 1)
    if lengths is None or not _pools_rows(part):
        return without_padding(part(rows).unflatten(0, input.shape[:2]), lengths), state
    present = torch.arange(input.shape[1], device=input.device) < lengths[:, None]
    mapped = part(rows[present.flatten()])
    return mapped.new_zeros(*input.shape[:2], mapped.shape[1]).index_put((present,), mapped), state


def _pools_rows(module: nn.Module) -> bool:
    """Batch norm in training takes statistics over its rows, which must then leave out the padding."""
    return any(
        part.training and isinstance(part, nn.modules.batchnorm._BatchNorm) for part in module.modules()
    )


def _input_sizes(parts: Sequence[nn.Module], given: int | None) -> tuple[int, int]:
    """Input and feedback channels, as told by the first module that knows them."""
    if not parts or not all(isinstance(part, nn.Module) for part in parts):
        raise TypeError(f"layers must be one or more modules, got {[type(part).__name__ for part in parts]}")
    for module in (module for part in parts for module in part.modules()):
        if isinstance(module, Layer):
            return module.input_size if given is None else given, module.feedback_size
        if hasattr(module, "in_features"):
            return module.in_features if given is None else given, 0  # type: ignore[return-value]
    if given is None:
        raise ValueError("input_size is needed: none of the modules tells its own")
    return given, 0


def _output_size(part: nn.Module, index: int, channels: int) -> int:
    if isinstance(part, Layer):
        if part.input_size + part.feedback_size != channels:
            raise ValueError(
                f"layers[{index}] must take the {channels} channels that reach it, "
                f"got input_size={part.input_size + part.feedback_size}"
            )
        return part.output_size
    device, dtype = placement(part)
    problem = f"layers[{index}] must be a layer or map {channels} channels per row, got {type(part).__name__}"
    try:
        with evaluating(part):
            probe = part(torch.zeros(channels + 1, channels, device=device, dtype=dtype))
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{problem}: {error}") from error
    if not isinstance(probe, Tensor) or probe.dim() != 2 or len(probe) != channels + 1:
        raise ValueError(problem)
    return probe.shape[1]

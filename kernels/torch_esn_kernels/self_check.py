"""A small run of a back end, compared with the reference in float64 on the CPU."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_esn_kernels import circuits, pooling, reference, sliced
from torch_esn_kernels.operands import ACTIVATIONS, Loop, Network, Trajectory
from torch_esn_kernels.shapes import SHAPES, SINGLE, SPREAD, WIDE_LANES, Shape

TOLERANCES = {torch.float32: 5e-6, torch.float64: 1e-12}
RECURRENT = ("recurrence", "adjoint", "weight_gradient", "generate")
POOLED = ("pooled_sums", "pooled_bank")
CIRCUIT = "run_circuit"
GRAM = ("gram_update", "sliced_update", "narrow_update")


class Example(NamedTuple):
    """Operands for every function of a back end."""

    network: Network
    loop: Loop
    input: Tensor
    state: Tensor
    output: Tensor
    lengths: Tensor | None
    drive: Tensor
    jitter: Tensor

    def arguments(self, function: str) -> tuple:
        # Any (B, T, N) tensors serve as gradients and activations.
        of_each_row = torch.cat([self.drive, self.jitter], 2) if self.network.carries else self.drive
        return {
            "recurrence": (
                self.network,
                self.input,
                self.state,
                self.lengths,
                self.drive,
                self.jitter,
                "all",
            ),
            "adjoint": (self.network, self.drive, self.state, self.jitter, self.lengths, True),
            "weight_gradient": (self.network, of_each_row, self.jitter, self.state),
            "generate": (self.network, self.loop, self.input, self.state, self.output),
            "pooled_sums": (self.network, self.input, self.state, self.lengths, self.jitter[..., :2].mT),
        }[function]

    def with_carry(self, row_lengths: Iterable[int]) -> "Example":
        """These operands, with a carry that has so many entries in each row."""
        carry = example(row_lengths, 0, 0).network
        columns = self.network.units - 1 - carry.columns
        return self._replace(network=self.network.with_carry(carry.row_starts, columns, carry.values))


def example(
    row_lengths: Iterable[int], batch: int, steps: int, channels: int = 2, outputs: int = 3
) -> Example:
    """Seeded float64 operands on the CPU, with so many entries in each row. Torch's seed is left alone."""
    counts = torch.tensor([0, *row_lengths], device="cpu")
    units, generator = len(counts) - 1, torch.Generator().manual_seed(0)

    def uniform(*shape: int, scale: float = 1.0) -> Tensor:
        return scale * (2 * torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu") - 1)

    entries, features = int(counts.sum()), channels + units
    network = Network(
        row_starts=counts.cumsum(0).int(),
        columns=(uniform(entries).abs() * units).int(),
        values=uniform(entries) / counts.repeat_interleave(counts).double().sqrt(),
        input_weight=uniform(units, channels, scale=max(1, channels) ** -0.5),
        bias=uniform(units, scale=0.2),
        retain=0.3 + uniform(units, scale=0.2),
        gain=0.7 + uniform(units, scale=0.2),
        activation="tanh",
    )
    loop = Loop(
        wiring=uniform(channels, outputs, scale=outputs**-0.5),
        weight=uniform(outputs, features, scale=features**-0.5),
        square_weight=uniform(outputs, features, scale=1 / features),
        bias=uniform(outputs),
        activation="identity",
    )
    return Example(
        network,
        loop,
        input=uniform(batch, steps, channels),
        state=uniform(batch, units),
        output=uniform(batch, outputs),
        lengths=steps - torch.arange(batch, device="cpu") % (steps + 1),
        drive=uniform(batch, steps, units, scale=0.5),
        jitter=uniform(batch, steps, units, scale=0.5),
    )


def bank_example(count: int, batch: int, steps: int, channels: int = 3, reads: int = 2) -> tuple:
    """Operands of `pooled_bank`, for so many members with every kind of timing."""
    operands = example([2] * (16 * count), batch, steps, max(channels, reads))
    index = torch.arange(count, device="cpu")
    network, dilations = operands.network, 1 + index**3 % 41
    lags = index % 2, index // 2 % 2 * dilations
    members = pooling.Members(
        sources=network.columns.view(count, 16, 2) % 16,
        weight=network.values.view(count, 16, 2),
        input_weight=network.input_weight[:, :reads].reshape(count, 16, reads),
        bias=network.bias.view(count, 16),
        channels=((index[:, None] + torch.arange(reads, device="cpu")) % channels).int(),
        timing=torch.stack([dilations, *lags, index % 3 % 2, 1 + index**2 % 41], 1).int(),
        max_dilation=41,
    )
    probes = (operands.state[:, :count].abs() * (steps + 2)).long() - 1
    return members, operands.input[..., :channels], operands.lengths, network.retain - 0.3, probes


def circuit_example(
    sizes: Sequence[int],
    batch: int,
    steps: int,
    learns: bool,
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float64,
    outputs: int = 3,
) -> tuple:
    """Operands of `run_circuit`. Each stage reads the one before it, and every other one has a carry."""
    stages, sources, widths = [], [], [2, *sizes]
    for index, units in enumerate(sizes):
        one = example([row % 5 for row in range(units)], 0, 0, widths[index])
        network = (one.with_carry([2] * units) if index % 2 else one).network
        stages.append(network._replace(activation=list(ACTIVATIONS)[(index + 1) % len(ACTIVATIONS)]))
        sources.append(sum(widths[:index]))
    width = sum(widths)
    taps = range(1), range(2 + sizes[0] // 2, width), range(1, 2)
    features = 2 * sum(map(len, taps))
    wide = example([0] * (features + width), batch, steps, 2, outputs)
    weight, bias = moved((wide.loop.weight[:, :features], wide.loop.bias), device, torch.float64)
    networks, wiring, input, values = moved(
        (tuple(stages), wide.loop.wiring, wide.input, wide.state[:, :width]), device, dtype
    )
    circuit = circuits.Circuit(networks, tuple(sources), taps, True, wiring, weight, bias, "tanh")
    if not learns:
        return circuit, input, values, None
    square = example([0] * features, 1, features)
    rates = torch.cat([0.3 + wide.jitter[0, :, :2] / 2, 1 + wide.jitter[0, :, 2:3] / 10], 1)
    lesson = circuits.Lesson(
        wide.drive[0, :, :outputs], rates, square.drive[0] / features**0.5, square.state[0]
    )
    return circuit, input, values, moved(lesson, device, torch.float64)


def moved(operand: Any, device: torch.device | str, dtype: torch.dtype) -> Any:
    """A tensor, or nested tuples of them, on `device` and with `dtype` for floating point."""
    if isinstance(operand, Tensor):
        return operand.to(device, dtype if operand.is_floating_point() else operand.dtype)
    if isinstance(operand, tuple):
        items = [moved(item, device, dtype) for item in operand]
        return type(operand)(*items) if hasattr(operand, "_fields") else tuple(items)
    return operand


def relative_error(actual: Any, expected: Any) -> float:
    """The largest error in a tensor, or a tuple of them, over that tensor's largest value. NaN is inf."""
    if isinstance(expected, tuple):
        return max(relative_error(*pair) for pair in zip(actual, expected, strict=True))
    if actual.shape != expected.shape:
        return torch.inf
    difference = (actual.cpu().double() - expected).abs()
    if not difference.any():
        return 0.0
    return float((difference.max() / expected.abs().max()).nan_to_num(torch.inf, torch.inf))


def problem(device: torch.device, lanes: int, carries: bool = False) -> Example:
    """The operands of a check. They have empty rows, a long one, and more sequences than a program's lanes.

    On a GPU they span several programs, so that a missing barrier can show, and enough steps for a replayed
    graph. The stand-ins for a GPU would take too long over that.
    """
    units, steps = (1100, 19) if device.type == "cuda" else (100, 2)
    operands = example([row % 5 for row in range(units)] + [70], lanes + 1, steps)
    return operands.with_carry([70] + [row % 3 for row in range(units)]) if carries else operands


def error(
    module: Any,
    function: str,
    device: torch.device,
    dtype: torch.dtype,
    shape: Shape | None = None,
    carries: bool = False,
) -> float:
    """How far one function of a back end is from the reference: in `shape`, or in the worst of its shapes."""
    if function in GRAM:
        return _gram_error(getattr(module, function), device, dtype, slices=function == "sliced_update")
    if function == CIRCUIT:
        return _circuit_error(module.run_circuit, device, dtype)
    if function in POOLED:
        return _pooled_error(getattr(module, function), function, device, dtype, carries)
    if shape is None and (every_shape := getattr(module, "SHAPES_OF", {}).get(function)):
        return max(error(module, function, device, dtype, shape, carries) for shape in every_shape)
    arguments = problem(device, WIDE_LANES if shape is None else shape.lanes, carries).arguments(function)
    kernel = getattr(module, function)
    if shape is not None:
        shaped = functools.partial(kernel, shape=shape)
        kernel = functools.partial(_in_reverse, shaped) if function == "recurrence" else shaped
    return relative_error(kernel(*moved(arguments, device, dtype)), getattr(reference, function)(*arguments))


def failure(
    module: Any,
    functions: Iterable[str],
    device: torch.device,
    dtype: torch.dtype = torch.float32,
    shape: Shape | None = None,
    carries: bool = False,
) -> str | None:
    """Why `functions` of a back end cannot be trusted on `device`, or None if they can."""
    for function in functions:
        subject = (
            f"its {function}"
            + " with a carry" * carries
            + (f", in {dtype} and the {shape.name} shape," if shape else "")
        )
        try:
            distance = error(module, function, device, dtype, shape, carries)
        except torch.OutOfMemoryError:
            raise  # says nothing about the kernels
        except Exception as cause:  # compilers and drivers raise all kinds
            return f"{subject} failed: {type(cause).__name__}: {cause}"
        if distance > tolerance(function, dtype):
            return f"{subject} differs from the reference by {distance:.1e}"
    return None


def tolerance(function: str, dtype: torch.dtype) -> float:
    """A Gram matrix must have the digits of float64 whatever the dtype of its rows, unless asked not to."""
    if function == "narrow_update":
        return TOLERANCES[torch.float32]
    return TOLERANCES[torch.float64 if function in GRAM else dtype]


def _in_reverse(
    recurrence: Callable, network: Network, input: Tensor, state: Tensor, lengths: Tensor, *rest: Any
) -> Trajectory:
    """A run whose windows take the sequences in reverse order, so that their starts are checked too."""
    starts = input.shape[1] * torch.arange(len(input), device=input.device).flip(0)
    run = recurrence(network, input, state.flip(0), lengths.flip(0), *rest, starts=starts)
    return run._replace(final=run.final.flip(0))


def _pooled_error(
    kernel: Callable, function: str, device: torch.device, dtype: torch.dtype, carries: bool
) -> float:
    options: list[dict[str, Shape]]
    if function == "pooled_bank":  # No state of this example is within rounding of its threshold.
        arguments, options = bank_example(4, 9, 11 if device.type == "cuda" else 3), [{}]
    else:
        arguments = problem(device, WIDE_LANES if device.type == "cuda" else 1, carries).arguments(function)
        shaped = kernel.__module__.startswith("torch_esn_kernels.triton")
        options = [{"shape": shape} for shape in SHAPES.values()] if shaped else [{}]
    expected, operands = getattr(pooling, function)(*arguments), moved(arguments, device, dtype)
    return max(relative_error(kernel(*operands, **option), expected) for option in options)


def _circuit_error(kernel: Callable, device: torch.device, dtype: torch.dtype) -> float:
    sizes, steps = ([530, 150], 19) if device.type == "cuda" else ([5, 4], 2)
    shaped = kernel.__module__.startswith("torch_esn_kernels.triton")
    worst = 0.0
    for batch, learns in ((2, False), (1, True)):
        expected = circuits.run_circuit(*circuit_example(sizes, batch, steps, learns))
        operands = circuit_example(sizes, batch, steps, learns, device, dtype)
        for option in [{"shape": SINGLE}, {"shape": SPREAD}] if shaped else [{}]:
            worst = max(worst, relative_error(kernel(*operands, **option), expected))
    return worst


def _gram_error(update: Callable, device: torch.device, dtype: torch.dtype, *, slices: bool) -> float:
    # A GPU gets enough rows to fill the pipeline of loads, and to share them among programs.
    operands = example([0] * 70, batch=1, steps=1100 if device.type == "cuda" else 37)
    x, mean, weight = operands.drive[0].to(dtype), operands.state[0], operands.input[0, :, 0].abs()
    gram = torch.ones(70, 70, dtype=torch.float64, device=device)
    if slices:
        x[5, 3] = 30  # too large for them
        block = sliced.rounded(x.to(device), weight.to(device))
        update(gram, block, mean.to(device))
        x = block.values.cpu()
    else:
        update(gram, x.to(device), mean.to(device), weight.to(device))
    centred = x - mean
    return relative_error(gram, 1 + (centred.T * weight @ centred).tril())

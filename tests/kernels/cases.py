"""Random operands for the kernels, and comparisons with the reference."""

import contextlib
import subprocess
import sys
import textwrap
from pathlib import Path

import torch

from torch_esn_kernels import Loop, Network, ops, reference

TOLERANCE = {torch.float32: 5e-6, torch.float64: 1e-12}
KERNELS = ("recurrence", "adjoint", "weight_gradient", "generate")
ROOT = Path(__file__).parents[2]
PATTERNS = ("even", "uneven", "hub", "empty", "half", "full")


def uniform(*shape, dtype=torch.float64):
    return (2 * torch.rand(shape, dtype=torch.float64) - 1).to(dtype)


def make_network(units, channels=1, *, pattern="even", activation="tanh", dtype=torch.float64, radius=0.8):
    """A leaky network whose spectral radius is near `radius`. Columns are unsorted, and may repeat."""
    counts = {
        "even": torch.full((units,), min(units, 10)),
        "uneven": torch.randint(0, 9, (units,)) * torch.randint(0, 3, (units,)),
        "hub": torch.where(torch.arange(units) == units // 2, 2 * units, 1),
        "empty": torch.zeros(units, dtype=torch.int64),
        "half": torch.full((units,), units // 2),
        "full": torch.full((units,), units),
    }[pattern]
    entries = int(counts.sum())
    columns = torch.arange(units).repeat(units) if pattern == "full" else torch.randint(units, (entries,))
    values = uniform(entries) * radius * (3 / counts.repeat_interleave(counts)).sqrt()
    gain = 0.3 + 0.6 * torch.rand(units, dtype=torch.float64)
    floats = values, uniform(units, channels), 0.2 * uniform(units), 0.95 - gain, gain
    row_starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    return Network(row_starts.int(), columns.int(), *(tensor.to(dtype) for tensor in floats), activation)


def with_carry(network, pattern):
    carry = make_network(network.units, pattern=pattern, dtype=network.values.dtype)
    return network.with_carry(*carry[:3])


def make_loop(network, outputs, *, squares=False, activation="identity"):
    (units, channels), dtype = network.input_weight.shape, network.values.dtype
    weight, square_weight = uniform(2, outputs, channels + units, dtype=dtype) / (channels + units)
    wiring, bias = uniform(channels, outputs, dtype=dtype) / outputs, uniform(outputs, dtype=dtype)
    return Loop(wiring, weight, square_weight / 8 if squares else None, bias, activation)


def make_operands(kernel, network, batch, steps, *, extras=True, outputs=3):
    """A kernel's arguments. `extras` adds all that is optional; the padding then holds NaN."""
    (units, channels), dtype = network.input_weight.shape, network.values.dtype
    input, state = uniform(batch, steps, channels, dtype=dtype), uniform(batch, units, dtype=dtype)
    first, second = (uniform(batch, steps, units, dtype=dtype) / 2 for _ in range(2))
    if kernel == "weight_gradient":
        return network, torch.cat([first, -second], 2) if network.carries else first, second, state
    if kernel == "generate":
        loop = make_loop(network, outputs, squares=extras)
        return network, loop, input, state, uniform(batch, outputs, dtype=dtype)
    lengths = None
    if extras:
        lengths = torch.randint(steps + 1, (batch,))
        lengths[:1], lengths[2:3] = steps, 0
        padding = (torch.arange(steps) >= lengths[:, None])[..., None]
        input, first = input.masked_fill(padding, torch.nan), first.masked_fill(padding, torch.nan)
        second = second.masked_fill(padding, 0 if kernel == "adjoint" else torch.nan)
    if kernel == "adjoint":
        return network, first, state, second, lengths, extras
    return network, input, state, lengths, *((first, second, "all") if extras else (None, None, "states"))


def op_arguments(kernel, *operands, backend):
    """A kernel's arguments as its op takes them."""
    flat = [field for operand in operands for field in (operand if isinstance(operand, tuple) else [operand])]
    return [*flat, backend, False] if kernel == "recurrence" else [*flat, backend]


def call_op(kernel, *operands, backend):
    return getattr(ops, kernel)(*op_arguments(kernel, *operands, backend=backend))


def dense_weight(network):
    weight = network.values.new_zeros(network.height, network.units)
    return weight.index_put((network.rows(), network.columns), network.values, accumulate=True)


def mapped(function, operand):
    """Apply `function` to a tensor, or to the tensors in a network or a loop."""
    if isinstance(operand, tuple):
        return type(operand)(*(mapped(function, field) for field in operand))
    return function(operand) if isinstance(operand, torch.Tensor) else operand


def widened(operand):
    return mapped(lambda tensor: tensor.double() if tensor.is_floating_point() else tensor, operand)


def assert_close(actual, expected, tolerance=None):
    """The largest error, relative to the largest expected value, is within the tolerance of the dtype."""
    if isinstance(actual, tuple):
        for pair in zip(actual, expected, strict=True):
            assert_close(*pair, tolerance)
        return
    assert actual.shape == expected.shape
    if actual.numel():
        error = (actual.double() - expected).abs().max()
        assert error <= (tolerance or TOLERANCE[actual.dtype]) * expected.abs().max()


def assert_matches_reference(backend, kernel, *operands):
    """A back end's kernel agrees with the reference, which runs in float64."""
    actual = getattr(backend, kernel)(*operands)
    assert_close(actual, getattr(reference, kernel)(*map(widened, operands)))
    return actual


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def run_python(source, **options):
    """What `source` prints in a new process, which must succeed."""
    command = [sys.executable, "-c", textwrap.dedent(source)]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-6000:]
    return result.stdout

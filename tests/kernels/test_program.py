"""Programs in the extension, against NumPy. The sanitizer runs these too."""

import numpy as np
import pytest
import torch
from scipy import sparse, special

from torch_esn_kernels import cpu
from torch_esn_kernels.cpu.program import Outcome, prepare
from torch_esn_kernels.program import Program, Vector, join


def prepared(step, input, state, dtype=torch.float64, **watched):
    vectors = Vector("input", input.shape[1]), Vector("state", state.shape[1])
    program = Program(np.zeros(input.shape[1]), *vectors, *step(*vectors), dtype)
    limits = torch.tensor([[-1e9], [1e9]], dtype=torch.float64).repeat(1, input.shape[1])
    state, output = (
        torch.tensor(state, dtype=dtype),
        torch.zeros(len(input), program.output.width, dtype=dtype),
    )
    return prepare(program, torch.tensor(input), limits, state, output, **watched), state, output


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("channels", "units"), [(1, 1), (3, 67), (70, 5), (40, 300), (300, 33)])
def test_the_extension_runs_every_operation(channels, units, dtype):
    rng = np.random.default_rng(units)
    input, state = rng.normal(size=(2, channels)), rng.normal(size=(2, units))
    shapes = [(units, units), (units, channels), (channels, units)]
    within, inward, outward = (sparse.random_array(shape, density=0.1, random_state=1) for shape in shapes)
    dense, places = rng.normal(size=(units, channels)) / channels, rng.integers(units, size=9)

    def step(u, x):
        a = (x.mapped(within) + u.mapped(inward) - u.mapped(dense)).apply("tanh")
        functions = [a.apply("sigmoid"), x.apply("relu"), x.apply("reached"), (a * a + 1).apply("sqrt") / 3]
        return join(*functions, a[places], a[1:], a.mapped(outward)), a

    a = np.tanh(state @ within.T + input @ inward.T - input @ dense.T)
    functions = [special.expit(a), state.clip(0), state >= 0, np.sqrt(a * a + 1) / 3]
    expected = np.hstack([*functions, a[:, places], a[:, 1:], a @ outward.T])
    for name in cpu.instruction_sets():
        with cpu.use_instruction_set(name):
            advance, final, output = prepared(step, input, state, dtype)
        assert advance() == Outcome.DONE
        np.testing.assert_allclose(output, expected, atol=300 * torch.finfo(dtype).eps)
        np.testing.assert_allclose(final, a, atol=300 * torch.finfo(dtype).eps)


def stray_column():
    matrix = sparse.eye_array(9, format="csr")
    matrix.indices[-1] = 9
    return matrix


@pytest.mark.parametrize(
    "unsound",
    [
        lambda x: Vector("take", 2, x, data=np.array([0, 9])),
        lambda x: Vector("take", 2, x, data=np.array([0, -1])),
        lambda x: Vector("take", 3, x, data=np.array([0, 1])),
        lambda x: Vector("join", 10, x, x),
        lambda x: Vector("add", 9, x, x[:3]),
        lambda x: Vector("add", 9, x),
        lambda x: Vector("tanh", 99, x),
        lambda x: Vector("constant", 99, data=np.ones(3)),
        lambda x: Vector("product", 9, x, data=np.ones((3, 3))),
        lambda x: Vector("product", 9, x, data=stray_column()),
        lambda x: Vector("product", 12, x, data=sparse.eye_array(9, format="csr")),
    ],
)
def test_the_extension_refuses_a_program_that_would_read_out_of_bounds(unsound):
    with pytest.raises(ValueError, match="do not fit together"):
        prepared(lambda _, x: (unsound(x), x), np.zeros((1, 1)), np.zeros((1, 9)))


def test_the_extension_moves_no_sequence_on_unless_it_moves_all():
    advance, state, _ = prepared(lambda u, x: (x, x / u), np.array([[2.0], [0.0]]), np.ones((2, 1)))
    assert advance() == Outcome.DIVERGED and state.tolist() == [[1], [1]]


@pytest.mark.parametrize(
    "change",
    [
        lambda settings, _: settings.update(size=[1]),
        lambda settings, _: settings.update(other=1),
        lambda settings, _: settings.clear(),
        lambda _, tensor: tensor.data[-1, -1].add_(1),
        lambda _, tensor: tensor.untyped_storage().resize_(0),
    ],
)
def test_the_extension_notices_a_change_to_what_it_watches(change):
    settings, tensor = {"size": [1]}, torch.zeros(6, 8)[1:, ::2].T
    watched = {"dictionaries": [settings], "tensors": [tensor, torch.zeros(0)]}
    advance, state, _ = prepared(lambda u, x: (x, x + u), np.ones((1, 1)), np.zeros((1, 1)), **watched)
    assert advance() == Outcome.DONE
    change(settings, tensor)
    assert advance() == Outcome.OUTDATED and state.item() == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_extension_notices_changes_that_a_plain_sum_would_miss(dtype):
    tensor = torch.randn(1024 + 3, dtype=dtype)
    original, data = tensor.clone(), tensor.numpy()
    advance, _, _ = prepared(lambda _, x: (x, x), np.ones((1, 1)), np.ones((1, 1)), tensors=[tensor])
    flips = [slice(None), slice(1024), [0, 64], [1, 129], *range(len(data))]
    for places, values in [*((places, -data[places]) for places in flips), ([0, 64], data[[64, 0]])]:
        data[places] = values
        assert advance() == Outcome.OUTDATED
        tensor.copy_(original)
        assert advance() == Outcome.DONE

"""Calls of a step or a few take a shorter way than all others, and must not differ from them."""

import math

import pytest
import torch

from torch_esn import ESN, Reservoir
from torch_esn_kernels import ACTIVATIONS, cpu, last_backend


@pytest.fixture
def short_steps(monkeypatch):
    """Whether each call that tried the short way was served by it."""
    served, step = [], cpu.step

    def watched(*arguments):
        result = step(*arguments)
        served.append(result is not None)
        return result

    monkeypatch.setattr(cpu, "step", watched)
    return served


def streamed(layer, input, state, size=1):
    outputs = []
    for row in input.split(size, -2):
        output, state = layer(row, state)
        outputs.append(output)
    return torch.cat(outputs, -2), state


@pytest.mark.parametrize("instruction_set", cpu.instruction_sets())
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("batch", [(), (1,), (37,)], ids=str)
def test_steps_have_the_bits_of_a_whole_run(instruction_set, dtype, activation, batch, short_steps):
    options = {"leak_rate": 0.1 + 0.8 * torch.rand(203), "decay": 0.7, "input_scaling": [0.3, 1.0, 2.0]}
    reservoir = Reservoir(3, 203, activation=activation, dtype=dtype, **options)
    input, state = torch.randn(*batch, 40, 3, dtype=dtype), torch.randn(*batch, 203, dtype=dtype)
    with cpu.use_instruction_set(instruction_set):
        whole = reservoir(input, state, lengths=[40] * math.prod(batch))
        assert short_steps == []
        for size in (1, 8):
            torch.testing.assert_close(streamed(reservoir, input, state, size), whole, rtol=0, atol=0)
    assert short_steps == [True] * 45


@pytest.mark.parametrize(("channels", "steps", "batch"), [(1, 1024, 1), (33, 2, 1), (1, 100, 200)])
def test_long_or_wide_runs_take_the_general_way(channels, steps, batch, short_steps):
    Reservoir(channels, 50)(torch.ones(batch, steps, channels), torch.ones(batch, 50))
    assert short_steps == []


def test_a_few_steps_in_any_layout():
    reservoir, input, state = Reservoir(2, 20), torch.randn(9, 3, 2), torch.randn(3, 20)
    for given in (input.transpose(0, 1), input.transpose(0, 1)[:, ::2], input[0, 0].expand(3, 4, 2)):
        expected = reservoir(given.contiguous(), state, lengths=[given.shape[1]] * 3)
        torch.testing.assert_close(reservoir(given, state), expected, rtol=0, atol=0)


def test_a_step_sees_weights_changed_behind_the_modules_back():
    reservoir, input, state = Reservoir(1, 20), torch.ones(1, 1), torch.ones(20)
    reservoir(input, state)
    reservoir.values.numpy()[:] = 0
    reservoir.bias_scaling.data = torch.tensor(0.0)
    torch.testing.assert_close(reservoir(input, state)[1], reservoir.input_weight[:, 0].tanh())
    reservoir.columns[3] = 20
    with pytest.raises(ValueError, match="columns must lie in"):
        reservoir(input, state)


@pytest.mark.parametrize(
    ("input", "state", "problem"),
    [
        (torch.ones(1, 3), torch.ones(20), "input must have shape"),
        (torch.ones(0, 2), torch.ones(20), "input is empty"),
        (torch.ones(3, 5, 2), torch.ones(20), "state must have shape"),
        (torch.ones(1, 2), torch.ones(21), "state must have shape"),
        (torch.ones(1, 2), torch.ones(1, 20), "state must have shape"),
        (torch.ones(1, 2), torch.ones(()), "state must have shape"),
        (torch.ones(3, 1, 2), torch.ones(2, 20), "state must have shape"),
        (torch.ones(1, 2).double(), torch.ones(20), "input must have the layer's dtype"),
        (torch.ones(1, 2).int(), torch.ones(20), "input must have the layer's dtype"),
        (torch.ones(1, 2).double(), torch.ones(20).double(), "input must have the layer's dtype"),
        (torch.ones(1, 2, device="meta"), torch.ones(20), "input must be on cpu"),
    ],
)
def test_an_unsound_step_gets_the_usual_error(input, state, problem):
    for layer in (Reservoir(2, 20), ESN(Reservoir(2, 20), 1, normalize=True)):
        with pytest.raises((TypeError, ValueError), match=problem):
            layer(input, state)


@pytest.mark.parametrize(
    "odd",
    [
        lambda tensor: tensor.repeat_interleave(2, -1)[..., ::2],
        lambda tensor: tensor.flatten()[0].expand_as(tensor),
        lambda tensor: tensor._neg_view(),
        lambda tensor: tensor.half(),
        lambda tensor: torch._efficientzerotensor(tensor.shape),
    ],
)
def test_odd_tensors(odd):
    reservoir, input, state = Reservoir(2, 20), torch.randn(3, 1, 2), torch.randn(3, 20)
    for given in ((odd(input), state), (input, odd(state))):
        plain = [torch.tensor((1 * tensor).clone().tolist()) for tensor in given]
        torch.testing.assert_close(reservoir(*given), reservoir(*plain), rtol=0, atol=0)


def test_gradients_noise_and_the_back_end_are_heeded():
    input, state = torch.ones(1, 1), torch.ones(20)
    assert Reservoir(1, 20)(input, state.clone().requires_grad_())[0].grad_fn is not None
    assert Reservoir(1, 20, trainable="bias")(input, state)[0].grad_fn is not None
    noisy = Reservoir(1, 20, noise=0.1)
    assert not torch.equal(noisy(input, state)[0], noisy(input, state)[0])
    for backend in ("reference", "cpu"):
        Reservoir(1, 20, backend=backend)(input, state)
        assert last_backend() == backend


@pytest.mark.parametrize("options", [{}, {"normalize": True, "squares": True}, {"include_input": False}])
def test_a_model_steps_as_it_runs(options, short_steps):
    input = 3 + torch.randn(200, 2, dtype=torch.float64)
    reservoir = Reservoir(2, 20, input_scaling=0.1, dtype=torch.float64)
    model, state = ESN(reservoir, 1, alpha=1.0, **options).fit(input, input[:, 0]), input.new_zeros(20)
    whole = model(input, state, lengths=[200])
    short_steps.clear()
    torch.testing.assert_close(streamed(model, input, state), whole, rtol=0, atol=1e-12)
    assert short_steps == [True] * 200

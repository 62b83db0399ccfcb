"""The carry matrix in the reference and the C++ kernels. test_sanitizer.py runs the extension's too."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.cases import (
    KERNELS,
    PATTERNS,
    assert_close,
    call_op,
    dense_weight,
    make_network,
    make_operands,
    op_arguments,
    threads,
    uniform,
    widened,
    with_carry,
)
from tests.kernels.test_properties import assert_right, near
from torch_esn_kernels import ACTIVATIONS, block_diagonal, cpu, ops, pooling, reference

each_kernel = pytest.mark.parametrize("kernel", KERNELS)


@pytest.mark.parametrize("pattern", ["hub", "full"])
def test_the_reference_follows_the_equation(pattern):
    network = with_carry(make_network(70, 2, pattern="hub"), pattern)
    input, state = uniform(1, 9, 2), uniform(1, 70)
    (weight, carry), x = np.split(dense_weight(network).numpy(), 2), state[0].numpy()
    input_weight, bias, retain, gain = (tensor.numpy() for tensor in network[3:-1])
    for u in input[0].numpy():
        x = retain * (carry @ x) + gain * np.tanh(weight @ x + input_weight @ u + bias)
    assert_close(reference.recurrence(network, input, state).final[0], torch.from_numpy(x))


@each_kernel
@given(data=st.data())
def test_the_extension_at_any_shape(kernel, data):
    torch.manual_seed(data.draw(st.integers(0, 2**16), "seed"))
    network = make_network(
        data.draw(st.integers(1, 40) | near(64, 128, 300), "units"),
        data.draw(st.integers(0, 3), "channels"),
        pattern=data.draw(st.sampled_from(PATTERNS), "pattern"),
        activation=data.draw(st.sampled_from(list(ACTIVATIONS)), "activation"),
        dtype=data.draw(st.sampled_from([torch.float32, torch.float64]), "dtype"),
    )
    network = with_carry(network, data.draw(st.sampled_from(PATTERNS), "carry"))
    batch, steps = data.draw(st.integers(0, 9) | near(16, 48), "batch"), data.draw(st.integers(0, 12))
    operands = make_operands(kernel, network, batch, steps, extras=data.draw(st.booleans(), "extras"))
    with cpu.use_instruction_set(data.draw(st.sampled_from(cpu.instruction_sets()))):
        assert_right(kernel, getattr(cpu, kernel)(*operands), operands)


@pytest.mark.parametrize("kernel", ["recurrence", "adjoint"])
@pytest.mark.parametrize(("weight", "carry"), [("even", "uneven"), ("empty", "even"), ("hub", "full")])
def test_a_ragged_batch_has_the_bits_of_single_runs(kernel, weight, carry):
    network = make_network(275, 3, pattern=weight, dtype=torch.float32)
    if carry == "full":  # The dense product may add unsorted entries in another order.
        network = network._replace(row_starts=torch.arange(276).int(), columns=network.columns[:275])
        network = network._replace(values=network.values[:275])
    network = with_carry(network, carry)
    operands = make_operands(kernel, network, batch=37, steps=40)[1 : 4 if kernel == "recurrence" else 5]
    with threads(2):
        batched = getattr(cpu, kernel)(network, *operands)
    for own in (slice(index, index + 1) for index in range(0, 37, 7)):
        single = getattr(cpu, kernel)(network, *(operand[own] for operand in operands))
        assert all(torch.equal(whole[own], part) for whole, part in zip(batched, single, strict=True))


@pytest.mark.parametrize("kernel", ["recurrence", "adjoint"])
def test_threads_that_share_the_steps_of_a_huge_state(kernel):
    """These take the banded product."""
    operands = make_operands(kernel, with_carry(make_network(90_001), "uneven"), batch=1, steps=5)
    with threads(2):
        assert_close(getattr(cpu, kernel)(*operands), getattr(reference, kernel)(*map(widened, operands)))


@each_kernel
def test_the_extension_refuses_a_damaged_carry(kernel):
    network, *operands = make_operands(kernel, with_carry(make_network(9), "even"), batch=2, steps=3)
    places = [("columns", -1), ("columns", 81), ("row_starts", 9), ("row_starts", 12), ("row_starts", -1)]
    for name, index in places:
        for value in (-1, -(2**31), 2**31 - 1, 200):
            indices = getattr(network, name).clone()
            indices[index] = value
            with pytest.raises(ValueError, match=f"{name} must"):
                call_op(kernel, network._replace(**{name: indices}), *operands, backend="cpu")


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize(("weight", "carry"), [("uneven", "hub"), ("empty", "full")])
def test_gradcheck(backend, weight, carry):
    network = with_carry(make_network(5, 2, pattern=weight), carry)
    tensors = *network[2:-1], uniform(3, 3, 2), uniform(3, 5), uniform(3, 3, 5), uniform(3, 3, 5)

    def function(*given):
        *weights, input, state, drive, jitter = given
        operands = input, state, torch.tensor([2, 3, 0]), drive, jitter
        return ops.recurrence(*network[:2], *weights, "tanh", *operands, "all", backend, False)[:2]

    tensors = [tensor.requires_grad_() for tensor in tensors]
    assert torch.autograd.gradcheck(function, tensors, fast_mode=True, atol=1e-8, rtol=1e-6)
    for alone in tensors[0], tensors[3]:
        expected = torch.autograd.grad(function(*tensors)[0].sum(), alone)
        given = [tensor if tensor is alone else tensor.detach() for tensor in tensors]
        assert_close(torch.autograd.grad(function(*given)[0].sum(), alone), expected)


@each_kernel
def test_opcheck(kernel):
    operands = make_operands(kernel, with_carry(make_network(7, 2), "uneven"), batch=3, steps=4)
    arguments = [
        argument.nan_to_num().requires_grad_(kernel == "recurrence")
        if torch.is_tensor(argument) and argument.is_floating_point()
        else argument
        for argument in op_arguments(kernel, *operands, backend="cpu")
    ]
    assert set(torch.library.opcheck(getattr(ops, kernel), arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("batch", [1, 16])
def test_the_extension_pools_a_network_with_a_carry(batch):
    network = with_carry(make_network(200), "uneven")
    operands = network, uniform(batch, 50, 1), uniform(batch, 200), None, uniform(batch, 2, 50)
    assert_close(cpu.pooled_sums(*operands), pooling.pooled_sums(*operands))


def test_joined_networks_run_as_they_do_apart():
    networks = [make_network(5), with_carry(make_network(7), "uneven"), make_network(3, pattern="empty")]
    input, state = uniform(2, 6, 3), uniform(2, 15)
    parts = zip(networks, input.split(1, 2), state.split([5, 7, 3], 1), strict=True)
    apart = torch.cat([reference.recurrence(*part).states for part in parts], 2)
    assert_close(cpu.recurrence(block_diagonal(networks), input, state).states, apart)

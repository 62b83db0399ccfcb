"""Odd and damaged operands get a right answer or a clear error. test_sanitizer.py runs these too.

The ops check shapes, dtypes and devices. The extension relies on that, and checks the values of indices.
"""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from tests.kernels.cases import (
    KERNELS,
    PATTERNS,
    TOLERANCE,
    assert_close,
    call_op,
    make_network,
    make_operands,
    op_arguments,
    threads,
    uniform,
    widened,
)
from torch_esn_kernels import ACTIVATIONS, cpu, ops, recurrence, reference

pytestmark = pytest.mark.filterwarnings("ignore:torch.searchsorted")

each_kernel = pytest.mark.parametrize("kernel", KERNELS)
each_entry = pytest.mark.parametrize("entry", ["op", "extension"])


def call(entry, kernel, operands):
    return call_op(kernel, *operands, backend="cpu") if entry == "op" else getattr(cpu, kernel)(*operands)


def replaced(items, index, item):
    return [*items[:index], item, *items[index + 1 :]]


def near(*sizes):
    """Sizes on either side of those at which vectors, tiles and groups fill up."""
    return st.sampled_from(sorted({size + offset for size in sizes for offset in (-1, 0, 1)}))


def draw_operands(data, kernel, *, empty=True):
    torch.manual_seed(data.draw(st.integers(0, 2**16), "seed"))
    least = 0 if empty else 2
    network = make_network(
        data.draw(st.integers(max(1, least), 40) | near(16, 32, 64, 128), "units"),
        data.draw(st.integers(least, 4) | near(32), "channels"),
        pattern=data.draw(st.sampled_from(PATTERNS if empty else ["even", "hub", "full"]), "pattern"),
        activation=data.draw(st.sampled_from(list(ACTIVATIONS)), "activation"),
        dtype=data.draw(st.sampled_from(list(TOLERANCE)), "dtype"),
    )
    batch = data.draw(st.integers(least, 9) | near(16, 32, 48), "batch")
    steps = data.draw(st.integers(least, 12), "steps")
    extras = not empty or data.draw(st.booleans(), "extras")
    outputs = data.draw(st.integers(max(1, least), 5), "outputs")
    return make_operands(kernel, network, batch, steps, extras=extras, outputs=outputs)


def with_gaps(tensor):
    return tensor.new_empty(*tensor.shape, 2)[..., 1].copy_(tensor)


def with_padded_rows(tensor):
    return tensor.new_empty(*tensor.shape[:-1], tensor.shape[-1] + 3)[..., 3:].copy_(tensor)


def with_leading_axes_swapped(tensor):
    return tensor.transpose(0, 1).contiguous().transpose(0, 1) if tensor.dim() > 1 else tensor


def expanded(tensor):
    """Other values, which lie once in memory."""
    return tensor[:1].expand_as(tensor) if tensor.dim() > 1 else tensor


LAYOUTS = [torch.clone, with_gaps, with_padded_rows, with_leading_axes_swapped, expanded]


def assert_right(kernel, actual, operands):
    """Within rounding of the reference. The operands are of size 1, and a lone result may cancel to less."""
    expected = getattr(reference, kernel)(*map(widened, operands))
    for result, exact in zip(tree_flatten(actual)[0], tree_flatten(expected)[0], strict=True):
        assert result.dtype == operands[0].values.dtype
        scale = max(1, exact.abs().max()) if exact.numel() else 1
        torch.testing.assert_close(
            result.double(), exact, rtol=0, atol=TOLERANCE[result.dtype] * float(scale)
        )


@each_entry
@each_kernel
@given(data=st.data())
def test_any_shape_and_strides(entry, kernel, data):
    def laid_out(tensor):
        return data.draw(st.sampled_from(LAYOUTS))(tensor)

    operands = tree_map_only(torch.Tensor, laid_out, draw_operands(data, kernel))
    before = tree_map_only(torch.Tensor, torch.clone, operands)
    instruction_set = data.draw(st.sampled_from(cpu.instruction_sets()))
    with cpu.use_instruction_set(instruction_set), threads(data.draw(st.integers(1, 3), "threads")):
        actual = call(entry, kernel, operands)
    assert_right(kernel, actual, before)
    for now, then in zip(tree_flatten(operands)[0], tree_flatten(before)[0], strict=True):
        assert not torch.is_tensor(now) or torch.equal(now.nan_to_num(), then.nan_to_num())


@each_entry
@each_kernel
@given(data=st.data())
def test_damaged_indices_and_lengths(entry, kernel, data):
    operands = draw_operands(data, kernel, empty=False)
    network = operands[0]
    targets = {"row_starts": network.row_starts, "columns": network.columns}
    if kernel in ("recurrence", "adjoint"):
        targets["lengths"] = operands[3 if kernel == "recurrence" else 4]
    name = data.draw(st.sampled_from(list(targets)))
    target = targets[name]
    highest = {"row_starts": len(network.values), "columns": network.units - 1}.get(name) or operands[
        1
    ].shape[1]
    index = data.draw(st.sampled_from([0, -1]) | st.integers(0, len(target) - 1), "index")
    limits = torch.iinfo(target.dtype)
    extremes = st.sampled_from([limits.min, limits.max, limits.max // 2 + 1, -1, highest + 1])
    target[index] = value = data.draw(extremes | st.integers(0, highest), "value")

    intact = 0 <= value <= highest
    if name == "row_starts":
        intact &= bool(target[0] == 0 and target[-1] == highest and (target[1:] >= target[:-1]).all())
    if intact:
        operands = tree_map_only(torch.Tensor, torch.nan_to_num, operands)  # a length may now reach padding
        assert_right(kernel, call(entry, kernel, operands), operands)
    else:
        with pytest.raises(ValueError, match=f"{name} must"):
            call(entry, kernel, operands)


@pytest.mark.parametrize(
    ("pattern", "dtype", "driven"),
    [("even", torch.float32, False), ("uneven", torch.float64, False), ("even", torch.float32, True)],
    ids=str,
)
def test_the_extension_gives_a_ragged_batch_the_bits_of_single_runs(pattern, dtype, driven):
    """The batch runs in vector lanes, in groups that take turns on the threads."""
    network = make_network(275, 3, pattern=pattern, dtype=dtype)
    operands = make_operands("recurrence", network, batch=77, steps=150)[1 : 5 if driven else 4]
    for name in cpu.instruction_sets():
        with cpu.use_instruction_set(name), threads(2):
            batched = cpu.recurrence(network, *operands, keep="all")
            for own in (slice(index, index + 1) for index in range(0, 77, 7)):
                single = cpu.recurrence(network, *(operand[own] for operand in operands), keep="all")
                assert all(torch.equal(whole[own], part) for whole, part in zip(batched, single, strict=True))


@pytest.mark.parametrize(
    ("kernel", "units", "pattern", "dtype", "count"),
    [("recurrence", 180_001, "uneven", torch.float32, 2), ("adjoint", 90_001, "even", torch.float64, 1)],
    ids=str,
)
def test_the_extension_on_states_that_outgrow_the_cache(kernel, units, pattern, dtype, count):
    """These take the banded product."""
    operands = make_operands(kernel, make_network(units, pattern=pattern, dtype=dtype), batch=1, steps=5)
    expected = getattr(reference, kernel)(*map(widened, operands))
    for name in cpu.instruction_sets():
        with cpu.use_instruction_set(name), threads(count):
            assert_close(getattr(cpu, kernel)(*operands), expected)


@given(data=st.data())
def test_the_extensions_gram_kernel(data):
    torch.manual_seed(0)
    rows = data.draw(st.integers(0, 9) | near(128, 256, 512), "rows")
    features = data.draw(st.integers(1, 30) | near(48, 96), "features")
    outputs, dtype = data.draw(st.integers(1, 9), "outputs"), data.draw(st.sampled_from(list(TOLERANCE)))
    x, y, origin, weight = (
        data.draw(st.sampled_from(LAYOUTS))(tensor)
        for tensor in (
            uniform(rows, features, dtype=dtype),
            uniform(rows, outputs),
            uniform(features + outputs),
            uniform(rows).abs(),
        )
    )
    weighted, start = data.draw(st.booleans(), "weighted"), uniform(features, features)
    lower, pull = start.clone(), 1 / (rows + 3)
    with cpu.use_instruction_set(data.draw(st.sampled_from(cpu.instruction_sets()))):
        sums, cross, squares = cpu.gram(lower, x, y, weight if weighted else None, origin, pull)

    shifted, weight = torch.cat([x, y], 1) - origin, weight if weighted else torch.ones_like(weight)
    centred = shifted - pull * (weight @ shifted)
    scatter = centred.T * weight @ centred
    expected = weight @ shifted, scatter[:features, features:], scatter.diagonal()[features:]
    torch.testing.assert_close(
        (lower.tril(), sums, cross, squares),
        ((start + scatter[:features, :features]).tril(), *expected),
        rtol=0,
        atol=1e-13 * rows,
    )


@pytest.mark.parametrize("rows, features", [(5000, 200), (1300, 450), (513, 700)])
def test_the_extensions_gram_kernel_gives_the_same_bits_on_any_threads(rows, features):
    """With more threads than cores, some fall blocks behind, and the others have to wait for them."""
    torch.manual_seed(0)
    x, y, results = uniform(rows, features), uniform(rows, 3), []
    for count in (1, 2, 3, 16):
        lower = x.new_zeros(features, features)
        with threads(count):
            results.append((lower, *cpu.gram(lower, x, y, None, x.new_zeros(features + 3), 0.0)))
        torch.testing.assert_close(results[-1], results[0], rtol=0, atol=0)
    expected = (x.T @ x).tril(), torch.cat([x, y], 1).sum(0), x.T @ y, y.square().sum(0)
    torch.testing.assert_close(results[0], expected, rtol=0, atol=1e-13 * rows)


FAULTS = {
    "short": lambda tensor: tensor[:-1],
    "narrow": lambda tensor: tensor[..., :-1],
    "long": lambda tensor: torch.cat([tensor, tensor]),
    "empty": lambda tensor: tensor[:0],
    "an axis more": lambda tensor: tensor[None],
    "an axis fewer": lambda tensor: tensor[0],
    "a scalar": lambda tensor: tensor.flatten()[0],
    "half": lambda tensor: tensor.half(),
    "bytes": lambda tensor: tensor.to(torch.int8),
    "complex": lambda tensor: tensor.to(torch.complex64),
    "another width": lambda tensor: tensor.to(
        {torch.float32: torch.float64, torch.float64: torch.float32, torch.int32: torch.int64}.get(
            tensor.dtype, torch.int32
        )
    ),
}


@given(data=st.data())
def test_the_extensions_few_steps_are_right_or_declined(data):
    """This kernel takes a reservoir's unscaled tensors, which nothing has checked."""
    network, loop, input, state, output = draw_operands(data, "generate", empty=False)
    ahead, input, dtype = (
        input.flip(1),
        input[:, : data.draw(st.sampled_from([1, None]), "steps")],
        state.dtype,
    )
    loop = data.draw(st.sampled_from([None, loop, loop._replace(square_weight=None)]), "loop")
    scale, bias_scaling = uniform(2, dtype=dtype)
    scaling, decay = uniform(input.shape[2], dtype=dtype), (1 - network.retain) / network.gain
    tensors = [
        *network[:3],
        scale,
        network.input_weight,
        scaling,
        network.bias,
        bias_scaling,
        network.gain,
        decay,
    ]
    scaled = network._replace(
        values=scale * network.values,
        input_weight=scaling * network.input_weight,
        bias=bias_scaling * network.bias,
    )

    def serves(*given):
        results = cpu.step(
            given[:12], network.activation, given[12:], loop.activation if loop else "identity"
        )
        if results is not None and loop:
            meant = loop._replace(square_weight=given[14][1] if len(given[14]) == 2 else None)
            start = reference.recurrence(scaled, input, state).final
            assert_right("generate", results, (scaled, meant, ahead, start, torch.zeros_like(output)))
        elif results is not None:
            assert_right("recurrence", (*results, results[0][:, :0]), (scaled, input, state))
        return results is not None

    tensors += [input, state]
    if loop:
        tensors += [
            ahead,
            loop.wiring,
            torch.stack([part for part in loop[1:3] if part is not None]),
            loop.bias,
        ]
    assert serves(*tensors)
    change = data.draw(st.sampled_from([*FAULTS.values(), *LAYOUTS[:-1]]))
    for index, tensor in enumerate(tensors):
        if tensor.dim():
            serves(*replaced(tensors, index, change(tensor)))
    network.columns[-1] = data.draw(st.sampled_from([-1, network.units, 2**31 - 1]))
    with pytest.raises(ValueError, match="columns must"):
        serves(*tensors)


@each_kernel
@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_shape_or_dtype_of_any_operand_is_named(kernel, fault):
    leaves, structure = tree_flatten(make_operands(kernel, make_network(7, 2), batch=4, steps=5))
    for index in (index for index, leaf in enumerate(leaves) if torch.is_tensor(leaf)):
        if (fault, index) == ("narrow", 3) and kernel in ("adjoint", "weight_gradient"):
            continue  # they take no input, so input weights of any width will do
        damaged = replaced(leaves, index, FAULTS[fault](leaves[index]))
        with pytest.raises((ValueError, TypeError), match=r"^\w+ must .*, got "):
            call("op", kernel, tree_unflatten(damaged, structure))


@each_kernel
@pytest.mark.parametrize("lazy", ["negated", "zero"])
def test_tensors_whose_memory_does_not_hold_their_values(kernel, lazy):
    """Autograd and complex views make such tensors."""
    leaves, structure = tree_flatten(
        make_operands(kernel, make_network(7, 2), batch=4, steps=5, extras=False)
    )
    for index, leaf in enumerate(leaves):
        if torch.is_tensor(leaf) and leaf.is_floating_point():
            odd = (
                leaf._neg_view()
                if lazy == "negated"
                else torch._efficientzerotensor(leaf.shape, dtype=leaf.dtype)
            )
            given, plain = (
                tree_unflatten(replaced(leaves, index, tensor), structure)
                for tensor in (odd, -leaf if lazy == "negated" else 0 * leaf)
            )
            assert_right(kernel, call("op", kernel, given), plain)
            if kernel == "recurrence":  # which has a way round the dispatcher
                assert_right(kernel, (*recurrence(*given[:3]), leaf.new_empty(4, 0, 7)), plain)


@each_kernel
def test_a_tensor_whose_memory_was_freed(kernel):
    """As sharded training leaves its parameters between uses."""
    leaves, structure = tree_flatten(make_operands(kernel, make_network(7, 2), batch=4, steps=5))
    for index in (index for index, leaf in enumerate(leaves) if torch.is_tensor(leaf)):
        freed = leaves[index].clone()
        freed.untyped_storage().resize_(0)
        with pytest.raises((ValueError, RuntimeError)):
            call("op", kernel, tree_unflatten(replaced(leaves, index, freed), structure))


@pytest.mark.parametrize(("name", "index"), [("activation", 7), ("keep", 13), ("backend", 14)])
def test_unknown_names(name, index):
    arguments = op_arguments("recurrence", *make_operands("recurrence", make_network(3), 1, 1), backend="cpu")
    arguments[index] = "other"
    with pytest.raises(ValueError, match=f"{name} must be .*, got 'other'"):
        ops.recurrence(*arguments)

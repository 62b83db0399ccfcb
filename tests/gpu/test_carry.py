"""The carry matrix in each GPU kernel and launch shape, under the same watches as the rest."""

import pytest
import torch

from tests.gpu.binaries import TIME_LOOPS, assert_each_is_sound, compiled
from tests.gpu.support import DEVICE, assert_agrees, assert_close, damaged
from tests.gpu.test_agreement import EACH_KERNEL, EACH_SHAPE, backend, on, unread_indices  # noqa: F401
from tests.gpu.test_backends import slightly_wrong, stand_in
from torch_esn_kernels import backends, pooling, shapes, triton
from torch_esn_kernels.self_check import example, moved

# Two tiles. Units 1 and 2 have a long row in W alone and in R alone.
WEIGHT, CARRY = [0, 90, *(row % 4 for row in range(66))], [2, 0, 90, *(row % 3 for row in range(65))]
DAMAGE = [("columns", -1, 40), ("row_starts", 40, -1), ("row_starts", 45, 2**31 - 1), ("row_starts", -1, 3)]


@on(*EACH_SHAPE, ("single", "weight_gradient"))
def test_uneven_rows_and_ragged_lengths(backend, function, request):  # noqa: F811
    operands = example(WEIGHT, 9 if "wide" in request.node.name else 2, steps=2).with_carry(CARRY)
    assert_agrees(backend, function, operands.arguments(function))


@pytest.mark.parametrize("shape", [shapes.SINGLE, shapes.DENSE], ids=lambda shape: shape.name)
def test_pooled_sums(shape, memory_watch):
    arguments = example([2] * 9, batch=2, steps=3).with_carry([3] * 9).arguments("pooled_sums")
    actual = triton.pooled_sums(*moved(arguments, DEVICE, torch.float64), shape=shape)
    assert_close(actual, pooling.pooled_sums(*arguments), torch.float64)


@on(*EACH_KERNEL)
def test_a_dense_carry_with_no_weights(backend, function):  # noqa: F811
    operands = example([0] * 6, batch=1, steps=2).with_carry([6] * 6)
    assert_agrees(backend, function, operands.arguments(function), torch.float32)


@on(*EACH_KERNEL[:2], ("dense", "recurrence"), ("cuda single", "recurrence"))
@pytest.mark.parametrize("damage", DAMAGE, ids=str)
def test_a_damaged_index_gives_nan(backend, function, damage, unread_indices):  # noqa: F811
    operands = damaged(example([1] * 40, batch=1, steps=1).with_carry([2] * 40), *damage)
    assert (
        getattr(backend, function)(*moved(operands.arguments(function), DEVICE, torch.float32))[1]
        .isnan()
        .any()
    )


def test_a_carry_has_its_own_check_on_first_use(first_use, monkeypatch):
    def recurrence(network, *rest, **options):
        return (slightly_wrong if network.carries else stand_in("recurrence"))(network, *rest, **options)

    monkeypatch.setattr(triton, "recurrence", recurrence)
    plain, router = example([2] * 5, batch=1, steps=1), backends.select("triton", DEVICE)
    assert_agrees(router, "recurrence", plain.arguments("recurrence"))
    with pytest.raises(RuntimeError, match="recurrence with a carry.*differs"):
        assert_agrees(router, "recurrence", plain.with_carry([1] * 5).arguments("recurrence"))


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_75", "sm_80", "sm_90", "sm_120", "gfx942"])
def test_it_compiles(target):
    binaries = [binary for binary in compiled(f"{target}:carry") if binary["kernel"] in TIME_LOOPS]
    assert len(binaries) == 14
    assert_each_is_sound(target, binaries)
    steps = [binary["step_barriers"] for binary in binaries if "step_barriers" in binary]
    assert steps == ([1, 1] if target.startswith("sm_") else [])

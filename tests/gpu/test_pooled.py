"""The Triton kernels that pool, against their definitions and under the memory watch."""

import pytest
import torch

from tests.gpu.remote import REMOTE, Remote
from tests.gpu.support import DAMAGE, DEVICE, assert_close, damaged, without_gpu
from tests.gpu.test_agreement import UNEVEN, scattered
from tests.gpu.test_devices import remote  # noqa: F401
from tests.kernels.test_pooling import BANK_DAMAGE
from torch_esn.auto import Classifier
from torch_esn_kernels import last_backend, pooling, pooling_ops, self_check, shapes, triton
from torch_esn_kernels.self_check import bank_example, example, moved
from torch_esn_kernels.triton import launch, time_loop

pytestmark = pytest.mark.usefixtures("memory_watch")


def assert_agrees(function, arguments, dtype=torch.float64, **options):
    actual = getattr(triton, function)(*moved(arguments, DEVICE, dtype), **options)
    assert_close(actual, getattr(pooling, function)(*arguments), dtype)


@pytest.fixture
def unread_indices(monkeypatch):
    """As on a GPU, where the host does not look at indices or lengths."""
    for function in self_check.POOLED:
        monkeypatch.setitem(getattr(triton, function).__globals__, "check_on_host", lambda *_: None)


@pytest.mark.parametrize("shape", shapes.SHAPES.values(), ids=shapes.SHAPES)
def test_sums_in_each_shape(shape, monkeypatch):
    monkeypatch.setitem(time_loop._TILE_ROWS, 1, 64)
    operands = example(UNEVEN, batch=shape.lanes + 1, steps=2)
    assert_agrees("pooled_sums", operands.arguments("pooled_sums"), shape=shape)


def test_replayed_sums_follow_the_clock(monkeypatch):
    monkeypatch.setattr(time_loop, "FEWEST_REPLAYED", 4)
    arguments = example([2] * 9, batch=1, steps=7).arguments("pooled_sums")
    assert_agrees("pooled_sums", arguments, torch.float32, shape=shapes.SPREAD)


@pytest.mark.parametrize("dtype", self_check.TOLERANCES)
def test_a_bank_whose_programs_take_several_tasks(dtype, monkeypatch):
    monkeypatch.setattr(launch, "multiprocessors", lambda device: 1)
    members, input, lengths, *rest = bank_example(5, 9, 5)
    input = input.masked_fill((torch.arange(5) >= lengths[:, None])[..., None], torch.nan)
    assert_agrees("pooled_bank", (members, input, lengths, *rest), dtype)


@pytest.mark.parametrize(("batch", "steps"), [(0, 2), (2, 0)])
def test_empty_sizes(batch, steps):
    assert_agrees("pooled_bank", bank_example(2, batch, steps)[:-1])
    assert_agrees("pooled_sums", example([2] * 9, batch, steps).arguments("pooled_sums"))


def test_any_strides():
    members, *rest = bank_example(2, 2, 3)
    given = [scattered(one) for one in moved((*members[:-1], *rest), DEVICE, torch.float64)]
    actual = triton.pooled_bank(pooling.Members(*given[:6], members.max_dilation), *given[6:])
    assert_close(actual, pooling.pooled_bank(members, *rest), torch.float64)


@pytest.mark.parametrize(("name", "place", "value"), BANK_DAMAGE)
def test_a_damaged_bank_gives_nan(name, place, value, unread_indices):
    members, *rest = bank_example(2, 1, 2)
    getattr(members, name)[place] = value
    assert triton.pooled_bank(*moved((members, *rest), DEVICE, torch.float32))[0].isnan().any()


@pytest.mark.parametrize("damage", DAMAGE, ids=str)
def test_a_damaged_network_gives_nan(damage, unread_indices):
    arguments = damaged(example([2] * 40, batch=1, steps=1), *damage).arguments("pooled_sums")
    assert triton.pooled_sums(*moved(arguments, DEVICE, torch.float32))[0].isnan().any()


def test_lengths_are_held_in_range(unread_indices):
    members, input, _, thresholds, _ = bank_example(2, 4, 2)
    lengths = torch.tensor([-(2**63), -1, 2**32 + 1, 3])
    actual = triton.pooled_bank(*moved((members, input, lengths, thresholds), DEVICE, torch.float64))
    assert_close(actual, pooling.pooled_bank(members, input, lengths.clamp(0, 2), thresholds), torch.float64)
    assert_agrees("pooled_sums", example([2] * 9, 4, 2)._replace(lengths=lengths).arguments("pooled_sums"))


@without_gpu
def test_damage_on_the_host_raises():
    members, input, lengths, *rest = bank_example(2, 1, 2)
    with pytest.raises(ValueError, match=r"lengths must lie in \[0, 2\]"):
        triton.pooled_bank(members, input, lengths + 1, *rest)
    with pytest.raises(ValueError, match="a bank's"):
        triton.pooled_bank(members._replace(sources=members.sources + 16), input, lengths, *rest)


@without_gpu
def test_the_memory_watch_sees_a_missing_barrier(memory_watch):
    memory_watch.pass_barrier = lambda: None
    with pytest.raises(AssertionError, match="race"):
        triton.pooled_bank(*bank_example(1, 1, 2))
    with pytest.raises(AssertionError, match="race"):
        triton.pooled_sums(*example([2] * 9, batch=1, steps=2).arguments("pooled_sums"))


def test_the_op_reaches_triton():
    arguments = bank_example(1, 1, 2)
    actual = pooling_ops.pooled_bank(*moved(arguments, DEVICE, torch.float64), backend="triton")
    assert last_backend() == "triton"
    assert_close(actual, pooling.pooled_bank(*arguments), torch.float64)


@pytest.mark.parametrize("cases", [20, 70], ids=["dual", "streamed"])
def test_a_classifier_stays_on_its_device(cases, remote):  # noqa: F811
    labels = torch.arange(cases) % 2
    sequences = torch.randn(cases, 12) + labels[:, None]
    here, there = (
        Classifier(hidden_size=16, device=device).fit(sequences, labels) for device in ("cpu", REMOTE)
    )
    assert all(isinstance(buffer, Remote) for buffer in there.buffers())
    torch.testing.assert_close(there(sequences), here(sequences), rtol=0, atol=1e-4)

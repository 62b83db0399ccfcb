"""The rounding into int8 slices, and their products by the reference and by the Triton kernel."""

import numpy as np
import pytest
import torch

from tests.gpu.support import DEVICE
from torch_esn_kernels import sliced, triton
from torch_esn_kernels.triton import gram_sliced, launch

pytestmark = pytest.mark.usefixtures("memory_watch")
each_update = pytest.mark.parametrize(
    "update", [sliced.sliced_update, triton.sliced_update], ids=["torch", "triton"]
)


def rounded(x, weight=None):
    return sliced.rounded(x.to(DEVICE), None if weight is None else weight.to(DEVICE))


def integers_of(block):
    """(rows, features), as Python's integers, which never overflow or round."""
    rows, features = block.values.shape
    digits = block.slices[:features, :, :rows].cpu().numpy().astype(object)
    return sum(256**k * digits[:, k].T for k in range(sliced.SLICES))


def error_of_update(update, block, mean):
    """The lower triangle's error against NumPy, relative to its diagonal. The upper must keep its bits."""
    start = torch.rand(len(mean), len(mean), dtype=torch.float64).triu(1)
    gram = start.to(DEVICE, copy=True)
    update(gram, block, mean.to(DEVICE))
    assert torch.equal(gram.cpu().triu(1), start)
    centred = (block.values.cpu() - mean).numpy().astype(np.longdouble)
    expected = (centred.T * block.weight.cpu().numpy()) @ centred
    scale = np.sqrt(expected.diagonal())
    return np.abs(np.tril(gram.cpu().numpy() - expected) / scale / scale[:, None]).max()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_the_slices_are_the_rounded_rows(dtype):
    x, weight = (torch.randn(300, 5) * torch.logspace(-3, 3, 5)).to(dtype), torch.rand(300).double()
    block = rounded(x, weight)
    scaled = (block.values - block.centre).cpu() * weight.sqrt()[:, None] / block.step.cpu()
    assert not block.outsized.any()
    assert np.abs(integers_of(block) - scaled.numpy()).max() < 1e-5


def spiked(x, rows):
    x[rows] *= 1e8
    return x


HARD_ROWS = {
    "outliers": lambda x: (spiked(x, [0, 17, 400]), None),
    "an outlier in every fourth row": lambda x: (spiked(x, slice(None, None, 4)), None),
    "heavy tails": lambda x: (x / torch.randn_like(x), None),
    "mostly zeros": lambda x: ((x - 1).relu(), None),
    "tiny and huge": lambda x: (x * torch.tensor([1e-30, 1, 1e30]), None),
    "a few heavy rows": lambda x: (x, spiked(torch.rand(len(x)).double(), [3, 9])),
    "mostly hidden": lambda x: (spiked(x, slice(400)), (torch.arange(len(x)) >= 400).double()),
}


@pytest.mark.parametrize("name", HARD_ROWS)
def test_no_value_moves_further_than_float32_rounds_a_typical_one(name):
    x, weight = HARD_ROWS[name](torch.randn(508, 3))
    block = rounded(x, weight)
    root = block.weight.cpu().sqrt()[:, None]
    typical = (root * x).abs().where(root * x != 0, torch.nan).nanmedian(0).values
    assert ((root * (block.values.cpu() - x)).abs() <= 2.0**-24 * typical).all()
    assert block.outsized.double().mean() < 0.3


@each_update
def test_integer_products_are_exact(update):
    """Integers of 30 bits about a centre of zero, whose Gram matrix needs more digits than float64 has."""
    x = torch.randint(-(2**30) + 1, 2**30, (70, 35)).double()
    x[::2] = 0
    block = rounded(x)
    assert torch.equal(block.values.cpu(), x) and not block.centre.any()
    gram = torch.zeros(35, 35, dtype=torch.float64, device=DEVICE)
    update(gram, block, block.centre)
    integers = x.long().numpy().astype(object)
    assert np.array_equal(gram.cpu().numpy(), np.tril((integers.T @ integers).astype(float)))


def test_the_most_rows_of_a_program_overflow_nothing():
    largest = sum(256**k * digit for k, digit in enumerate([128, 128, 128, 64]))
    assert gram_sliced._MOST_ROWS * 128**2 < 2**31
    assert gram_sliced._MOST_ROWS * largest**2 // 2**24 < 2**53


@each_update
@pytest.mark.parametrize(("rows", "features"), [(1, 1), (19, 33), (131, 7)])
def test_odd_shapes_with_weights_and_outliers(update, rows, features):
    x, weight = spiked(torch.randn(rows, features), slice(2, None, 5)) + 3, torch.rand(rows).double()
    weight[1::7] = 0
    block = rounded(x, weight)
    assert block.outsized.sum() >= rows // 7
    assert error_of_update(update, block, torch.randn(features).double()) < 1e-14


@each_update
def test_an_offset_cancels_no_digits(update):
    x = torch.randn(40, 3) + 1e5
    assert error_of_update(update, rounded(x), x.double().mean(0)) < 1e-14


def test_the_reference_in_panels(monkeypatch):
    monkeypatch.setattr(sliced, "_PANEL", 4)
    x = torch.randn(20, 11)
    x[3, 9] = 100
    assert error_of_update(sliced.sliced_update, rounded(x), torch.randn(11).double()) < 1e-14


@pytest.mark.parametrize(("multiprocessors", "limit"), [(0, "_MOST_ROWS"), (108, "_FEWEST_ROWS")])
def test_rows_shared_out(monkeypatch, multiprocessors, limit):
    monkeypatch.setattr(launch, "multiprocessors", lambda device: multiprocessors)
    monkeypatch.setattr(gram_sliced, limit, 128)
    x = torch.randn(300, 5)
    x[::8] *= 200
    assert error_of_update(triton.sliced_update, rounded(x), torch.randn(5).double()) < 1e-14


@pytest.mark.parametrize("view", [lambda x: x.T, lambda x: x[::2, 3:], lambda x: x[:1].expand(9, -1)])
def test_any_strides(view):
    x = view(torch.randn(11, 7))
    mean, weight = torch.randn(x.shape[1], 2).double()[:, 1], torch.rand(len(x), 2).double()[:, 1]
    assert error_of_update(triton.sliced_update, rounded(x, weight), mean) < 1e-14


@each_update
@pytest.mark.parametrize(("value", "weight"), [(torch.nan, 1.0), (torch.inf, 1.0), (1.0, -1.0)])
def test_what_is_not_finite_reaches_the_sums(update, value, weight):
    x, weights = torch.randn(9, 2), torch.ones(9).double()
    x[4, 1], weights[4] = value, weight
    block, gram = rounded(x, weights), torch.zeros(2, 2, dtype=torch.float64, device=DEVICE)
    update(gram, block, block.centre)
    assert block.outsized.tolist() == [row == 4 for row in range(9)]
    assert weight < 0 or not gram[1, 1].isfinite()


@pytest.mark.parametrize("name", ["slices", "step", "outsized", "weight"])
def test_a_damaged_block_is_refused(name):
    block = rounded(torch.randn(4, 3))
    gram = block.values.new_zeros(3, 3)
    with pytest.raises(ValueError, match=f"{name} must be"):
        triton.sliced_update(gram, block._replace(**{name: getattr(block, name)[1:]}), gram[0])

"""The Triton circuit, against its definition and under the memory watch."""

import pytest
import torch

from tests.gpu.support import DEVICE, assert_close, without_gpu
from tests.gpu.test_agreement import scattered
from torch_esn_kernels import circuit_ops, circuits, last_backend, shapes, triton
from torch_esn_kernels.self_check import circuit_example
from torch_esn_kernels.triton import circuit as kernel
from torch_esn_kernels.triton import time_loop

pytestmark = pytest.mark.usefixtures("memory_watch")


def assert_agrees(*sizes, dtype=torch.float64, outputs=3, **options):
    actual = triton.run_circuit(*circuit_example(*sizes, DEVICE, dtype, outputs), **options)
    assert_close(actual, circuits.run_circuit(*circuit_example(*sizes, outputs=outputs)), dtype)


@pytest.fixture
def small_blocks(monkeypatch):
    """Every loop then takes several turns, and a spread run has several programs."""
    if DEVICE.type == "cpu":
        for name, size in {"_UNITS": 4, "_SPAN": 8, "_BAND": 4}.items():
            monkeypatch.setattr(kernel, name, kernel.tl.constexpr(size))
        monkeypatch.setitem(time_loop._TILE_ROWS, 1, 8)


@pytest.mark.parametrize("shape", [shapes.SINGLE, shapes.SPREAD], ids=lambda shape: shape.name)
@pytest.mark.parametrize(("batch", "learns"), [(2, False), (1, True)])
def test_each_shape(shape, batch, learns, small_blocks):
    assert_agrees([5, 3, 1], batch, 2, learns, outputs=5, shape=shape)


def test_replayed_steps_follow_the_clock(monkeypatch):
    monkeypatch.setattr(time_loop, "FEWEST_REPLAYED", 4)
    assert_agrees([2], 1, 5, True, dtype=torch.float32, shape=shapes.SPREAD)


@pytest.mark.parametrize(("batch", "steps", "learns"), [(0, 2, False), (1, 0, True)])
def test_empty_sizes(batch, steps, learns):
    assert_agrees([3], batch, steps, learns)


def test_any_strides():
    circuit, input, values, lesson = circuit_example([3], 1, 1, True, DEVICE)
    circuit = circuit._replace(
        **{name: scattered(getattr(circuit, name)) for name in ("wiring", "weight", "bias")}
    )
    actual = triton.run_circuit(
        circuit, scattered(input), scattered(values), circuits.Lesson(*map(scattered, lesson))
    )
    assert_close(actual, circuits.run_circuit(*circuit_example([3], 1, 1, True)), torch.float64)


@pytest.mark.parametrize(("name", "value"), [("columns", 5), ("columns", -1), ("row_starts", 2**31 - 1)])
def test_a_damaged_stage_gives_nan(name, value, monkeypatch):
    monkeypatch.setattr(kernel, "check_on_host", lambda *_: None)  # as on a GPU
    operands = circuit_example([5, 2], 1, 1, False, DEVICE)
    getattr(operands[0].stages[0], name)[2] = value
    assert triton.run_circuit(*operands)[0].isnan().all()


@without_gpu
def test_a_wrong_kernel_is_found_out_on_first_use(first_use, monkeypatch):
    operands = circuit_example([2], 1, 1, True)
    monkeypatch.setattr(triton, "run_circuit", lambda *operands: circuits.run_circuit(*operands))
    circuit_ops.run_circuit(*operands, "triton")
    assert last_backend() == "triton"
    monkeypatch.setattr(
        triton, "run_circuit", lambda *operands: tuple(1.01 * one for one in circuits.run_circuit(*operands))
    )
    with pytest.raises(RuntimeError, match="run_circuit differs"):
        circuit_ops.run_circuit(*circuit_example([2], 1, 1, True, dtype=torch.float32), "triton")

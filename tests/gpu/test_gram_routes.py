"""Which route a block of rows takes, and the checks that a route must pass."""

import functools

import pytest
import torch

from tests.gpu.support import DEVICE
from torch_esn_kernels import autotune, backends, products, self_check, sliced, triton

pytestmark = pytest.mark.usefixtures("first_use")


@pytest.fixture
def race(monkeypatch, nan_filled_buffers):
    """A device on which the routes take the given times, and for which no block is too small to time."""
    torch._C._set_deterministic_algorithms(False)  # That fixture sets the mode, and clears it afterwards.
    times, timed = {"float64": 3.0, "blas": 2.0, "sliced": 1.0}, []

    def seconds(work, device):
        timed.append(work.args[0])
        return times[timed[-1]]

    monkeypatch.setattr(autotune, "seconds", seconds)
    monkeypatch.setattr(products.ROUTE, "winners", {})
    monkeypatch.setattr(products, "_has_rivals", lambda backend, device: True)
    monkeypatch.setattr(products, "_WORTH_TIMING", 1000)
    monkeypatch.setattr(products, "_TRIAL_VALUES", 2**13)
    return times, timed


def route(setting="auto", dtype=torch.float32, rows=100, backend="auto"):
    return products.select_route(setting, backend, torch.empty(rows, 9, dtype=dtype, device=DEVICE)).name


def test_auto_times_once_and_never_rounds_float64_rows(race):
    _, timed = race
    assert (route(rows=5), timed) == ("float64", [])
    assert (route(), route(rows=200), timed) == ("sliced", "sliced", ["float64", "blas", "sliced"])
    assert route(dtype=torch.float64) == "blas"
    assert route("sliced", torch.float64) == "float64"


def test_pins_time_nothing(race, monkeypatch):
    assert [route(setting) for setting in products.PRODUCTS[1:]] == ["float64", "sliced", "float32"]
    monkeypatch.setenv("TORCH_ESN_PRODUCTS", "sliced")
    assert (route(rows=5), route("float64"), route(dtype=torch.float64)) == ("sliced", "float64", "float64")
    monkeypatch.delenv("TORCH_ESN_PRODUCTS")
    torch._C._set_deterministic_algorithms(True)
    assert (route(), race[1]) == ("float64", [])


def test_a_quick_route_that_is_wrong_does_not_win(race, monkeypatch):
    def in_float32(gram, block, mean):
        centred = (block.values - mean).float()
        gram += (centred.T @ centred).tril()

    monkeypatch.setattr(backends, "select_sliced", lambda backend, device: in_float32)
    with pytest.warns(UserWarning, match="products='sliced' fails on .* is off by .*using 'blas'"):
        assert route() == "blas"


def test_a_cpu_times_nothing(monkeypatch):
    torch._C._set_deterministic_algorithms(False)
    monkeypatch.setattr(products, "Trial", None)
    assert products.select_route("auto", "auto", torch.empty(1, 1).expand(10**6, 5000)).name == "float64"


@pytest.mark.parametrize("backend", ["reference", "triton"])
def test_every_accurate_route_passes_a_trial_and_float32_does_not(backend):
    trial = products.Trial(backend, 70, 9, torch.float32, DEVICE)
    assert [trial.failure(name) for name in products.ROUTE.options] == [None] * 3
    assert "is off by" in trial.failure("float32")


def test_float32_products_fail_the_check_on_first_use(monkeypatch):
    monkeypatch.setattr(triton, "gram_update", functools.partial(triton.gram_update, float32_products=True))
    with pytest.raises(RuntimeError, match=r"gram_update differs from the reference by .*e-0[78]"):
        backends.select_gram("triton", DEVICE)


def test_the_kernel_for_float64_rows_is_checked_too(monkeypatch):
    update = triton.gram_update
    monkeypatch.setattr(triton, "gram_update", lambda gram, x, *rest: update(gram, x.float(), *rest))
    with pytest.raises(RuntimeError, match="gram_update.* differs"):
        backends.select_gram("triton", DEVICE)


def test_a_card_without_int8_products_is_not_asked_to_slice(race, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 5))
    assert products.has_int8_products(torch.device("cuda", 0)) == bool(torch.version.hip)
    monkeypatch.setattr(products, "has_int8_products", lambda device: False)
    assert (route(), race[1]) == ("blas", ["float64", "blas"])


def test_a_kernel_that_drops_the_lowest_slice_fails_the_check_on_first_use(monkeypatch):
    def three_slices(gram, block, mean):
        block.slices[:, 0] = 0
        sliced.sliced_update(gram, block, mean)

    assert self_check.failure(triton, self_check.GRAM, DEVICE) is None
    monkeypatch.setattr(triton, "sliced_update", three_slices)
    with pytest.raises(RuntimeError, match="sliced_update differs"):
        backends.select_sliced("triton", DEVICE)
    assert backends.select_sliced("reference", DEVICE) is sliced.sliced_update


def test_the_kernel_for_float32_products_is_checked_too(monkeypatch):
    update = triton.narrow_update
    monkeypatch.setattr(triton, "narrow_update", lambda gram, x, *rest: update(gram, x.half(), *rest))
    with pytest.raises(RuntimeError, match="narrow_update differs"):
        products.Trial("triton", 70, 9, torch.float32, DEVICE).run("float32")

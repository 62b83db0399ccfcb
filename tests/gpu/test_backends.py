"""Choosing a back end, the self-check on first use, and `python -m torch_esn check`."""

import contextlib
import itertools
import os
import subprocess
import sys
import warnings

import pytest
import torch

from tests.gpu.support import DEVICE, assert_agrees, without_gpu
from torch_esn.__main__ import main
from torch_esn_kernels import backends, cpu, cuda, last_backend, reference, self_check, shapes, triton
from torch_esn_kernels.router import SHAPE
from torch_esn_kernels.self_check import example

pytestmark = pytest.mark.usefixtures("first_use")
SMALL = example([2] * 5, batch=1, steps=1)


@pytest.fixture
def as_on_a_gpu(monkeypatch, cuda_backend):
    monkeypatch.setitem(backends._PREFERRED, DEVICE.type, ("cuda", "triton"))


def stand_in(function):
    """A function of the reference, with the further arguments of a kernel."""

    def kernel(*arguments, shape=None, starts=None):
        if starts is None:
            return getattr(reference, function)(*arguments)
        network, input, state, lengths, *rest = arguments  # the check's windows are in reverse order
        run = reference.recurrence(network, input, state.flip(0), lengths.flip(0), *rest)
        return run._replace(final=run.final.flip(0))

    return kernel


@pytest.fixture
def quick_triton(monkeypatch):
    """The reference in place of the slow interpreter, for tests of the choice alone."""
    for function in self_check.RECURRENT:
        monkeypatch.setattr(triton, function, stand_in(function))


def served(backend, function="recurrence", dtype=torch.float64):
    """The back end that runs a small call, which must be right."""
    assert_agrees(backends.select(backend, DEVICE), function, SMALL.arguments(function), dtype)
    return last_backend()


def slightly_wrong(*arguments, **options):
    run = stand_in("recurrence")(*arguments, **options)
    return run._replace(final=run.final * 1.0001)


def not_a_number(*arguments, **options):
    run = stand_in("recurrence")(*arguments, **options)
    run.states[0, 0, 0] = torch.nan
    return run


def does_not_compile(*arguments, **options):
    raise RuntimeError("ptxas fatal")


FAULTS = [
    (slightly_wrong, "differs from the reference"),
    (not_a_number, "differs"),
    (does_not_compile, "ptxas fatal"),
]


@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_auto_warns_once_and_moves_on_and_a_name_raises(
    as_on_a_gpu, quick_triton, monkeypatch, fault, message
):
    monkeypatch.setattr(cuda, "recurrence", fault)
    with pytest.warns(UserWarning, match=f"the cuda back end.*{message}"):
        assert served("auto") == "triton"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert served("auto") == "triton"
    with pytest.raises(RuntimeError, match=f"backend='cuda' cannot run.*{message}"):
        served("cuda")


@pytest.mark.parametrize("dtype", self_check.TOLERANCES, ids=str)
@pytest.mark.parametrize("broken", shapes.SHAPES)
def test_each_dtype_and_shape_is_checked_before_its_first_use(quick_triton, monkeypatch, broken, dtype):
    def recurrence(network, *rest, shape, **options):
        wrong = (shape.name, network.values.dtype) == (broken, dtype)
        return (slightly_wrong if wrong else stand_in("recurrence"))(network, *rest, **options)

    monkeypatch.setattr(triton, "recurrence", recurrence)
    for name, precision in itertools.product(shapes.SHAPES, self_check.TOLERANCES):
        refused = pytest.raises(RuntimeError, match=f"in {dtype} and the {broken} shape, differs")
        with (
            SHAPE.pinned(name),
            refused if (name, precision) == (broken, dtype) else contextlib.nullcontext(),
        ):
            served("triton", dtype=precision)


@pytest.mark.parametrize("function", self_check.RECURRENT)
@pytest.mark.parametrize("lanes", [1, shapes.WIDE_LANES])
def test_the_check_on_a_gpu_replays_a_graph_and_leaves_room_for_rounding(function, lanes):
    operands = self_check.problem(torch.device("cuda"), lanes)
    assert operands.input.shape[1] >= triton.time_loop.FEWEST_REPLAYED
    for dtype, tolerance in self_check.TOLERANCES.items():
        arguments = operands.arguments(function)
        actual = getattr(cpu, function)(*self_check.moved(arguments, "cpu", dtype))
        assert self_check.relative_error(actual, getattr(reference, function)(*arguments)) < tolerance / 5


def test_cuda_hands_other_work_to_triton_and_says_so(as_on_a_gpu, quick_triton):
    backend = backends.select("cuda", DEVICE)
    wide, large = example([2] * 5, batch=2000, steps=1), example([0] * 20_000, batch=1, steps=1)
    for operands, function, name in [
        (SMALL, "recurrence", "cuda"),
        (SMALL, "adjoint", "triton"),
        (SMALL, "generate", "cuda"),
        (SMALL, "weight_gradient", "triton"),
        (wide, "recurrence", "triton"),
        (large, "recurrence", "triton"),
        (large, "generate", "triton"),
    ]:
        assert_agrees(backend, function, operands.arguments(function))
        assert last_backend() == name


def test_cuda_without_triton(as_on_a_gpu, monkeypatch):
    monkeypatch.delitem(sys.modules, "torch_esn_kernels.triton")
    monkeypatch.delitem(sys.modules, "torch_esn_kernels.triton.backward")
    monkeypatch.setitem(sys.modules, "triton", None)
    assert_agrees(backends.select("auto", DEVICE), "recurrence", SMALL.arguments("recurrence"))
    assert last_backend() == "cuda"
    with pytest.warns(UserWarning, match=r"install torch-esn\[triton\]"):
        assert_agrees(backends.select("auto", DEVICE), "adjoint", SMALL.arguments("adjoint"))
    assert last_backend() == "reference"
    with pytest.raises(RuntimeError, match="it needs triton for this call"):
        backends.select("cuda", DEVICE).adjoint(*SMALL.arguments("adjoint"))


def test_the_check_runs_once_and_ignores_the_callers_settings(quick_triton, monkeypatch):
    calls = []
    monkeypatch.setattr(
        triton,
        "adjoint",
        lambda *operands, shape: calls.append(len(operands[1])) or reference.adjoint(*operands),
    )
    seed, arguments = (
        torch.get_rng_state(),
        self_check.moved(SMALL.arguments("adjoint"), DEVICE, torch.float32),
    )
    with torch.inference_mode(), torch.autocast(DEVICE.type), torch.device("meta"):
        for _ in range(3):
            backends.select("triton", DEVICE).adjoint(*arguments)
    assert calls == [2, 1, 1, 1]  # the check has two sequences
    assert torch.equal(torch.get_rng_state(), seed)


def test_a_full_device_is_not_held_against_the_kernels(quick_triton, monkeypatch):
    def out_of_memory(*arguments, **options):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr(triton, "generate", out_of_memory)
        served("triton", "generate")
    assert served("triton", "generate") == "triton"


def test_select_gram():
    backends.select("reference", DEVICE)
    assert (
        backends.select_gram("triton", DEVICE) is backends.select_gram("cuda", DEVICE) is triton.gram_update
    )
    assert backends.select_gram("auto", DEVICE) is (triton.gram_update if DEVICE.type == "cuda" else None)
    assert backends.select_gram("reference", DEVICE) is backends.select_gram("cpu", DEVICE) is None
    assert last_backend() == "reference"
    with pytest.raises(ValueError, match="backend must be one of"):
        backends.select_gram("gpu", DEVICE)


def test_a_wrong_gram_kernel_is_refused_and_the_rest_kept(quick_triton, monkeypatch):
    monkeypatch.setattr(
        triton, "gram_update", lambda gram, x, mean, weight: gram.add_(x.T.double() @ x.double())
    )
    with pytest.raises(RuntimeError, match="gram_update differs"):
        backends.select_gram("triton", DEVICE)
    assert served("triton") == "triton"


def test_cpu_tensors_are_refused_without_the_interpreter(monkeypatch):
    monkeypatch.setattr(triton.launch, "INTERPRETED", False)
    with pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        backends.select("triton", torch.device("cpu"))
    with pytest.raises(RuntimeError, match="NVIDIA GPU"):
        backends.select("cuda", torch.device("cpu"))


def test_the_check_command():
    command = [sys.executable, "-m", "torch_esn", "check"]
    printed = subprocess.check_output(command, text=True, env=os.environ | {"TRITON_INTERPRET": "0"})
    assert f"torch {torch.__version__}" in printed
    assert "reference  ok" in printed
    assert f"cpu        ok ({cpu.instruction_set()})" in printed
    assert "triton     unavailable" in printed


@without_gpu
@pytest.mark.parametrize(("fault", "message"), [(slightly_wrong, "is off by 1.0e-04"), FAULTS[2]])
def test_the_check_command_fails_with_a_back_end(monkeypatch, capsys, fault, message):
    monkeypatch.setattr(triton, "recurrence", fault)
    assert main(["check"]) == 1
    [line] = [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]
    assert "triton" in line and message in line

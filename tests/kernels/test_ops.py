"""The `torch.library` ops: their derivatives, their registration, and their use of memory and threads."""

import sys

import pytest
import torch
from torch.autograd import forward_ad

from tests.kernels.cases import (
    KERNELS,
    assert_close,
    call_op,
    make_network,
    make_operands,
    op_arguments,
    run_python,
    uniform,
)
from torch_esn_kernels import ACTIVATIONS, Network, ops, recurrence
from torch_esn_kernels.noise import uniform_noise

each_backend = pytest.mark.parametrize("backend", ["cpu", "reference"])
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def differentiable(run, *, activation="tanh", channels=2, pattern="uneven"):
    """`run(network, input, state, lengths, drive, jitter)` as a function of every floating-point operand."""
    network = make_network(5, channels, pattern=pattern, activation=activation)
    operands = uniform(3, 3, channels), uniform(3, 5), uniform(3, 3, 5), uniform(3, 3, 5)

    def function(*tensors):
        *weights, input, state, drive, jitter = tensors
        built = Network(*network[:2], *weights, activation)
        return run(built, input, state, torch.tensor([2, 3, 0]), drive, jitter)

    return function, [tensor.requires_grad_() for tensor in (*network[2:-1], *operands)]


def as_layers_call_it(backend):
    return lambda network, input, state, lengths, drive, jitter: recurrence(
        network, input, state, lengths=lengths, drive=drive, jitter=jitter, backend=backend
    )


@each_backend
@pytest.mark.parametrize(
    "options",
    [*({"activation": name} for name in ACTIVATIONS), {"channels": 33}, {"pattern": "full"}],
    ids=str,
)
def test_gradcheck(backend, options):
    def run(network, *operands):
        return ops.recurrence(*network, *operands, "all", backend, False)[:2]

    assert torch.autograd.gradcheck(*differentiable(run, **options), fast_mode=True, atol=1e-8, rtol=1e-6)


def test_each_gradient_alone_equals_its_part_of_all():
    """What the forward pass saves depends on which gradients are wanted."""
    function, tensors = differentiable(as_layers_call_it("cpu"))

    def loss(*given):
        states, final = function(*given)
        return states.sin().sum() + final.sum()

    for wanted, expected in zip(tensors, torch.autograd.grad(loss(*tensors), tensors), strict=True):
        given = [tensor if tensor is wanted else tensor.detach() for tensor in tensors]
        assert_close(torch.autograd.grad(loss(*given), wanted)[0], expected)


@each_backend
@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_opcheck(kernel, extras, backend):
    operands = make_operands(kernel, make_network(7, 2, pattern="uneven"), batch=3, steps=4, extras=extras)
    arguments = [
        argument.nan_to_num().requires_grad_(kernel == "recurrence" and extras)
        if torch.is_tensor(argument) and argument.is_floating_point()
        else argument
        for argument in op_arguments(kernel, *operands, backend=backend)
    ]
    # Tracing sees no back end, and is the slow part.
    checks = {} if backend == "cpu" else {"test_utils": ("test_schema", "test_faketensor")}
    assert set(torch.library.opcheck(getattr(ops, kernel), arguments, **checks).values()) == {"SUCCESS"}


def test_opcheck_of_the_noise():
    arguments = 3, torch.tensor([1, 2]), [2, 3], 0.1, torch.float32, torch.device("cpu")
    assert set(torch.library.opcheck(uniform_noise, arguments).values()) == {"SUCCESS"}


def test_the_reference_has_second_and_forward_derivatives():
    function, tensors = differentiable(as_layers_call_it("reference"))
    assert torch.autograd.gradgradcheck(function, tensors, fast_mode=True)
    assert torch.autograd.gradcheck(function, tensors, fast_mode=True, check_forward_ad=True)


def test_the_fused_op_refuses_second_and_forward_derivatives():
    function, tensors = differentiable(as_layers_call_it("cpu"))
    *others, last = [tensor.detach() for tensor in tensors]

    def loss(tensor):
        return function(*others, tensor)[0].square().sum()

    with pytest.raises(RuntimeError, match="no second derivatives.*backend='reference'"):
        torch.autograd.grad(function(*tensors)[0].sum(), tensors, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.functional.hessian(loss, last)
    with pytest.raises(RuntimeError, match="no forward-mode"), forward_ad.dual_level():
        loss(forward_ad.make_dual(last, torch.ones_like(last)))
    with pytest.raises(RuntimeError, match="no forward-mode"):
        torch.func.jvp(loss, (last,), (torch.ones_like(last),))


@pytest.mark.parametrize("kernel", KERNELS[1:])
def test_the_other_ops_refuse_derivatives(kernel):
    network, *operands = make_operands(kernel, make_network(7), batch=2, steps=3, extras=False)
    network.values.requires_grad_()
    results = call_op(kernel, network, *operands, backend="cpu")
    with pytest.raises(RuntimeError, match="no autograd formula"):
        results[0].sum().backward()


@on_linux
def test_backward_memory_is_of_the_order_of_the_outputs():
    """Gathering the states for each entry would take 40 times the outputs, as would a dense matrix."""
    printed = run_python("""
        import re, torch
        from tests.kernels.cases import make_network
        from torch_esn_kernels import recurrence

        def peak():
            return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])

        network = make_network(16_000, dtype=torch.float32)
        starts, columns, values = network[:3]
        network = type(network)(4 * starts, columns.repeat(4), values.repeat(4) / 4, *network[3:])
        for tensor in network[2:-1]:
            tensor.requires_grad_()
        for steps in (1, 100):
            before = peak()
            input, state = torch.rand(4, steps, 1, requires_grad=True), torch.zeros(4, 16_000)
            states, _ = recurrence(network, input, state, backend="cpu")
            states.sum().backward()
        print((peak() - before) / states.nbytes)
    """)
    assert 1 < float(printed) < 8


@on_linux
def test_set_num_threads_is_obeyed():
    """Each count gets a forked child, which has no idle pool: every thread that appears is the kernel's."""
    printed = run_python("""
        import os, threading, time, torch
        from tests.kernels.cases import make_network
        from torch_esn_kernels import cpu

        def alive():
            return len(os.listdir("/proc/self/task"))

        torch.set_num_threads(1)
        network = make_network(1000, dtype=torch.float32)
        operands = network, torch.rand(128, 400, 1), torch.zeros(128, 1000), None, None, None, "final"
        for count in (1, 2, 3):
            if os.fork() == 0:
                torch.set_num_threads(count)
                caller = threading.Thread(target=cpu.recurrence, args=operands)
                most = before = alive()
                caller.start()
                while caller.is_alive():
                    most = max(most, alive())
                    time.sleep(0.0005)
                print(most - before, flush=True)
                os._exit(0)
            os.wait()
    """)
    assert printed.split() == ["1", "2", "3"]


def test_without_the_extension_or_triton_it_warns_once_and_runs():
    run_python("""
        import sys, warnings
        sys.modules["torch_esn_kernels.cpu._native"] = sys.modules["triton"] = None
        import pytest, torch, torch_esn

        series = torch.sin(0.3 * torch.arange(200.0))[:, None]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = torch_esn.ESN(torch_esn.Reservoir(1, 30, seed=0), 1, alpha=1e-8)
            forecast = model.fit(series[:-11], series[1:-10], washout=50).forecast(series[:-10], 10)
            model(series.clone().requires_grad_())[0].sum().backward()
        assert (forecast - series[-10:]).abs().max() < 0.01
        assert torch_esn.last_backend() == "reference"
        assert ["C++ extension is missing" in str(warning.message) for warning in caught] == [True], caught
        for backend, remedy in [("cpu", "reinstall with GCC"), ("triton", "install torch-esn.triton")]:
            with pytest.raises(RuntimeError, match=remedy):
                torch_esn.Reservoir(1, 30, backend=backend)(series)
    """)

"""No path makes a tensor on the wrong device, and nothing waits for the device chunk by chunk."""

import contextlib
import copy
from unittest import mock

import pytest
import torch
from torch._subclasses import FakeTensorMode

from tests.gpu.remote import REMOTE, Remote, RemoteConstants, RemoteDevice
from tests.kernels.cases import run_python
from tests.reservoirs.catalogue import LAYERS
from torch_esn import ESN, LMS, RLS, Reservoir, SequenceClassifier, baselines
from torch_esn.data import transfer
from torch_esn_kernels import backends, cuda, precision, self_check, shapes, triton
from torch_esn_kernels.cuda import library
from torch_esn_kernels.triton import launch

SERIES = torch.sin(0.3 * torch.arange(2401.0))[:, None]


def tensors_in(*values):
    return [value for value in torch.utils._pytree.tree_leaves(values) if torch.is_tensor(value)]


@pytest.mark.parametrize(
    ("units", "fan_in", "batch"), [(50, 3, 2), (50, 3, 501), (20_000, 20, 1), (700, 700, 1)], ids=str
)
def test_launchers_stay_on_the_device_and_never_read_it(monkeypatch, units, fan_in, batch):
    """Meta tensors hold no values, so a host read or a data-dependent shape would raise."""
    seen = []
    for module in (launch, shapes):
        monkeypatch.setattr(module, "multiprocessors", lambda device: 108)
    monkeypatch.setattr(launch, "launch", lambda *_, **arguments: seen.extend(tensors_in(arguments)))
    monkeypatch.setattr(library, "run", lambda device, numbers, arrays: seen.extend(tensors_in(arrays)))
    operands = self_check.moved(self_check.example([fan_in] * units, batch, steps=2), "meta", torch.float32)
    calls = [
        *((triton, function) for function in self_check.RECURRENT),
        (cuda, "recurrence"),
        (cuda, "generate"),
    ]
    for module, function in calls:
        seen += tensors_in(getattr(module, function)(*operands.arguments(function)))
    seen += tensors_in(cuda.recurrence(*operands.arguments("recurrence"), shape=shapes.SPREAD_WIDE))
    gram = torch.empty(units, units, dtype=torch.float64, device="meta")
    triton.gram_update(gram, operands.drive[0], gram[0])
    assert {tensor.device.type for tensor in seen} == {"meta"}


def test_a_reservoir_on_fake_cuda_tensors():
    reservoir = Reservoir(2, 30, noise=0.1, seed=0)
    with FakeTensorMode(allow_non_fake_inputs=True):
        weights = {
            name: torch.empty_like(tensor, device="cuda") for name, tensor in reservoir.named_buffers()
        }
        input = torch.empty(3, 5, 2, device="cuda")
        results = torch.func.functional_call(reservoir, weights, input)
    assert [(tensor.device.type, tensor.shape) for tensor in results] == [
        ("cuda", (3, 5, 30)),
        ("cuda", (3, 30)),
    ]


@pytest.fixture
def remote(monkeypatch):
    def gram_update(gram, x, mean, weight=None, float32_products=False):
        centred = x - mean
        gram += ((centred.T if weight is None else centred.T * weight) @ centred).tril()

    monkeypatch.setattr(backends, "select_gram", lambda backend, device: gram_update)
    with RemoteConstants(), RemoteDevice() as mode:
        yield mode


def test_the_remote_device_catches_what_it_should(remote):
    tensor = transfer.upload(torch.ones(3), REMOTE)
    assert (tensor.sum().item(), tensor.tolist(), len(tensor[tensor > 0])) == (3, [1, 1, 1], 3)
    torch.ones(3).to(REMOTE)
    tensor[None] @ tensor[:, None]
    assert (len(remote.waits), len(remote.rounded)) == (4, 1)
    with pytest.raises(AssertionError, match="mixes"):
        tensor + torch.ones(3)


def test_reservoir_forward_and_backward(remote):
    trainable = ("spectral_radius", "leak_rate", "input_scaling", "weight", "bias")
    reservoir = Reservoir(2, 30, noise=0.1, leak_rate=0.5, trainable=trainable, device=REMOTE)
    input = torch.randn(3, 5, 2, device=REMOTE, requires_grad=True)
    remote.waits.clear()
    states, final = reservoir(input, lengths=torch.tensor([5, 2, 3]))
    gradients = torch.autograd.grad(states.sum() + final.sum(), [input, *reservoir.parameters()])
    assert remote.waits == []
    assert all(isinstance(tensor, Remote) for tensor in (states, final, *gradients))


@pytest.mark.parametrize("name", LAYERS)
def test_every_layer(remote, name):
    layer, input, lengths = LAYERS[name]().double(), torch.randn(3, 5, 2).double(), torch.tensor([5, 2, 3])
    results = copy.deepcopy(layer).to(REMOTE)(input.to(REMOTE), lengths=lengths)
    for actual, expected in zip(results, layer(input, lengths=lengths), strict=True):
        assert isinstance(actual, Remote)
        torch.testing.assert_close(actual.cpu(), expected)


def test_upload_copies_pinned_memory_on_a_stream_of_its_own(monkeypatch):
    calls = mock.MagicMock()
    host, device = calls.host, torch.device("cuda", 0)
    host.device.type = "cpu"

    @contextlib.contextmanager
    def stream(which):
        calls.enter(which)
        yield
        calls.leave()

    monkeypatch.setattr(transfer, "_copy_stream", lambda device: calls.copying)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: calls.computing)
    monkeypatch.setattr(torch.cuda, "stream", stream)
    transfer.upload(host, device)
    made = [(name.split(".")[-1], *rest) for name, *rest in calls.mock_calls]
    assert "pin_memory" in str(made[:-4])
    assert ("enter", (calls.copying,), {}) in made[:-4]
    assert made[-4:] == [
        ("to", (device,), {"non_blocking": True}),
        ("leave", (), {}),
        ("wait_stream", (calls.copying,), {}),
        ("record_stream", (calls.computing,), {}),
    ]


SETTINGS = {
    "plain": ({}, {}),
    "automatic alpha": ({}, {"alpha": "auto", "normalize": True, "squares": True}),
    "feedback": ({"feedback_size": 1, "noise": 1e-3}, {"teacher_noise": 1e-3, "include_output": True}),
    "qr": ({}, {"solver": "qr"}),
}


def new_model(setting, device, dtype=torch.float64):
    reservoir, model = SETTINGS[setting]
    layer = Reservoir(1, 20, **reservoir, seed=0, device=device, dtype=dtype)
    return ESN(layer, 1, **{"alpha": 1e-3} | model)


@pytest.mark.parametrize("setting", SETTINGS)
def test_accumulate_solve_predict_and_forecast(remote, setting):
    def results(device):
        model = new_model(setting, device)
        state = model.accumulate(SERIES[:300], SERIES[1:301], washout=10)
        model.accumulate(SERIES[300:400].to(device), SERIES[301:401].numpy(), state)
        model.solve()
        history, future = (
            (SERIES[:50].repeat(1, 2), SERIES[50:55]) if model.feeds_back else (SERIES[:50], None)
        )
        return state, model.predict(SERIES[:20]), model.forecast(history, 5, future=future)

    for actual, expected in zip(results(REMOTE), results("cpu"), strict=True):
        assert isinstance(actual, Remote)
        torch.testing.assert_close(actual.cpu(), expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("home", ["cpu", REMOTE], ids=["data on the host", "data on the device"])
@pytest.mark.parametrize("ragged", [False, True], ids=["one series", "ragged and weighted"])
def test_a_fit_waits_no_more_often_for_more_chunks(remote, setting, home, ragged):
    input, target, options = SERIES[:-1].to(home), SERIES[1:].to(home), {}
    if ragged:
        input, target = input.view(4, 600, 1), target.view(4, 600, 1)
        options = {"lengths": [600, 550, 420, 600], "sample_weight": torch.rand(4, 600).to(home)}

    def waits(chunk_size):
        model = new_model(setting, REMOTE)
        remote.waits.clear()
        model.fit(input, target, washout=10, chunk_size=chunk_size, **options)
        return sorted(remote.waits)

    assert waits(chunk_size=300) == waits(chunk_size=2400)


def items(count):
    return [
        (SERIES[start : start + 40], SERIES[start + 1 : start + 41]) for start in range(0, 40 * count, 40)
    ]


FITS = {
    "loader": lambda layer, count: ESN(layer, 1, normalize=True).fit(items(count), washout=5),
    "stream": lambda layer, count: ESN(layer, 1).fit(iter(items(count)), washout=5, continuous=True),
    "list": lambda layer, count: ESN(layer, 1).fit(
        *map(list, zip(*items(count), strict=True)), chunk_size=40
    ),
    "classifier": lambda layer, count: SequenceClassifier(layer, 2, segments=2, class_weight="balanced").fit(
        [input for input, _ in items(2 * count)], [0, 1] * count, chunk_size=40
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_other_fits_wait_no_more_often_for_more_data(remote, name):
    def waits(count):
        layer = Reservoir(1, 20, seed=0, device=REMOTE)
        remote.waits.clear()
        FITS[name](layer, count)
        return sorted(remote.waits)

    assert waits(2) == waits(5)


@pytest.mark.parametrize("readout", [RLS, LMS])
def test_online_readouts(remote, readout):
    def forecast(device):
        layer = Reservoir(1, 20, seed=0, device=device, dtype=torch.float64)
        return ESN(layer, 1, readout=readout).fit(items(1)).forecast(SERIES[:9], 2)

    torch.testing.assert_close(forecast(REMOTE).cpu(), forecast("cpu"))


@pytest.mark.parametrize("method", ["bptt", "rtrl", "ekf"])
def test_a_baseline_fits_and_forecasts(remote, monkeypatch, method):
    monkeypatch.setattr(torch.optim, "Adam", lambda weights, **_: torch.optim.SGD(weights, 0.01))  # not fused
    model = baselines.GRU(1, 3, 1, device=REMOTE).fit(SERIES[:12], SERIES[1:13], method=method, epochs=1)
    assert isinstance(model.forecast(SERIES[:5], 2), Remote)


@pytest.mark.parametrize("setting", SETTINGS)
def test_with_tf32_allowed_no_product_is_in_float32(remote, monkeypatch, setting):
    monkeypatch.setattr(precision, "_rounds_float32_products", lambda device_type: True)
    model = new_model(setting, REMOTE, torch.float32).fit(SERIES[:100], SERIES[1:101])
    model.predict(SERIES[:20])
    assert remote.rounded == []


def test_every_way_of_allowing_tf32_is_seen_and_left_alone():
    run_python("""
        import torch, torch_esn
        from torch_esn_kernels.precision import _rounds_float32_products

        series, matmul = torch.rand(50, 1), torch.backends.cuda.matmul
        assert not _rounds_float32_products("cuda")
        for allow in [
            "torch.backends.fp32_precision = 'tf32'",
            "matmul.fp32_precision = 'tf32'",
            "matmul.allow_tf32 = True",
            "torch.set_float32_matmul_precision('high')",
        ]:
            exec(allow)
            assert _rounds_float32_products("cuda"), allow
            torch_esn.ESN(torch_esn.Reservoir(1, 9), 1).fit(series, series).forecast(series, 2)
            assert matmul.fp32_precision == "tf32", allow
            torch.backends.fp32_precision = matmul.fp32_precision = "none"
            assert not _rounds_float32_products("cuda"), allow
    """)

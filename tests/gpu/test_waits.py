"""Noise and the readouts never make the host wait for the device step by step, or chunk by chunk."""

import copy
import functools

import pytest
import torch

from tests.gpu.remote import REMOTE, RemoteConstants, RemoteDevice
from torch_esn import BPDC, ESN, LMS, RLS, IterativeRidge, Reservoir
from torch_esn.readouts import NonFiniteError
from torch_esn.reservoirs import Ensemble
from torch_esn_kernels import noise

SERIES = torch.sin(0.3 * torch.arange(601.0, dtype=torch.float64))[:, None]
RULES = {"RLS": RLS, "RLS that forgets": functools.partial(RLS, forgetting=0.7), "LMS": LMS, "BPDC": BPDC}


@pytest.fixture
def remote():
    with RemoteConstants(), RemoteDevice() as mode:
        yield mode


def test_a_counter_on_the_device_is_seen_to_be_read(remote):
    noise.uniform_noise(0, torch.ones(1, dtype=torch.int64, device=REMOTE), [2], 0.1, torch.float32, REMOTE)
    assert len(remote.waits) == 1


@pytest.mark.parametrize("feedback_size", [0, 1])
def test_a_training_step_of_a_hybrid_with_noise_never_waits(remote, feedback_size):
    reservoir = Reservoir(3, 10, noise=0.1, feedback_size=feedback_size, trainable="leak_rate", seed=0)
    hybrid = torch.nn.ModuleList([torch.nn.Linear(2, 3), ESN(reservoir, 1, teacher_noise=0.1)]).to(REMOTE)
    input, optimiser = torch.randn(2, 4, 2, device=REMOTE), torch.optim.SGD(hybrid.parameters(), 0.1)
    remote.waits.clear()
    (hybrid[1](hybrid[0](input))[0] - 1).square().mean().backward()
    optimiser.step()
    assert remote.waits == []
    assert (hybrid[1].reservoir._noise.draws > 0) and hybrid[1].readout.weight.grad.any()


def test_a_seed_gives_the_released_noise_and_a_released_pickle_goes_on():
    reservoir, input = Reservoir(1, 5, noise=0.1, seed=0), torch.zeros(3, 1)
    assert reservoir(input)[1][:2].tolist() == pytest.approx([-0.1097151, 0.0448098], abs=1e-6)
    reservoir._noise._buffers["draws"] = vars(reservoir._noise).pop("draws")  # where the release kept it
    twin = copy.deepcopy(reservoir)
    assert twin(input)[1][:2].tolist() == pytest.approx([-0.1909184, 0.0032869], abs=1e-6)
    assert not list(twin._noise.buffers())


def test_captured_noise_comes_from_the_generator_that_a_replay_advances(monkeypatch):
    monkeypatch.setattr(noise, "_is_captured", lambda device: True)
    expected = torch.empty(2, 3).uniform_(-0.1, 0.1, generator=torch.manual_seed(5))
    torch.manual_seed(5)
    for row in expected:
        assert torch.equal(noise.uniform_noise(0, torch.ones(1).long(), [3], 0.1, row.dtype, row.device), row)


def new_model(rule, device):
    reservoir = Reservoir(1, 8, feedback_size=1, noise=1e-3, seed=0, device=device, dtype=torch.float64)
    return ESN(reservoir, 1, readout=RULES[rule])


def fit(model, steps):
    weight = torch.arange(10 * steps) % 7 / 3
    model.fit(SERIES[: 10 * steps], SERIES[1 : 10 * steps + 1], sample_weight=weight, chunk_size=70)


def force(model, steps):
    model.adapt(SERIES[:steps], SERIES[1 : steps + 1], teacher_forcing=False)


@pytest.mark.parametrize("learn", [fit, force])
@pytest.mark.parametrize("rule", RULES)
def test_online_learning_waits_no_more_often_for_more_steps(remote, rule, learn):
    def waits(steps):
        model = new_model(rule, REMOTE)
        remote.waits.clear()
        learn(model, steps)
        return sorted(remote.waits), model.readout.weight.cpu()

    (few, _), (many, weight), twin = waits(2), waits(15), new_model(rule, "cpu")
    assert few == many
    learn(twin, 15)
    torch.testing.assert_close(weight, twin.readout.weight, rtol=1e-6, atol=1e-8)


def test_rls_holds_back_and_weighs_outputs_as_on_the_cpu(remote):
    x, y, weight = torch.randn(150, 4).double(), torch.randn(150, 2).double(), torch.rand(150, 2).double()
    x[:, 0] = 0  # Forgetting inflates P in this direction.
    here, there = (RLS(4, 2, forgetting=0.8, device=device, dtype=x.dtype) for device in ("cpu", REMOTE))
    torch.testing.assert_close(there.adapt(x, y, weight).cpu(), here.adapt(x, y, weight))
    torch.testing.assert_close(*((root @ root.mT).cpu() for root in (there.root, here.root)))
    rows = [part.to(REMOTE) for part in (x, y, weight)]
    remote.waits.clear()
    there.adapt(*rows)
    assert len(remote.waits) == 1


MODELS = {
    "sliced": lambda: ESN(Reservoir(1, 8), 1, products="sliced"),
    "ensemble": lambda: ESN(Ensemble(Reservoir(1, 4), Reservoir(1, 4)), 1),
    "iterative": lambda: ESN(Reservoir(1, 8), 1, readout=functools.partial(IterativeRidge, alpha=1.0)),
}


@pytest.mark.parametrize("name", MODELS)
def test_other_readouts_wait_no_more_often_for_more_chunks(remote, name):
    def waits(chunk_size):
        torch.manual_seed(0)
        model = MODELS[name]().to(REMOTE)
        remote.waits.clear()
        model.fit(SERIES[:-1], SERIES[1:], sample_weight=torch.rand(600), chunk_size=chunk_size)
        return sorted(remote.waits)

    assert waits(300) == waits(600)


@pytest.mark.parametrize("postponed", [False, True])
@pytest.mark.parametrize(
    ("target", "weight", "error"),
    [(torch.nan, 1.0, NonFiniteError), (1.0, -1.0, ValueError), (1e300, 1.0, OverflowError)],
)
def test_the_first_fault_is_raised_and_nothing_changes(remote, postponed, target, weight, error):
    rule, x = RLS(2, 1, device=REMOTE), torch.randn(3, 2)
    rule.adapt(x, torch.ones(3))
    before = rule.exact_map.clone()

    def learn():
        rule.adapt(x, torch.full((3,), target, dtype=torch.float64), torch.full((3,), weight))
        rule.adapt(x * torch.nan, torch.ones(3))

    with pytest.raises(error):
        rule.transaction()(learn)() if postponed else learn()
    assert torch.equal(rule.exact_map, before)
    assert rule.adapt(x, torch.ones(3)).isfinite().all()

"""Loops through composed layers, and FORCE: a kernel must give what the modules give a step at a time."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.oracles import waves
from torch_esn import ESN, RLS, Ensemble, Parallel, Reservoir, Stack, forecast_pairs, reservoirs
from torch_esn_kernels import circuit_ops, ops

Y = torch.tensor(0.5 * waves(150, 2) + 0.1)
U = torch.rand(150, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
CLOSE = {"rtol": 1e-7, "atol": 1e-8}

# From a function that makes a layer of so many units on the signal. All but the first four have stages.
LAYERS = {
    "reservoir": lambda first: first(9),
    "ensemble": lambda first: Ensemble(first(4), first(5)),
    "parallel": lambda first: Parallel(first(4), Ensemble(first(3), first(3)), nn.Identity()),
    "lone stack": lambda first: Stack(first(9)),
    "mixed parallel": lambda first: Parallel(first(4), first(5, activation="sigmoid")),
    "stack": lambda first: Stack(first(6), Reservoir(6, 5, leak_rate=0.5)),
    "projected": lambda first: Stack(first(6), nn.Linear(6, 2), reservoirs.residual(2, 6), output="all"),
    "nested": lambda first: Stack(
        Parallel(Stack(first(3), Reservoir(3, 4)), nn.Identity(), first(2), nn.Identity()),
        nn.Linear(6 + 2 * (first(2).input_size + first(2).feedback_size), 3, bias=False),
        Reservoir(3, 5),
    ),
}


def layer_of(name, inputs, feedback_size=0):
    torch.manual_seed(0)
    return LAYERS[name](partial(Reservoir, inputs, feedback_size=feedback_size, leak_rate=0.8)).double()


def stepping(model):
    """A copy whose hook no kernel may skip."""
    twin = copy.deepcopy(model)
    twin.reservoir.register_forward_hook(lambda *_: None)
    return twin


@pytest.fixture
def calls(monkeypatch):
    """The names of the closed-loop kernels that have run."""
    seen = []
    for module, name in ((ops, "run_generate"), (circuit_ops, "run_circuit")):
        run = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, run=run, name=name: seen.append(name) or run(*a))
    return seen


@pytest.mark.parametrize("name", LAYERS)
def test_a_forecast(name, calls):
    model = ESN(layer_of(name, 2), 2, alpha=1e-2, squares=True, normalize=True).fit(
        *forecast_pairs(Y), washout=9
    )
    history = torch.stack([Y[:50], Y[60:110]])
    assert_close(model.forecast(history, 20), stepping(model).forecast(history, 20), **CLOSE)
    assert calls == ["run_generate" if name in list(LAYERS)[:4] else "run_circuit"]


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("feedback_size", [0, 2])
def test_a_free_run_and_its_state(name, feedback_size, calls):
    options = {"include_output": True, "include_input": not feedback_size, "output_activation": "tanh"}
    model = ESN(layer_of(name, 1, feedback_size), 2, alpha=0.1, normalize=True, **options).fit(U, Y)
    input, state = U[:60].view(3, 20, 1), torch.rand(3, model.state_size, dtype=U.dtype)
    with torch.no_grad():
        for lengths in (None, [20, 0, 7]):
            assert_close(
                model(input, state, lengths=lengths), stepping(model)(input, state, lengths=lengths), **CLOSE
            )
    assert len(calls) == 2


def test_what_a_kernel_would_skip_keeps_the_loop_out_of_it(calls):
    for index in range(3):
        model = ESN(layer_of("projected", 1, 2), 2, alpha=0.1).fit(U, Y)
        model.reservoir[index].register_forward_hook(lambda *_: None)
        model.predict(U[:9])
    model = ESN(layer_of("projected", 1, 2), 2, alpha=0.1).fit(U, Y)
    assert model(U[:9])[0].requires_grad and not calls


def test_half_precision_is_computed_in_float32(calls):
    model = ESN(layer_of("projected", 1, 2), 2, alpha=1.0).fit(U, Y)
    expected = model.predict(U[:30])
    with pytest.warns(UserWarning):
        assert_close(model.half().predict(U[:30]).double(), expected, rtol=0, atol=5e-3)
    assert len(calls) == 2


@pytest.mark.parametrize(
    ("name", "rule", "options"),
    [
        ("reservoir", {}, {}),
        ("reservoir", {"bias": False, "forgetting": 0.99}, {"squares": True, "output_activation": "tanh"}),
        ("reservoir", {"forgetting": 0.8}, {"include_output": True, "include_input": False}),
        ("parallel", {}, {"normalize": True}),
        ("projected", {"forgetting": 0.95}, {"normalize": True, "include_output": True}),
    ],
)
def test_force(name, rule, options, calls):
    fused = ESN(layer_of(name, 1, 2), 2, readout=partial(RLS, alpha=0.5, **rule), **options)
    if fused.normalize:
        fused.calibrate(U, Y)
    results = []
    for model in (stepping(fused), fused):
        assert not calls
        _, state = model.adapt(U[:6], Y[:6], teacher_forcing=False, washout=2)
        _, state = model.adapt(U[6:20], Y[6:20], state)
        outputs = model.adapt(U[20:70], Y[20:70], state, teacher_forcing=False, washout=3)
        results.append((outputs, dict(model.readout.named_buffers()), model.readout.weight))
    assert_close(*results, rtol=1e-6, atol=1e-7)
    assert calls


@pytest.mark.parametrize("noise", [{"noise": 0.1}, {"teacher_noise": 0.1}])
def test_force_keeps_its_noise(noise):
    def outputs(noise=0.0, teacher_noise=0.0):
        reservoir = Reservoir(1, 9, feedback_size=2, noise=noise, seed=0)
        model = ESN(reservoir, 2, readout=RLS, teacher_noise=teacher_noise).eval()
        return model.adapt(U[:9], Y[:9], teacher_forcing=False)[0]

    assert (outputs(**noise) - outputs()).abs().max() > 1e-3


def test_force_that_overflows_changes_nothing():
    reservoir = Reservoir(1, 9, feedback_size=2, activation="identity", spectral_radius=1e3, seed=0)
    model = ESN(reservoir, 2, readout=RLS)
    with pytest.raises(OverflowError, match="RLS diverged"):
        model.adapt(U, Y, teacher_forcing=False)
    assert not model.fitted and model.readout.steps == 0

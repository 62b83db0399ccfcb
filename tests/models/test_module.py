"""Models behave as torch modules do."""

import copy
import json
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_esn import ESN, NVAR, Bidirectional, Parallel, Reservoir, SequenceClassifier, Stack, ridge_solve

U = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
Y = U.roll(1, 0)[:, :1].tanh() / 2


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def test_state_carries_everything_that_changes_the_output():
    options = {"activation": "sigmoid", "leak_rate": 0.3, "density": 0.1, "noise": 0.01, "spectral_radius": 2}
    saved = ESN(Reservoir(2, 30, **options), 1, normalize=True, output_activation="tanh").fit(5 * U + 1, Y)
    loaded = ESN(Reservoir(2, 30), 1)
    loaded(U)
    loaded.load_state_dict(saved.state_dict())
    assert torch.equal(loaded.predict(U), saved.predict(U))
    assert torch.equal(loaded.fit(U, Y).predict(U), saved.fit(U, Y).predict(U))


def test_the_gram_matrix_stays_behind():
    model = ESN(Reservoir(2, 300), 1).fit(U, Y)
    assert len(pickle.dumps(model)) < 8 * 300**2 / 5
    assert sum(tensor.numel() for tensor in model.state_dict().values()) < 300**2 / 5


def with_settings(state, **changes):
    return torch.tensor(
        list(json.dumps(json.loads(bytes(state.tolist())) | changes).encode()), dtype=torch.uint8
    )


@pytest.mark.parametrize(
    ("message", "key", "damage"),
    [
        ("columns must be indices", "reservoir.columns", lambda t: t + 1),
        ("columns must be indices", "reservoir.columns", lambda t: t - 1),
        ("int32", "reservoir.columns", lambda t: t.long() + 2**32),
        ("values must have the shape", "reservoir.columns", lambda t: t[1:]),
        ("row_starts must be", "reservoir.row_starts", lambda t: t.flip(0)),
        ("row_starts must be", "reservoir.row_starts", lambda t: 2 * t),
        ("finite", "reservoir.values", lambda t: t / 0),
        ("upgrade", "_extra_state", lambda t: with_settings(t, format=99)),
        ("squares", "_extra_state", lambda t: with_settings(t, squares=True)),
        ("activation", "reservoir._extra_state", lambda t: with_settings(t, activation="gelu")),
        ("damaged", "reservoir._extra_state", lambda t: t[:-3]),
        ("size mismatch", "readout.weight", lambda t: t[:, 1:]),
    ],
)
def test_damaged_state_is_refused_and_changes_nothing(message, key, damage):
    model = ESN(Reservoir(2, 20), 1, normalize=True).fit(U, Y)
    before, state = (
        model.predict(U),
        ESN(Reservoir(2, 20, fan_in=15, activation="relu"), 1).fit(U, Y).state_dict(),
    )
    state[key] = damage(state[key])
    with pytest.raises((RuntimeError, ValueError), match=message):
        model.load_state_dict(state)
    assert torch.equal(model.predict(U), before)
    assert_close(model.solve().predict(U), before)


def test_indices_are_checked_inside_a_plain_module_too():
    holder = nn.ModuleList([Reservoir(2, 20)])
    state = copy.deepcopy(holder.state_dict())
    state["0.columns"][0] = 20
    with pytest.raises(ValueError, match="columns"):
        holder.load_state_dict(state)


def test_casting_keeps_indices_and_statistics():
    model = ESN(Reservoir(2, 20), 1, alpha=1e-3).fit(U, Y)
    expected = model.predict(U)
    assert model.half().predict(U).dtype == torch.float16
    assert model.readout.statistics.gram.dtype == torch.float64
    assert_close(model.double().solve().predict(U).float(), expected, atol=0.02, rtol=0)


def test_built_on_meta_and_assigned():
    saved = ESN(Reservoir(2, 20), 1).fit(U, Y)
    model = ESN(Reservoir(2, 20, device="meta"), 1)
    model.load_state_dict(saved.state_dict(), assign=True)
    assert torch.equal(model.predict(U), saved.predict(U))


def test_autocast_and_inference_mode_change_nothing():
    model = ESN(Reservoir(2, 20), 1, alpha=1e-4)
    expected = copy.deepcopy(model).fit(U, Y).predict(U)
    for context in (torch.autocast("cpu"), torch.inference_mode()):
        with context:
            assert torch.equal(model.fit(U, Y)(U)[0], expected)
        model(U)[0].sum().backward()


def test_a_hybrid_trains_under_autocast():
    stack = Stack(nn.Linear(2, 3), Reservoir(3, 20), nn.Linear(20, 1))
    gradients = []
    for enabled in (False, True):
        with torch.autocast("cpu", enabled=enabled):
            loss = (stack(U)[0] - Y).square().mean()
        gradients.append(torch.autograd.grad(loss, stack[0].weight)[0])
    assert (gradients[1] - gradients[0]).norm() < 0.05 * gradients[0].norm()


def hybrid():
    front = Parallel(Reservoir(2, 9, leak_rate=0.5, trainable=("leak_rate", "weight")), NVAR(2))
    return ESN(
        Stack(front, nn.Linear(23, 3), Bidirectional(Reservoir(3, 7))),
        1,
        alpha=0.1,
        normalize=True,
        squares=True,
    )


@pytest.mark.parametrize("ragged", [False, True])
def test_compiles_whole_and_once_for_all_lengths(ragged):
    model = hybrid().fit(U, Y)
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    for steps in (11, 12, 50):
        input = torch.randn(4, steps, 2, requires_grad=True)
        lengths = torch.tensor([steps, 3, 7, 1]) if ragged else None
        with torch._dynamo.config.patch(error_on_recompile=steps != 11):
            outputs = [call(input, lengths=lengths)[0] for call in (compiled, model)]
        assert_close(*outputs)
        assert_close(
            *(torch.autograd.grad(output.square().sum(), [input, *model.parameters()]) for output in outputs),
            rtol=1e-4,
            atol=1e-4,
        )


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_compiled_model_sees_later_fits_and_loads(backend):
    model = ESN(Reservoir(2, 20), 1, normalize=True, alpha=0.1)
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    with torch.no_grad():
        assert not compiled(U)[0].any()
        model.fit(3 * U, Y)
        assert_close(compiled(U)[0], model.predict(U))
        other = ESN(Reservoir(2, 20, activation="relu", fan_in=3), 1, alpha=0.1).fit(U, -Y)
        model.load_state_dict(other.state_dict())
        assert_close(compiled(U)[0], other.predict(U))


def test_compiled_noise_feedback_and_classifier():
    def compiled(module):
        return torch.compile(module, fullgraph=True, dynamic=True, backend="aot_eager")

    noisy = Reservoir(2, 20, noise=0.1)
    twin = compiled(copy.deepcopy(noisy))
    for _ in range(2):
        assert_close(twin(U), noisy(U))
    looped = ESN(Reservoir(2, 20, feedback_size=1), 1, alpha=0.1).fit(U, Y)
    assert_close(compiled(looped)(U, teacher=Y), looped(U, teacher=Y))
    with torch.no_grad():
        assert_close(compiled(looped)(U), looped(U))
    classifier = SequenceClassifier(Reservoir(2, 9), 2, segments=2).fit(
        U.view(20, 10, 2), torch.arange(20) % 2
    )
    assert_close(compiled(classifier)(U.view(20, 10, 2)), classifier(U.view(20, 10, 2)))


@pytest.mark.parametrize("strict", [False, True])
def test_export(strict, tmp_path):
    model = hybrid().fit(U, Y).eval()
    Dim = torch.export.Dim  # Older releases need a name for each.
    shapes = {"input": {axis: getattr(Dim, "DYNAMIC", Dim(f"axis{axis}", max=2**31)) for axis in (0, 1)}}
    program = torch.export.export(model, (torch.randn(3, 9, 2),), dynamic_shapes=shapes, strict=strict)
    torch.export.save(program, tmp_path / "model.pt2")
    input = torch.randn(5, 31, 2)
    assert_close(torch.export.load(tmp_path / "model.pt2").module()(input), model(input))


def test_activation_checkpointing():
    reservoir, input = Reservoir(2, 20, noise=0.1), U.clone().requires_grad_()
    with pytest.raises(RuntimeError, match="redraw the noise"):
        checkpoint(reservoir, input, use_reentrant=False)[0].sum().backward()
    reservoir.eval()
    outputs = checkpoint(reservoir, input, use_reentrant=False)[0], reservoir(input)[0]
    assert_close(*(torch.autograd.grad(output.sum(), input) for output in outputs))


def test_an_optimiser_fine_tunes_a_ridge_fit():
    model = ESN(Reservoir(2, 20), 1, alpha=100.0).fit(U, Y)
    before, optimiser = (model.predict(U) - Y).square().mean(), torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(50):
        optimiser.zero_grad()
        (model(U)[0] - Y).square().mean().backward()
        optimiser.step()
    after, least = ((m.predict(U) - Y).square().mean() for m in (model, copy.deepcopy(model).solve(0.0)))
    assert after - least < 0.3 * (before - least)


def test_an_encoder_trains_through_the_closed_form_readout():
    input = torch.randn(400, 12)
    target, stack = input.roll(2, 0)[:, :1], Stack(nn.Linear(12, 1), Reservoir(1, 20, input_scaling=0.3))
    optimiser, losses = torch.optim.Adam(stack.parameters(), 0.05), []
    for _ in range(40):
        states = stack(input)[0]
        weight, bias = ridge_solve(states[:200], target[:200], 1e-2)
        losses.append((nn.functional.linear(states[200:], weight, bias) - target[200:]).square().mean())
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.05 * losses[0]

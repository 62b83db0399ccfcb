"""Reservoirs with a carry, against their papers' equations in NumPy and SciPy, and inside models."""

import numpy as np
import pytest
import torch
from scipy import signal, sparse, special
from torch.testing import assert_close

from torch_esn import ES2N, ESN, Ensemble, Reservoir, analysis, load, models, save
from torch_esn.reservoirs import diagonal, intrinsic_plasticity, legendre, oscillators, residual

F64 = {"dtype": torch.float64, "seed": 0}
KINDS = [residual, oscillators, diagonal, legendre, ES2N.sparse]
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


@pytest.fixture
def input():
    return torch.randn(60, 2, dtype=torch.float64)


def dense(layer):
    return [tensor.detach().numpy() for tensor in layer.to_dense()]


def assert_follows(layer, input, step):
    states = [np.zeros(layer.hidden_size)]
    for row in input.numpy():
        states.append(step(states[-1], row))
    np.testing.assert_allclose(layer(input)[0].detach(), states[1:], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.coo_array, torch.tensor, lambda r: torch.tensor(r).to_sparse()]
)
@pytest.mark.parametrize(
    "options", [{}, {"backend": "reference"}, {"trainable": ("carry", "leak_rate")}], ids=str
)
def test_from_weights(input, form, options):
    rng = np.random.default_rng(0)
    (w, r), w_in, b = rng.normal(0, 0.3, (2, 5, 5)), rng.normal(size=(5, 2)), rng.normal(size=5)
    gain = np.array([0.3, 0, 1, 1.5, 0.1])
    layer = Reservoir.from_weights(w, w_in, b, carry=form(r), leak_rate=gain, **options)
    assert_follows(layer, input, lambda x, u: r @ x + gain * np.tanh(w @ x + w_in @ u + b))
    np.testing.assert_array_equal(dense(layer)[0], w)
    assert len(list(layer.parameters())) == len(options.get("trainable", ()))


@pytest.mark.parametrize("skip", ["cycle", "rotation", "orthogonal", "identity"])
def test_residual(input, skip):
    layer = residual(2, 9, alpha=0.8, beta=1.05, skip=skip, spectral_radius=0.2, **F64)
    (w, w_in, b), o = dense(layer), layer.carry.to_scipy().toarray() / 0.8
    np.testing.assert_allclose(o @ o.T, np.eye(9), atol=1e-14)
    assert np.count_nonzero(o) == {"rotation": 17, "orthogonal": 81}.get(skip, 9)
    assert skip != "cycle" or np.array_equal(o, np.roll(np.eye(9), 1, 0))
    assert_follows(layer, input, lambda x, u: 0.8 * o @ x + 1.05 * np.tanh(w @ x + w_in @ u + b))


@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
def test_oscillators(input, activation):
    layer = oscillators(2, 12, step=0.1, stiffness=2.7, damping=0.5, activation=activation, **F64)
    (w, w_in, b), f = dense(layer), {"tanh": np.tanh, "sigmoid": special.expit}[activation]
    assert np.abs(np.linalg.eigvals(w[:6, :6])).max() == pytest.approx(0.9)
    y, z, expected = np.zeros(6), np.zeros(6), []
    for u in input.numpy():
        z = z + 0.1 * (f(w[:6, :6] @ y + w_in[:6] @ u + b[:6]) - 2.7 * y - 0.5 * z)
        y = y + 0.1 * z
        expected.append(np.r_[y, z])
    np.testing.assert_allclose(layer(input)[0], expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("size", [1, 8, 9])
def test_diagonal(input, size):
    layer = diagonal(2, size, modulus=(0.8, 0.95), frequency=(0.1, 2), **F64)
    modulus, angle = layer.carry.modulus.numpy(), layer.carry.frequency.numpy()
    assert 0.8 <= modulus.min() <= modulus.max() <= 0.95 and (np.abs(angle[: size // 2] - 1.05) < 0.95).all()
    w_in = np.pad(dense(layer)[1], [(0, size % 2), (0, 0)])
    drive = input.numpy() @ (w_in[::2] + 1j * w_in[1::2]).T * np.sqrt(1 - modulus**2)
    poles = modulus * np.exp(1j * angle)
    h = np.stack([signal.lfilter([1], [1, -pole], own) for pole, own in zip(poles, drive.T, strict=True)], 1)
    np.testing.assert_allclose(layer(input)[0], h.view(float)[:, :size], rtol=0, atol=1e-12)


@pytest.mark.parametrize("log_rate", [-1e30, -20, 0, 1e30])
def test_diagonal_is_stable_whatever_training_does(log_rate):
    layer = diagonal(1, 2000, trainable=("modulus", "frequency"), seed=0)
    layer.carry.log_rate.data.fill_(log_rate)
    layer.carry.frequency.data.normal_(std=100)
    assert layer.carry.entries().double().view(-1, 4)[:, ::2].norm(dim=1).max() < 1
    layer(torch.randn(5, 1))[0].sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_modulus_that_starts_at_its_limit_has_a_gradient(dtype):
    layer = diagonal(1, 4, modulus=1, trainable="modulus", seed=0, dtype=dtype)
    layer(torch.randn(40, 1, dtype=dtype))[0].sum().backward()
    assert layer.carry.log_rate.grad.all()


def test_diagonal_recalls_noise_of_a_hundred_steps_ago():
    noise = torch.randn(3000, 1)
    model = ESN(diagonal(1, 200, modulus=0.98, seed=0), 1).fit(
        noise[:2000], noise.roll(100, 0)[:2000], washout=500
    )
    assert (model.predict(noise)[2000:] - noise[1900:-100]).std() < 0.1


def test_diagonal_learns_a_decay_and_a_frequency():
    input = torch.randn(4, 100, 1, dtype=torch.float64)
    teacher = diagonal(1, 2, modulus=0.95, frequency=0.5, **F64)
    layer = diagonal(1, 2, modulus=0.7, frequency=0.8, trainable=("modulus", "frequency"), **F64)
    layer.leak_rate = teacher.leak_rate
    optimiser = torch.optim.Adam(layer.parameters(), 0.05, betas=(0.8, 0.9))
    for step in range(150):
        optimiser.param_groups[0]["lr"] = 0.05 * (1 - step / 150)
        optimiser.zero_grad()
        (layer(input)[0] - teacher(input)[0]).square().mean().backward()
        optimiser.step()
    assert [layer.carry.modulus.item(), layer.carry.frequency.item()] == pytest.approx([0.95, 0.5], abs=2e-3)


def test_legendre_is_the_discretised_delay_system(input):
    layer, blocks = legendre(1, 9, window=20, feedback_size=1, **F64), []
    for order, own in zip([5, 4], input.numpy().T, strict=True):
        a = [
            [(2 * i + 1) * (-1 if i < j else (-1) ** (i - j + 1)) / 20 for j in range(order)]
            for i in range(order)
        ]
        b = [[(2 * i + 1) * (-1) ** i / 20] for i in range(order)]
        system = signal.cont2discrete((np.array(a), np.array(b), np.eye(order), np.zeros((order, 1))), 1)
        blocks.append(signal.dlsim(system, np.r_[own, 0])[2][1:])
    np.testing.assert_allclose(layer(input)[0], np.hstack(blocks), rtol=0, atol=1e-12)


def test_legendre_holds_a_polynomial_fit_to_its_window():
    wave = torch.sin(torch.arange(1000.0, dtype=torch.float64) / 40)[:, None]
    fit, delays = legendre(1, 16, window=300, **F64)(wave)[1], np.arange(300)
    recalled = np.polynomial.legendre.legval(2 * delays / 300 - 1, fit.numpy())
    np.testing.assert_allclose(recalled, wave[-1 - delays, 0], atol=0.02)


def test_the_fused_forms_of_es2n(input):
    layer = ES2N.sparse(2, 9, proximity=0.2, **F64)
    (w, w_in, b), o = dense(layer), layer.carry.to_scipy().toarray()
    np.testing.assert_allclose(o @ o.T, np.eye(9), atol=1e-14)
    assert_follows(layer, input, lambda x, u: 0.2 * np.tanh(w @ x + w_in @ u + b) + 0.8 * o @ x)
    released = ES2N(2, 9, proximity=0.2, leak_rate=0.6, **F64)
    assert_close(released.fused()(input), released(input), rtol=0, atol=1e-12)


@each_kind
@pytest.mark.parametrize("size", [2, 31, 100])
def test_the_defaults_forget_their_start(kind, size):
    layer, input = kind(1, size, seed=0), torch.randn(1, 20_000, 1).expand(2, -1, -1)
    final = layer(input, torch.randn(2, size))[1]
    assert (final[0] - final[1]).abs().max() < 1e-3 < final.abs().max() < 100


@each_kind
def test_gradcheck(kind):
    names = {diagonal: ("modulus", "frequency")}.get(kind, ("carry",))
    layer = kind(2, 5, trainable=("input_weight", *names), **F64)
    parameters = dict(layer.named_parameters())

    def function(input, *values):
        return torch.func.functional_call(layer, dict(zip(parameters, values, strict=True)), input)

    input = torch.randn(2, 4, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, (input, *parameters.values()), fast_mode=True)


@each_kind
def test_a_saved_model_with_feedback_runs_as_a_step_at_a_time(kind, tmp_path):
    wave = torch.sin(torch.arange(400.0, dtype=torch.float64) / 3)[:, None]
    model = ESN(kind(1, 21, feedback_size=1, **F64), 1, alpha=1e-2).fit(wave, wave.roll(2), washout=50)
    save(model, tmp_path / "model.safetensors")
    loaded = load(tmp_path / "model.safetensors")
    loaded.reservoir.register_forward_hook(lambda *_: None)
    assert_close(loaded.predict(wave[:20]), model.predict(wave[:20]), rtol=1e-9, atol=1e-9)


def test_an_ensemble_keeps_its_members_carries(input, tmp_path):
    members = [residual(2, 5, **F64), Reservoir(2, 4, leak_rate=0.3, **F64), oscillators(2, 6, **F64)]
    save(Ensemble(*members), tmp_path / "layer.safetensors")
    expected = torch.cat([member(input)[0] for member in members], 1)
    assert_close(load(tmp_path / "layer.safetensors")(input)[0], expected, rtol=0, atol=1e-12)


@each_kind
def test_the_effective_radius_is_that_of_the_jacobian(kind):
    layer, silence = kind(1, 10, bias_scaling=0, **F64), torch.zeros(1, 1, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda x: layer(silence, x)[1], silence.new_zeros(10))
    assert analysis.effective_radius(layer) == pytest.approx(np.abs(np.linalg.eigvals(jacobian)).max())


def test_the_sufficient_condition_counts_the_carry():
    assert analysis.echo_state_conditions(diagonal(1, 10)).sufficient
    assert analysis.echo_state_conditions(residual(1, 10, beta=0.02, seed=0)).sufficient
    growing = Reservoir.from_weights(np.zeros((2, 2)), None, carry=[[0, 1.1], [1, 0]])
    assert analysis.echo_state_conditions(growing)[:2] == (False, False)


def test_saturation_is_judged_past_the_carry(input):
    with pytest.warns(UserWarning, match="saturated"):
        ESN(oscillators(2, 20, input_scaling=1e3, **F64), 2, alpha=1.0).fit(input, input)
    gentle = ESN(residual(2, 20, beta=0.01, input_scaling=0.1, **F64), 2, alpha=1.0)
    assert "saturation" not in str(analysis.diagnose(gentle, input.repeat(5, 1)))


def test_a_default_search_leaves_out_what_a_layer_lacks(input):
    names = analysis.tuning._default_space(ESN(diagonal(2, 6), 2))
    assert "input_scaling" in names and not {"spectral_radius", "leak_rate"} & {*names}


def test_adapting_the_weights_leaves_the_carry(input):
    layer = residual(2, 12, **F64)
    relearned = models.relearn_weights(ESN(layer, 2), input, input, alpha=1e-12)
    assert_close(relearned(input), layer(input))
    plastic = intrinsic_plasticity(layer, input, epochs=1)
    assert torch.equal(plastic.carry.values, layer.carry.values)
    assert not torch.equal(plastic.values, layer.network().values[: len(layer.values)])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Reservoir.from_weights(np.eye(3), None, carry=np.eye(2)), r"carry must have shape \(3, 3\)"),
        (lambda: Reservoir.from_weights(np.eye(2), None, carry=np.eye(2) * np.nan), "carry must be finite"),
        (lambda: Reservoir.from_weights(np.eye(2), None, carry=np.eye(2), leak_rate=-1), "leak_rate must"),
        (lambda: setattr(Reservoir(1, 2), "carry", np.eye(2)), "from_weights"),
        (lambda: residual(1, 5, leak_rate=0.5), "leak_rate is no option"),
        (lambda: residual(1, 5, skip="ring"), "skip must"),
        (lambda: oscillators(1, 6, step=1), "to be stable"),
        (lambda: oscillators(1, 6, damping=(2, 1)), "damping must"),
        (lambda: diagonal(1, 6, modulus=1.1), "modulus must"),
        (lambda: diagonal(1, 6, spectral_radius=0.9), "spectral_radius is no option"),
        (lambda: diagonal(1, 6, trainable="carry"), "trainable must .*'modulus'"),
        (lambda: diagonal(1, 6, trainable="spectral_radius"), "has no W"),
        (lambda: diagonal(1, 6).rescaled(spectral_radius=0.5), "has no W"),
        (lambda: setattr(residual(1, 6), "alpha", 0.5), "alpha cannot be changed"),
        (lambda: setattr(residual(1, 6), "carry", None), "carry cannot be changed"),
        (lambda: oscillators(1, 6).rescaled(leak_rate=0.5), "leak_rate must be 6 numbers"),
        (lambda: setattr(diagonal(1, 6), "leak_rate", 0.5), "does not set the memory"),
        (lambda: legendre(3, 2), "channels"),
        (lambda: ES2N.sparse(1, 5, leak_rate=0.5), "use proximity"),
        (lambda: Ensemble(diagonal(1, 4, trainable="modulus")), "trainable carry"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((AttributeError, TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("kind", [residual, diagonal])
def test_a_damaged_or_unexpected_carry_does_not_load(kind):
    state = kind(1, 6).state_dict()
    with pytest.raises(RuntimeError, match="carry"):
        Reservoir(1, 6).load_state_dict(state)
    state["carry.columns"][0] = 6
    with pytest.raises(ValueError, match="columns must"):
        kind(1, 6).load_state_dict(state)


def test_half_precision_is_warned_of():
    with pytest.warns(UserWarning, match="carry.*float16"):
        residual(1, 6).half()

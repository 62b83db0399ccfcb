"""`torch.func` and higher derivatives on the default back end, against the reference that torch follows."""

import copy
import warnings

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.testing import assert_close

from torch_esn import ESN, Reservoir, last_backend
from torch_esn.reservoirs import diagonal, residual
from torch_esn_kernels import backends

F64 = {"dtype": torch.float64}
EXACT = {"rtol": 1e-9, "atol": 1e-11}
LAYERS = {
    "plain": lambda **options: Reservoir(
        2, 6, leak_rate=0.5, trainable=("weight", "leak_rate"), **F64, **options
    ),
    "residual": lambda **options: residual(2, 6, trainable=("carry", "bias"), **F64, **options),
    "diagonal": lambda **options: diagonal(2, 6, trainable=("modulus", "frequency"), **F64, **options),
}
pytestmark = pytest.mark.filterwarnings("ignore:second and forward-mode")


def states_of(layer):
    return lambda weights, input: func.functional_call(layer, weights, input)[0]


def loss_of(layer):
    return lambda weights, input: sum(
        part.sin().sum() for part in func.functional_call(layer, weights, input)
    )


def stacked(weights):
    return {name: torch.stack([tensor, 0.9 * tensor, 0.8 * tensor]) for name, tensor in weights.items()}


def backward_after_vmap(layer, weights, input):
    input = input.clone().requires_grad_()
    return torch.autograd.grad(func.vmap(layer)(input)[0].sin().sum(), [input, *layer.parameters()])


def penalty(layer, weights, input):
    input = input.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(
        layer(input, lengths=[4, 2, 0])[0].sin().sum(), input, create_graph=True
    )
    return torch.autograd.grad(gradient.square().sum(), [input, *layer.parameters()])


def dual(layer, weights, input):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(layer(forward_ad.make_dual(input, input.cos()))[0]).tangent


def jvp_of_a_pullback(layer, weights, input):
    output, pull_back = func.vjp(states_of(layer), weights, input)
    return func.jvp(pull_back, (output,), (output.cos(),))


FUSED = {
    "grad": lambda layer, w, x: func.grad(loss_of(layer), (0, 1))(w, x),
    "vmap": lambda layer, w, x: func.vmap(layer, 1, 1)(x),
    "vmap of weights": lambda layer, w, x: func.vmap(states_of(layer), (0, None))(stacked(w), x),
    "vmap of states": lambda layer, w, x: func.vmap(layer, (None, 0))(x[0], x[:, :3].flatten(1)),
    "jacrev": lambda layer, w, x: func.jacrev(states_of(layer), (0, 1))(w, x[0]),
    "per-sample gradients": lambda layer, w, x: func.vmap(func.grad(loss_of(layer)), (None, 0))(w, x),
    "per-model gradients": lambda layer, w, x: func.vmap(func.grad(loss_of(layer)), (0, None))(stacked(w), x),
    "grad of vmap": lambda layer, w, x: func.grad(lambda w: func.vmap(loss_of(layer), (None, 0))(w, x).sum())(
        w
    ),
    "backward after vmap": backward_after_vmap,
}
PLAIN = {
    "jvp": lambda layer, w, x: func.jvp(states_of(layer), (w, x), (w, x.cos())),
    "jacfwd": lambda layer, w, x: func.jacfwd(states_of(layer))(w, x[0]),
    "hessian": lambda layer, w, x: func.hessian(loss_of(layer), 1)(w, x[0]),
    "jacrev of grad": lambda layer, w, x: func.jacrev(func.grad(loss_of(layer)), (0, 1))(w, x[0]),
    "jvp of a pullback": jvp_of_a_pullback,
    "gradient penalty": penalty,
    "dual numbers": dual,
}


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("name", FUSED | PLAIN)
def test_a_transform_is_right_and_says_once_if_it_is_not_fused(kind, name, monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())
    layer, reference = (LAYERS[kind](seed=0, backend=backend) for backend in ("auto", "reference"))
    weights = {key: tensor.detach() for key, tensor in layer.named_parameters()}
    input, transform = torch.randn(3, 4, 2, **F64), (FUSED | PLAIN)[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        expected, *found = (transform(each, weights, input) for each in (reference, layer, layer))
    assert_close(found, [expected] * 2, **EXACT)
    assert ["run in plain torch" in str(warning.message) for warning in caught] == [True] * (name in PLAIN)
    assert name in PLAIN or last_backend() == "cpu"


@pytest.mark.parametrize("kind", LAYERS)
def test_gradgradcheck(kind):
    layer = LAYERS[kind]()
    names, tensors = zip(*layer.named_parameters(), strict=True)

    def function(input, state, *weights):
        return func.functional_call(layer, dict(zip(names, weights, strict=True)), (input, state))

    operands = [torch.randn(shape, **F64, requires_grad=True) for shape in [(2, 3, 2), (2, 6)]]
    assert torch.autograd.gradgradcheck(function, (*operands, *tensors), fast_mode=True)


def test_a_second_derivative_sees_the_noise_of_its_run():
    input = torch.randn(3, 4, 2, **F64)
    found, expected = (
        penalty(LAYERS["plain"](seed=0, noise=0.5, backend=name), None, input)
        for name in ("auto", "reference")
    )
    assert_close(found, expected, **EXACT)


def test_noise_is_refused_with_a_remedy():
    layer = Reservoir(2, 6, noise=0.1)
    gradient = func.grad(lambda x: layer(x)[0].sum())
    for transformed in (gradient, func.vmap(layer, randomness="different")):
        with pytest.raises(RuntimeError, match="noise=0 or call eval"):
            transformed(torch.ones(3, 4, 2))
    layer.eval()
    assert gradient(torch.ones(4, 2)).isfinite().all()


def test_a_named_back_end_has_first_derivatives_alone():
    layer, input = Reservoir(2, 6, backend="cpu"), torch.randn(4, 2)
    gradient = func.grad(lambda x: layer(x)[0].sum())
    assert gradient(input).abs().min() > 0
    with pytest.raises(RuntimeError, match="backend='cpu' has no second derivatives; use backend='auto'"):
        func.jacrev(gradient)(input)


@pytest.mark.parametrize("feedback", [0, 1])
@pytest.mark.parametrize("frozen", [False, True])
def test_a_fitted_model(feedback, frozen):
    input = torch.randn(3, 30, 2, **F64)
    model = ESN(Reservoir(2, 6, feedback_size=feedback, **F64), 1, alpha=1.0, normalize=True)
    model.fit(input, input[..., :1].tanh()).requires_grad_(not frozen)
    reference, input = copy.deepcopy(model), input[:, :4]
    reference.reservoir.backend = "reference"
    reference.reservoir.register_forward_hook(lambda *_: None)  # A closed loop then goes a step at a time.
    for transform in (func.vmap, func.jacrev, func.jacfwd, lambda f: func.jacrev(func.vmap(f))):
        found, expected = (transform(lambda x, each=each: each(x)[0])(input) for each in (model, reference))
        assert_close(found, expected, **EXACT)

import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn

from tests.oracles import ACTIVATIONS, array, relative_error, run, stepper
from torch_esn import Reservoir, last_backend

F64 = {"dtype": torch.float64}


def as_rnn(reservoir):
    weight, input_weight, bias = reservoir.to_dense()
    rnn = nn.RNN(reservoir.input_size, reservoir.hidden_size, batch_first=True, dtype=torch.float64)
    rnn.load_state_dict(
        {"weight_hh_l0": weight, "weight_ih_l0": input_weight, "bias_ih_l0": bias, "bias_hh_l0": 0 * bias}
    )
    return rnn


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 5e-6)])
@pytest.mark.parametrize("size", [1.0, 1e-4])
@pytest.mark.parametrize(("batch", "channels", "units"), [(1, 1, 1), (3, 2, 37), (19, 41, 130)])
def test_matches_torch_rnn(backend, dtype, tolerance, size, batch, channels, units):
    reservoir = Reservoir(
        channels, units, input_scaling=channels**-0.5, bias_scaling=0.2 * size, backend=backend, dtype=dtype
    )
    input, state = (
        size * torch.randn(batch, 29, channels, dtype=dtype),
        size * torch.randn(batch, units, dtype=dtype),
    )
    output, final = reservoir(input, state)
    expected, expected_final = as_rnn(reservoir)(input.double(), state.double()[None])
    assert last_backend() == backend
    assert relative_error(output, expected) < tolerance
    assert relative_error(final, expected_final[0]) < tolerance


@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_gradients_match_torch_rnn(backend):
    reservoir = Reservoir(3, 23, trainable=("weight", "input_weight", "bias"), backend=backend, **F64)
    rnn = as_rnn(reservoir)
    input, state = (
        torch.randn(4, 17, 3, **F64, requires_grad=True),
        torch.randn(4, 23, **F64, requires_grad=True),
    )
    ours = torch.autograd.grad(
        sum(part.sin().sum() for part in reservoir(input, state)),
        [input, state, reservoir.input_weight, reservoir.bias, reservoir.values],
    )
    *theirs, of_bias, of_weight = torch.autograd.grad(
        sum(part.sin().sum() for part in rnn(input, state[None])),
        [input, state, rnn.weight_ih_l0, rnn.bias_ih_l0, rnn.weight_hh_l0],
    )
    theirs += [0.2 * of_bias, 0.9 * of_weight[reservoir.to_dense()[0] != 0]]
    for actual, expected in zip(ours, theirs, strict=True):
        assert relative_error(actual, expected) < 1e-11


def test_gradcheck_of_the_scalings_with_nan_padding():
    names = ("leak_rate", "input_scaling", "spectral_radius", "bias_scaling")
    reservoir = Reservoir(2, 7, leak_rate=0.6, trainable=names, **F64)
    input = torch.randn(2, 6, 2, **F64)
    input[1, 4:] = torch.nan
    parameters = dict(reservoir.named_parameters())

    def function(*values):
        return torch.func.functional_call(
            reservoir, dict(zip(parameters, values, strict=True)), input, {"lengths": [6, 4]}
        )

    assert len(parameters) == 4
    assert torch.autograd.gradcheck(function, tuple(parameters.values()))
    assert not list(Reservoir(2, 7).parameters())


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_leak_per_unit_and_scaling_per_channel(activation, device):
    leak = np.linspace(0.1, 1, 21)
    reservoir = Reservoir(
        2,
        21,
        leak_rate=leak,
        input_scaling=[0.01, 2],
        bias_scaling=0.5,
        activation=activation,
        device=device,
        **F64,
    )
    input = torch.randn(40, 2, device=device, **F64)
    assert relative_error(reservoir(input)[0], run(stepper(reservoir, leak), input, 21)) < 1e-12
    _, input_weight, bias = reservoir.to_dense()
    largest = np.r_[array(input_weight.abs().amax(0)), array(bias.abs().max())] / [0.01, 2, 0.5]
    assert ((largest > 0.7) & (largest <= 1)).all()


def test_own_activation_runs_on_the_reference():
    reservoir = Reservoir(1, 9, activation=torch.sin, **F64)
    input = torch.randn(12, 1, **F64)
    weight, input_weight, bias = map(array, reservoir.to_dense())
    assert (
        relative_error(
            reservoir(input)[0], run(lambda x, u: np.sin(weight @ x + input_weight @ u + bias), input, 9)
        )
        < 1e-12
    )
    assert last_backend() == "reference"


@pytest.mark.parametrize(("units", "fan_in"), [(5, 10), (60, 7), (90, 70)])
def test_fan_in(units, fan_in):
    assert ((Reservoir(1, units, fan_in=fan_in).to_dense()[0] != 0).sum(1) == min(units, fan_in)).all()


def test_density_and_distributions():
    def values(**options):
        weight = Reservoir(1, 100, density=0.3, spectral_radius=None, **options).to_dense()[0]
        return weight[weight != 0]

    assert len(values()) == 3000
    assert values().abs().max() <= 1
    assert values().std() == pytest.approx(3**-0.5, rel=0.05)
    assert values(distribution="normal").std() == pytest.approx(1, rel=0.05)
    assert values(distribution="binary").unique().tolist() == [-1, 1]
    assert values(distribution=lambda rng, shape: np.full(shape, 2)).unique().tolist() == [2]


def test_seeds(device):
    def flat(reservoir):
        return torch.cat([part.flatten().float().cpu() for part in reservoir.to_dense()])

    assert torch.allclose(
        flat(Reservoir(2, 300, seed=1)), flat(Reservoir(2, 300, seed=1, device=device, **F64))
    )
    assert not torch.equal(flat(Reservoir(2, 30, seed=1)), flat(Reservoir(2, 30, seed=2)))
    assert not torch.equal(flat(Reservoir(2, 30)), flat(Reservoir(2, 30)))
    drawn = []
    for _ in range(2):
        torch.manual_seed(5)
        drawn.append(flat(Reservoir(2, 30)))
    assert torch.equal(*drawn)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        torch.tensor,
        sparse.coo_matrix,
        sparse.csc_array,
        lambda w: torch.tensor(w).to_sparse(),
        lambda w: torch.tensor(w).to_sparse_csr(),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_from_weights_takes_them_as_given(form, dtype):
    rng = np.random.default_rng(0)
    given = [rng.normal(size=shape).astype(dtype) for shape in [(9, 9), (9, 2), (9,)]]
    given[0][rng.random((9, 9)) < np.linspace(0, 1, 9)[:, None]] = 0
    for actual, expected in zip(
        Reservoir.from_weights(form(given[0]), *given[1:]).to_dense(), given, strict=True
    ):
        assert actual.numpy().dtype == dtype
        assert np.array_equal(actual, expected)


def test_rescaled_equals_built_so():
    settings = {
        "spectral_radius": 1.2,
        "leak_rate": 0.3,
        "input_scaling": [0.1, 3],
        "feedback_scaling": 0.4,
        "bias_scaling": 1,
    }
    base, built = (
        Reservoir(2, 30, feedback_size=1, seed=3),
        Reservoir(2, 30, feedback_size=1, seed=3, **settings),
    )
    input = torch.randn(20, 3)
    before = base(input)[0]
    assert torch.equal(base.rescaled(**settings)(input)[0], built(input)[0])
    assert torch.equal(base(input)[0], before)
    given = Reservoir.from_weights(np.diag([1.0, -4.0]), None).rescaled(spectral_radius=2)
    assert given.to_dense()[0].diagonal().tolist() == [0.5, -2]


@pytest.mark.parametrize("position", ["inside", "outside"])
def test_noise_is_fresh_seeded_and_for_training_only(position):
    def build():
        return Reservoir(
            1, 50, spectral_radius=0, bias_scaling=0, noise=3, noise_position=position, seed=0, **F64
        )

    reservoir, input = build(), torch.zeros(4, 50, 1, **F64)
    output = reservoir(input)[0]
    noise = output.atanh() if position == "inside" else output
    assert len(noise.unique()) == noise.numel()
    assert 2.99 < noise.abs().max() <= 3
    assert torch.equal(build()(input)[0], output)
    assert not torch.equal(reservoir(input)[0], output)
    assert not reservoir.eval()(input)[0].any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_compute_in_float32(dtype):
    half = Reservoir(2, 40, leak_rate=0.05).to(dtype)
    input = torch.randn(200, 2).to(dtype)
    output = half(input)[0]
    assert output.dtype == dtype
    assert torch.equal(output, half.float()(input.float())[0].to(dtype))


@pytest.mark.parametrize(
    "options",
    [
        {"hidden_size": 0},
        {"hidden_size": 2.5},
        {"input_size": -1},
        {"spectral_radius": -1},
        {"spectral_radius": np.nan},
        {"leak_rate": 0},
        {"leak_rate": 1.1},
        {"leak_rate": [0.5, 0.5]},
        {"input_scaling": [1, 1, 1]},
        {"bias_scaling": -1},
        {"fan_in": 0},
        {"density": 0},
        {"density": 1.5},
        {"activation": "gelu"},
        {"noise": -1},
        {"noise_position": "up"},
        {"backend": "gpu"},
        {"seed": -1},
        {"dtype": torch.int32},
        {"trainable": "all"},
        {"distribution": "cauchy"},
        {"feedback_scaling": 2},
        {"decay": 3},
        {"batch_first": "yes"},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        Reservoir(**{"input_size": 2, "hidden_size": 10, **options})


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("input must be a tensor", {"input": np.zeros((5, 2))}),
        (r"input must have shape.*got \(5, 3\)", {"input": torch.zeros(5, 3)}),
        ("input must have the layer's dtype", {"input": torch.zeros(5, 2, **F64)}),
        ("input must be on cpu", {"input": torch.zeros(5, 2, device="meta")}),
        ("input is empty", {"input": torch.zeros(0, 2)}),
        (r"state must have shape \(3, 10\)", {"state": torch.zeros(10)}),
        ("lengths must lie between 0 and 5", {"lengths": [1, 2, 6]}),
        ("lengths must lie between 0 and 5", {"lengths": [1, -2, 3]}),
        ("lengths must have one entry", {"lengths": [1, 2]}),
        ("lengths must be integers", {"lengths": [1.0, 2, 3]}),
    ],
)
def test_forward_is_strict(message, arguments):
    with pytest.raises((TypeError, ValueError), match=message):
        Reservoir(2, 10)(**{"input": torch.zeros(3, 5, 2), **arguments})


def test_a_hook_sees_the_parts_that_a_reservoir_registers():
    seen = []
    with torch.nn.modules.module.register_module_module_registration_hook(lambda *call: seen.append(call[2])):
        reservoir = Reservoir(1, 20)
    assert seen == list(reservoir.children()) != []


def test_buffers_heed_the_default_device_and_hooks_on_their_registration():
    with torch.device("meta"):
        assert all(buffer.is_meta for buffer in Reservoir(1, 20, seed=0).buffers())
    seen = []
    with torch.nn.modules.module.register_module_buffer_registration_hook(
        lambda _, name, __: seen.append(name)
    ):
        reservoir = Reservoir(1, 20)
    assert seen == [name for name, _ in reservoir.named_buffers()] and len(seen) == 10

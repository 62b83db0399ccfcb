import pytest
import torch

import torch_esn_kernels as kernels
from torch_esn import Reservoir
from torch_esn.models import candidates
from torch_esn.models.candidates import System, run_together


def system(seed, units, gain=0.1, activation="tanh"):
    generator = torch.Generator().manual_seed(seed)
    weight, squared = gain * torch.randn(2, 1, 2 + units, generator=generator, dtype=torch.float64)
    reservoir = Reservoir(2, units, leak_rate=0.5, activation=activation, seed=seed, dtype=torch.float64)
    wiring = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    loop = kernels.Loop(wiring, weight, squared if seed % 2 else None, weight[:, 0], "identity")
    return System(reservoir.network(), loop)


@pytest.fixture(autouse=True)
def groups_of_four(monkeypatch):
    monkeypatch.setattr(candidates, "_CHANNELS_ON_CPU", 4 * 3 * 2)


def together_and_alone(systems):
    torch.manual_seed(0)
    input = torch.rand(3, 40, 2, dtype=torch.float64)
    states = [torch.rand(3, one.network.units, dtype=torch.float64) for one in systems]
    alone = [
        kernels.generate(*one, input, state, input.new_zeros(3, 1), backend="reference")[0]
        for one, state in zip(systems, states, strict=True)
    ]
    return run_together(systems, input, states), torch.stack(alone)


def test_systems_of_any_sizes_run_together_as_they_do_alone():
    together, alone = together_and_alone([system(seed, 11 + 3 * seed) for seed in range(9)])
    torch.testing.assert_close(together, alone)


def test_an_overflow_spares_its_neighbours():
    together, alone = together_and_alone([system(0, 12), system(1, 12, gain=1e30), system(2, 12)])
    assert not together[1].isfinite().all()
    torch.testing.assert_close(together[::2], alone[::2])


def test_different_activations_are_refused():
    with pytest.raises(ValueError, match="same activations"):
        together_and_alone([system(0, 12), system(1, 12, activation="relu")])

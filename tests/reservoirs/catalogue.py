"""One small instance of every layer, with two input channels."""

import torch
from torch import nn

from torch_esn import (
    ES2N,
    ESN,
    NVAR,
    Bank,
    Bidirectional,
    Cell,
    Ensemble,
    HybridESN,
    Liquid,
    LocalESN,
    Parallel,
    Reservoir,
    Stack,
    reservoirs,
)


class Gated(Cell):
    def __init__(self):
        super().__init__(input_size=2, output_size=5, state_size=5)
        self.cell = nn.GRUCell(2, 5)

    def step(self, input, state):
        return self.cell(input, state)


def fitted(model):
    return model.fit(torch.randn(200, 2), torch.rand(200, 2) - 0.5)


LAYERS = {
    "reservoir": lambda: Reservoir(2, 21, leak_rate=0.4),
    "uneven": lambda: Reservoir(2, 21, density=0.2, activation="relu"),
    "trainable": lambda: Reservoir(2, 21, leak_rate=0.5, trainable=("weight", "leak_rate")),
    "own activation": lambda: Reservoir(2, 9, activation=nn.Softsign()),
    "orthogonal": lambda: reservoirs.orthogonal(2, 12),
    "cycle": lambda: reservoirs.cycle(2, 12),
    "cycle with jumps": lambda: reservoirs.cycle(2, 12, jump=3),
    "delay line": lambda: reservoirs.delay_line(2, 12),
    "small world": lambda: reservoirs.small_world(2, 20, neighbours=4),
    "leaky integrator": lambda: reservoirs.leaky_integrator(2, 12, time_constant=0.44, decay=0.9),
    "retaining": lambda: reservoirs.retaining(2, 12, retain=0.8, renormalize=True),
    "euler": lambda: reservoirs.euler(2, 12),
    "plastic": lambda: reservoirs.intrinsic_plasticity(Reservoir(2, 12), torch.randn(100, 2), epochs=1),
    "es2n": lambda: ES2N(2, 12),
    "sparse es2n": lambda: ES2N.sparse(2, 13),
    "residual": lambda: reservoirs.residual(2, 12, trainable="carry"),
    "oscillators": lambda: reservoirs.oscillators(2, 13),
    "diagonal": lambda: reservoirs.diagonal(2, 13, trainable=("modulus", "frequency")),
    "legendre": lambda: reservoirs.legendre(2, 13),
    "nvar": lambda: NVAR(2, delays=3, stride=2, order=3),
    "nvar without memory": lambda: NVAR(2, delays=1),
    "liquid": lambda: Liquid(2, 12),
    "cell": Gated,
    "ensemble": lambda: Ensemble(Reservoir(2, 5), Reservoir(2, 8, leak_rate=0.2)),
    "stack": lambda: Stack(
        nn.Linear(2, 3), Reservoir(3, 9), nn.LayerNorm(9), nn.Linear(9, 4), Reservoir(4, 6), output="all"
    ),
    "parallel": lambda: Parallel(
        Reservoir(2, 5), Stack(NVAR(2), Reservoir(14, 4, input_scaling=0.1)), nn.Identity()
    ),
    "bank": lambda: Bank(2, 96, max_dilation=4),
    "bidirectional": lambda: Bidirectional(Reservoir(2, 7)),
    "nested bidirectional": lambda: Stack(Bidirectional(Stack(Reservoir(2, 4), nn.Tanh())), Reservoir(8, 5)),
    "esn": lambda: fitted(ESN(Reservoir(2, 9), 2, alpha=1.0, normalize=True, squares=True)),
    "local esn": lambda: fitted(LocalESN(Reservoir(3, 5), 2, patch=1, overlap=1, alpha=1.0, shared=False)),
    "hybrid esn": lambda: fitted(
        HybridESN(Reservoir(4, 9), 2, knowledge=nn.Tanh(), alpha=1.0, normalize=True)
    ),
    "esn with feedback": lambda: fitted(
        ESN(Reservoir(2, 9, feedback_size=2), 2, alpha=1.0, normalize=True, include_output=True)
    ),
}

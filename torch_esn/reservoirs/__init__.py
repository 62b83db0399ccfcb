"""Layers, their weights and their composition."""

from torch_esn.reservoirs.bank import Bank
from torch_esn.reservoirs.cell import Cell
from torch_esn.reservoirs.composition import Bidirectional, Parallel, Stack
from torch_esn.reservoirs.ensemble import Ensemble
from torch_esn.reservoirs.es2n import ES2N
from torch_esn.reservoirs.layer import Layer
from torch_esn.reservoirs.leaky import euler, leaky_integrator, retaining
from torch_esn.reservoirs.liquid import Liquid
from torch_esn.reservoirs.long_memory import diagonal, legendre, oscillators, residual
from torch_esn.reservoirs.nvar import NVAR
from torch_esn.reservoirs.plasticity import intrinsic_plasticity
from torch_esn.reservoirs.pooled import Pooled
from torch_esn.reservoirs.pooling import LastPool, MeanPool, ThresholdPool
from torch_esn.reservoirs.reservoir import Reservoir
from torch_esn.reservoirs.topologies import cycle, delay_line, orthogonal, small_world

__all__ = [
    "ES2N",
    "NVAR",
    "Bank",
    "Bidirectional",
    "Cell",
    "Ensemble",
    "LastPool",
    "Layer",
    "Liquid",
    "MeanPool",
    "Parallel",
    "Pooled",
    "Reservoir",
    "Stack",
    "ThresholdPool",
    "cycle",
    "delay_line",
    "diagonal",
    "euler",
    "intrinsic_plasticity",
    "leaky_integrator",
    "legendre",
    "orthogonal",
    "oscillators",
    "residual",
    "retaining",
    "small_world",
]

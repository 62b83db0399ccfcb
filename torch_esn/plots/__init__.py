"""Plots, which need the `plot` extra.

Each draws on `ax`, or on a new figure, and returns the axes. `outlook` returns a figure of its own.
"""

from torch_esn.plots.models import (
    attractor,
    forecast,
    forgetting_curve,
    readout_weights,
    spectrum,
    states,
    tuning_landscape,
)
from torch_esn.plots.series import outlook

__all__ = [
    "attractor",
    "forecast",
    "forgetting_curve",
    "outlook",
    "readout_weights",
    "spectrum",
    "states",
    "tuning_landscape",
]

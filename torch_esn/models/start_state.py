"""Forecasting from a short history."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Component, setting_of
from torch_esn.data.arrays import Data
from torch_esn.data.sequences import Sequences
from torch_esn.models.forecasting import read_history
from torch_esn.models.model import Model, NotFittedError
from torch_esn.readouts import Ridge
from torch_esn.reservoirs.training import evaluating


class StartState(Component):
    """A linear map from the state after a short history to the state after a long one (Jaeger 2001, §6.3.2).

    Pass it to `forecast` as `start`, with histories of exactly `steps` steps.

    Args:
        state_size: That of the model.
        steps: The length of the short histories.
        alpha: The ridge penalty of the map.
    """

    alpha = setting_of("map", "alpha")

    _fixed = ("state_size",)
    _adopted = ("steps",)

    def __init__(self, state_size: int, steps: int, *, alpha: Any = "auto") -> None:
        super().__init__()
        self.state_size, self.steps = (
            _checks.integer("state_size", state_size),
            _checks.integer("steps", steps, 2),
        )
        self.map = Ridge(state_size, state_size, alpha=alpha, dtype=torch.float64)

    def fit(self, model: Model, series: Data, *, washout: int, windows: int = 4096) -> Self:
        """Learn the map for a fitted model.

        Args:
            model: The model that will forecast.
            series: One or more long histories, as `forecast` takes them.
            washout: The steps after which the model has forgotten its start.
            windows: The most pairs of short and long histories to learn from, evenly spread.
        """
        model._require_fitted()
        if model.state_size != self.state_size:
            raise ValueError(f"model must have state_size={self.state_size}, got {model.state_size}")
        known, span = (
            read_history(model._reader(model._experience), series),
            self.steps + _checks.integer("washout", washout),
        )
        ends = [(item, end) for item in known.items for end in range(span, len(item) + 1)]
        if not ends:
            raise ValueError(f"series must have at least washout + steps = {span} steps, got {known.steps}")
        picked = np.linspace(0, len(ends) - 1, min(len(ends), _checks.integer("windows", windows))).astype(
            int
        )
        plan = model._plan()

        def states_after(steps: int) -> Tensor:
            histories = [item[end - steps : end] for item, end in (ends[index] for index in picked)]
            return model._warm_up(Sequences.of("series", histories), None, plan)

        with evaluating(model):
            self.map.to(plan.device).fit(states_after(self.steps), states_after(span))
        return self

    def forward(self, state: Tensor) -> Tensor:
        if not self.map.fitted:
            raise NotFittedError("this StartState is not fitted: call fit() first")
        return self.map(state.to(self.map.weight.dtype)).to(state.dtype)

"""Search spaces, and the three ways to walk them."""

import itertools
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_esn import _checks

Objective = Callable[[dict[str, Any]], float]

TRIALS = 32
_EDGE = 0.03  # the share of a range, at each end, that counts as its edge


@dataclass(frozen=True)
class Range:
    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return is_wide(self.low, self.high)

    def at(self, position: float) -> float:
        """The value at a position from 0 to 1."""
        if position >= 1:
            return self.high
        if self.logarithmic:
            return self.low * (self.high / self.low) ** float(position)
        return self.low + (self.high - self.low) * float(position)

    def edge(self, value: float) -> float | None:
        """The end of the range at which `value` lies, if any."""
        return self.low if value <= self.at(_EDGE) else self.high if value >= self.at(1 - _EDGE) else None


@dataclass(frozen=True)
class Choices:
    values: list[Any]

    def at(self, position: float) -> Any:
        return self.values[min(int(position * len(self.values)), len(self.values) - 1)]

    def edge(self, value: Any) -> float | None:
        if not all(map(is_number, self.values)) or len(set(self.values)) < 2:
            return None
        return value if value in (min(self.values), max(self.values)) else None


Space = dict[str, Range | Choices]


def is_wide(low: float, high: float) -> bool:
    """Whether values from `low` to `high` call for a logarithmic scale."""
    return 0 < 10 * low <= high


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def same(left: dict[str, Any], right: dict[str, Any]) -> bool:
    """Whether two settings are equal. Listed values may be anything, so those are compared by identity."""
    return left.keys() == right.keys() and all(
        value is right[name] or (is_number(value) and is_number(right[name]) and value == right[name])
        for name, value in left.items()
    )


def checked_space(space: Any) -> Space:
    if not isinstance(space, Mapping) or not space:
        raise TypeError(f"space must be a dict of at least one setting to search, got {space!r}")
    if "alpha" in space:
        raise ValueError("space must not hold alpha, which needs no trials of its own: pass alphas=")
    return {name: _dimension(f"space[{name!r}]", given) for name, given in space.items()}


def _dimension(name: str, given: Any) -> Range | Choices:
    if isinstance(given, tuple) and len(given) == 2:
        low = _checks.number(f"the low end of {name}", given[0])
        return Range(low, _checks.number(f"the high end of {name}", given[1], low, above=True))
    values = (
        given.tolist() if hasattr(given, "tolist") else list(given) if isinstance(given, range) else given
    )
    if not isinstance(values, list) or not values:
        raise TypeError(f"{name} must be a tuple (low, high) or a list of values, got {given!r}")
    return Choices(values)


def _grid(objective: Objective, space: Space, trials: int | None, seed: int) -> None:
    ranges = sum(isinstance(dimension, Range) for dimension in space.values())
    listed = math.prod(len(d.values) for d in space.values() if isinstance(d, Choices))
    if trials is not None and trials < listed * 2**ranges:
        raise ValueError(f"trials must be at least {listed * 2**ranges} to cover this grid, got {trials}")
    points = max(2, int(((trials or TRIALS) / listed) ** (1 / max(1, ranges)) + 1e-9))
    axes = [
        d.values if isinstance(d, Choices) else [d.at(position) for position in np.linspace(0, 1, points)]
        for d in space.values()
    ]
    for values in itertools.product(*axes):
        objective(dict(zip(space, values, strict=True)))


def _random(objective: Objective, space: Space, trials: int | None, seed: int) -> None:
    """A Latin hypercube, then draws that close in on the best point so far."""
    from scipy.stats import qmc  # slow to import

    rng, trials = np.random.default_rng(seed), trials or TRIALS
    widths = np.geomspace(0.25, 0.08, trials // 2)
    points = list(qmc.LatinHypercube(len(space), seed=rng).random(trials - len(widths)))
    listed = [isinstance(dimension, Choices) for dimension in space.values()]
    scores: list[float] = []
    for index in range(trials):
        if index == len(points):
            best = points[int(np.argmin(scores))]
            near = (best + rng.normal(0, widths[index - trials], len(space))).clip(0, 1)
            anywhere = (rng.random(len(space)) < 0.3) & listed | (min(scores) == math.inf)
            points.append(np.where(anywhere, rng.random(len(space)), near))
        scores.append(
            objective({name: d.at(x) for (name, d), x in zip(space.items(), points[index], strict=True)})
        )


def _optuna(objective: Objective, space: Space, trials: int | None, seed: int) -> None:
    try:
        import optuna
    except ImportError as error:
        raise ImportError("method='optuna' needs Optuna: pip install 'torch-esn[optuna]'") from error

    def suggested(trial: optuna.Trial, name: str, dimension: Range | Choices) -> Any:
        if isinstance(dimension, Range):
            return trial.suggest_float(name, dimension.low, dimension.high, log=dimension.logarithmic)
        return dimension.values[trial.suggest_categorical(name, range(len(dimension.values)))]

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(max(verbosity, optuna.logging.WARNING))
    try:
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed % 2**32))
    finally:
        optuna.logging.set_verbosity(verbosity)
    for _ in range(trials or TRIALS):
        trial = study.ask()
        study.tell(trial, objective({name: suggested(trial, name, d) for name, d in space.items()}))


METHODS = {"random": _random, "grid": _grid, "optuna": _optuna}

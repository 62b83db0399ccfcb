"""Searching for a reservoir's settings."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from torch_esn import _checks
from torch_esn._warning import warn
from torch_esn.analysis import probe, search
from torch_esn.analysis.validation import Metric, Validation
from torch_esn.data import forecast_pairs
from torch_esn.data.arrays import Data
from torch_esn.data.batch import Batch, Plan, check_values
from torch_esn.data.reader import Reader
from torch_esn.data.sequences import Sequences
from torch_esn.models import ESN, DivergenceError
from torch_esn.readouts.validation import PenalisedReadout
from torch_esn.reservoirs import Liquid, Reservoir
from torch_esn.reservoirs.reservoir import SCALINGS, reservoirs_in

_DEFAULT_SPACE = {
    "input_scaling": (0.01, 3.0),
    "feedback_scaling": (0.01, 3.0),
    "spectral_radius": (0.2, 1.6),
    "leak_rate": (0.05, 1.0),
}


class Trial(NamedTuple):
    """One setting that `tune` tried. Lower scores are better; a model that diverged scores infinity."""

    params: dict[str, Any]
    alpha: Any
    """The alpha of the best mean score; None if the model's own was used."""
    score: float
    """The mean of `scores`."""
    scores: tuple[float, ...]
    """One for each seed."""


@dataclass(frozen=True)
class Tuning:
    """What `tune` found.

    Attributes:
        model: The best setting with its best seed, fitted on all the data, validation steps included.
        best: The trial of the lowest score.
        trials: All trials, in the order in which they ran. `pandas.DataFrame(trials)` makes a table.
        washout: The washout of every fit.
    """

    model: ESN = field(repr=False)
    best: Trial
    trials: list[Trial] = field(repr=False)
    washout: int
    _build: Callable[..., ESN] = field(repr=False)

    def build(self, seed: int) -> ESN:
        """An unfitted model with the best settings and alpha, on the random weights of `seed`."""
        return _with_alpha(_Models(self._build).get(seed, self.best.params), self.best.alpha)


def tune(
    input: Data,
    target: Data = None,
    *,
    hidden_size: int | None = None,
    build: Callable[..., ESN] | None = None,
    space: Mapping[str, Any] | None = None,
    method: str = "random",
    trials: int | None = None,
    seeds: int | Sequence[int] = 3,
    alphas: Any = None,
    validation: float = 0.2,
    washout: int | None = None,
    lengths: Data = None,
    horizon: int | None = None,
    forecasts: int | None = None,
    loop: Sequence[int | None] | None = None,
    metric: Metric | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Tuning:
    """Find the input scaling, spectral radius, leak rate and alpha that do best on the end of the data.

    Each trial fits the first steps of every sequence and scores the last, once for each seed. A seed's
    random matrices are drawn once and rescaled, and one pass over the data serves every alpha. It warns
    if the best value of a setting lies on the edge of its range.

    Args:
        input: As for `ESN.fit`, in any units, but not a loader. With no `target`, a series whose next step
            is to be predicted. None for a generator.
        target: As for `ESN.fit`.
        hidden_size: Units of the default model, 200 unless given: an `ESN` with `normalize=True`, on the
            data's device, in float64 if the data is.
        build: In place of the default model, a function `build(seed, **settings)` that gives an `ESN`.
        space: For each setting, a tuple `(low, high)`, searched on a log scale if it spans a factor of ten,
            or a list of values. The arguments of `Reservoir.rescaled` are applied to every reservoir in
            the model; other names go to `build`, or to the default model's `Reservoir`.
        method: "random", which spends its second half near the best trial; "grid"; or "optuna".
        trials: Settings to try, 32 by default; one that comes up twice runs once. A grid takes every listed
            value, and as many points of each range as this allows.
        seeds: How many reservoirs to average over, or their seeds.
        alphas: Ridge penalties to try. By default, the one that `alpha="auto"` finds and the powers of ten
            above it up to 1e4, unless `build` sets an alpha or a readout of another kind.
        validation: The share of each sequence that is held out, or as an integer its number of steps. A
            share of a series that is too short for the `horizon` grows, up to half of the series.
        washout: As for `ESN.fit`; by default 100, or a fifth of the shortest training part if that is less.
        lengths: The steps in each sequence of a padded batch.
        horizon: Score closed-loop forecasts of so many steps. Without it, each step is predicted from the
            true past, which a model with feedback is also fed.
        forecasts: With a `horizon`, how many start in the validation steps; 32 by default.
        loop: With a `horizon`, as for `ESN.forecast`. The other input channels are taken from the data.
        metric: `metric(prediction, target)`, lower for better, on `(steps, outputs)` or, with a `horizon`,
            `(forecasts, horizon, outputs)`. By default, the mean of the outputs' NMSE.
        seed: Fixes the search. With a number of `seeds`, they count up from it.
        progress: Whether to show a progress bar.

    Raises:
        DivergenceError: If no trial has a finite score.
    """
    walk = search.METHODS[_checks.choice("method", method, search.METHODS)]
    trials = None if trials is None else _checks.integer("trials", trials)
    seed_list = _checked_seeds(seeds, _checks.integer("seed", seed, 0))
    if horizon is None and (forecasts is not None or loop is not None):
        raise ValueError("forecasts and loop must be None without a horizon: they shape closed-loop scores")
    data = _checked_data(input, target, lengths)
    split = Validation(
        data,
        validation=validation,
        washout=washout,
        horizon=horizon,
        forecasts=32 if forecasts is None else forecasts,
        loop=loop,
        metric=metric,
    )
    models = _Models(_checked_build(build, hidden_size, data))
    dimensions = search.checked_space(
        _default_space(models.get(seed_list[0], {})) if space is None else space
    )
    done: list[Trial] = []
    alpha_scores: list[dict[Any, float]] = []

    def objective(params: dict[str, Any]) -> float:
        for earlier in done:
            if search.same(earlier.params, params):
                bar.update()
                return earlier.score
        grid, rows = None, []
        for each in seed_list:
            model = models.get(each, params)
            split.check(model)
            scores = split.scores(model, grid or _alpha_grid(model, alphas))
            grid = list(scores)  # the first seed settles the alphas for all
            rows.append(list(scores.values()))
        assert grid is not None
        means = np.mean(rows, 0).tolist()
        best = int(np.argmin(means))
        done.append(Trial(params, grid[best], means[best], tuple(row[best] for row in rows)))
        alpha_scores.append(dict(zip(grid, means, strict=True)))
        bar.update()
        return means[best]

    total = None if method == "grid" else trials or search.TRIALS
    with tqdm(total=total, unit="trial", disable=not _checks.flag("progress", progress)) as bar:
        walk(objective, dimensions, trials, seed)
    index = int(np.argmin([trial.score for trial in done]))
    best = done[index]
    if best.score == math.inf:
        raise DivergenceError(
            f"all {len(done)} trials diverged: search lower values of spectral_radius or input_scaling, or "
            "larger alphas"
        )
    if metric is None and best.score >= 1:
        warn(
            f"the best trial has an NMSE of {best.score:.3g}, no better than the mean of the held-out steps: "
            "the data may be too short or too noisy for this model"
        )
    _warn_of_edges(dimensions, best, {} if alphas is None else alpha_scores[index])
    model = _with_alpha(models.get(seed_list[int(np.argmin(best.scores))], best.params), best.alpha)
    model.fit(split.input, split.target, washout=split.washout)
    return Tuning(model, best, done, split.washout, models.build)


class _Models:
    """Models for any seed and settings. A seed's latest is kept, so that its matrices need only rescaling."""

    def __init__(self, build: Callable[..., ESN]) -> None:
        self.build = build
        self._latest: dict[int, tuple[dict[str, Any], ESN]] = {}

    def get(self, seed: int, params: dict[str, Any]) -> ESN:
        scalings = {name: value for name, value in params.items() if name in SCALINGS}
        others = {name: value for name, value in params.items() if name not in SCALINGS}
        earlier, model = self._latest.get(seed, ({}, None))
        if model is None or not search.same(earlier, others):
            model = self.build(seed, **others)
            if not isinstance(model, ESN):
                raise TypeError(f"build must return an ESN, got {type(model).__name__}")
            if model.fitted:
                raise ValueError("build must return a new ESN, got one that is fitted")
            self._latest[seed] = others, model
        reservoirs = reservoirs_in(model)
        for name in sorted(scalings.keys() - _scalable(model)):
            raise ValueError(f"space must not hold {name}: the model has no Reservoir with such weights")
        return probe.twin(model, {part: part.rescaled(**_those_of(part, scalings)) for part in reservoirs})


def _those_of(reservoir: Reservoir, scalings: dict[str, Any]) -> dict[str, Any]:
    sizes = {"input_scaling": reservoir.input_size, "feedback_scaling": reservoir.feedback_size}
    if reservoir.carry is not None:
        # Without a decay, the leak rate is a gain that belongs to the layer's design.
        sizes |= {"spectral_radius": len(reservoir.values), "leak_rate": int(reservoir.decay.all())}
    return {name: value for name, value in scalings.items() if sizes.get(name, 1)}


def _scalable(model: ESN) -> set[str]:
    names = {name for part in reservoirs_in(model) for name in _those_of(part, dict.fromkeys(SCALINGS))}
    # A liquid's reservoir is only its synapses, which must not leak.
    return names - {"leak_rate" for part in model.modules() if isinstance(part, Liquid)}


def _default_space(model: ESN) -> dict[str, Any]:
    if not (names := _scalable(model)):
        raise ValueError(
            "space is needed: the model has no Reservoir, whose settings are searched by default"
        )
    return {name: ends for name, ends in _DEFAULT_SPACE.items() if name in names}


def _alpha_grid(model: ESN, alphas: Any) -> list[Any]:
    readout = model.readout
    if alphas is None:
        return ["auto"] if isinstance(readout, PenalisedReadout) and model.alpha == "auto" else [None]
    if not isinstance(readout, PenalisedReadout):
        raise ValueError(f"alphas needs a Ridge readout, got {type(readout).__name__}")
    if np.ndim(alphas) != 1 or not len(alphas):
        raise ValueError(f"alphas must be a list of at least one number, got {alphas!r}")
    return sorted(set(_checks.per_item("alphas", alphas, len(alphas), 0).tolist()))


def _with_alpha(model: ESN, alpha: Any) -> ESN:
    if alpha is not None:
        model.alpha = alpha
    return model


def _checked_seeds(seeds: Any, first: int) -> list[int]:
    if np.ndim(seeds) == 0:
        return list(range(first, first + _checks.integer("seeds", seeds)))
    if not len(seeds):
        raise ValueError("seeds must be a number of reservoirs or a list of their seeds, got an empty list")
    return [_checks.integer("seeds", each, 0) for each in seeds]


def _checked_data(input: Data, target: Data, lengths: Data) -> Batch:
    plan = Plan(torch.device("cpu"), torch.float64, 2**16)
    if target is None:
        series = Sequences.of("input", input).cut_to(lengths)
        check_values(Batch.of(series.require_channels(series.channels)), plan)
        input, target = forecast_pairs(series.unwrap())
        lengths = np.maximum(series.lengths - 1, 0)
    inputs = None if input is None else Sequences.of("input", input)
    reader = Reader(
        0 if inputs is None else inputs.channels, Sequences.of("target", target, like=inputs).channels
    )
    return check_values(reader.pairs(input, target, lengths), plan)


def _checked_build(build: Any, hidden_size: int | None, data: Batch) -> Callable[..., ESN]:
    if build is None:
        assert data.target is not None
        sample = data.target.items[0]
        placed: dict[str, Any] = {
            "device": sample.device if isinstance(sample, torch.Tensor) else None,
            "dtype": torch.float64 if sample.dtype in (torch.float64, np.float64) else None,
            "hidden_size": 200 if hidden_size is None else hidden_size,
        }
        return partial(_default_model, data.input.channels, data.target.channels, **placed)
    if isinstance(build, torch.nn.Module) or not callable(build):
        raise TypeError(
            "build must be a function of a seed, such as lambda seed: ESN(Reservoir(1, 300, seed=seed), 1), "
            f"got {type(build).__name__}"
        )
    if hidden_size is not None:
        raise ValueError(f"hidden_size must be None with build, which sets the size, got {hidden_size}")
    return build


def _default_model(inputs: int, outputs: int, seed: int, **options: Any) -> ESN:
    options = {"feedback_size": 0 if inputs else outputs, **options}
    return ESN(Reservoir(inputs, seed=seed, **options), outputs, normalize=True)


def _warn_of_edges(space: search.Space, best: Trial, alpha_scores: dict[Any, float]) -> None:
    edges = {name: dimension.edge(best.params[name]) for name, dimension in space.items()}
    # Scores level off at small alphas, so an end counts only if it clearly beats its neighbour.
    grid = list(alpha_scores)
    for end, neighbour in ((grid[0], grid[1]), (grid[-1], grid[-2])) if len(grid) > 1 else ():
        if end == best.alpha and alpha_scores[neighbour] - best.score > 0.05 * abs(best.score):
            edges["alpha"] = end
    for name, end in edges.items():
        if end and (name, end) != ("leak_rate", 1):  # nothing lies beyond 0, or a leak rate of 1
            warn(
                f"the best {name}, {best.params.get(name, best.alpha):.3g}, is at the edge of its range: "
                f"a better one may lie beyond {end:g}. Widen {'alphas' if name == 'alpha' else 'space'}"
            )

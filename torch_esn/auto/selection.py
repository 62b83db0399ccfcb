"""The policy: which members are tried, and how a backtest weighs them."""

import copy
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_esn.auto.components import window_steps
from torch_esn.auto.ensemble import Blend
from torch_esn.auto.generated import generate
from torch_esn.auto.intervals import Intervals
from torch_esn.auto.members import Average, Echo, Line, Member, Repeat, Smoother
from torch_esn.auto.windows import Origins, Panel, Scaled, has_logarithm

_PRIOR_WINDOWS, _PRIOR_PENALTY = 20_000, 1e-2
_HORIZONS_TO_TUNE = 30  # The data that it takes to improve on the prior.
_LINE_ODDS, _ECHO_ODDS = 0.1, 0.3
_TUNED_ODDS = 3.0  # The backtest underrates this member, which has yet to learn from the latest values.
_ECHO_VALUES = 300  # The data at which a reservoir has half of its odds.
# A blend's chance falls as its loss to this power for each trial, up to a limit: trials share their times.
_POWER, _MOST_POWER = 2.5, 150.0
_CONCENTRATION = 3.0  # How closely the blends that are tried keep to the odds.


@dataclass(frozen=True)
class Task:
    """What is to be forecast, and the user's settings."""

    horizon: int
    seasons: tuple[int, ...]
    hidden_size: int | None
    seed: int
    device: torch.device


class Trial(NamedTuple):
    """A candidate's weight in the blend, and its error in the backtest over the seasonal naive's."""

    label: str
    weight: float
    error: float | None


class Selection(NamedTuple):
    blend: Blend
    intervals: Intervals
    trials: list[Trial]
    """Each candidate's, then the blend's."""
    origins: int
    """How many the backtest had."""


def select(panel: Panel, task: Task) -> Selection:
    """Fit candidates on the start of each series, weigh them on its end, and refit those that count."""
    rng = np.random.default_rng(task.seed)
    backtest = _Backtest(panel, task, rng)
    members, odds = zip(*candidates(panel, backtest), strict=True)
    for member in members:
        member.to(task.device).fit(backtest.training, rng, (panel, backtest.origins))
    errors = torch.stack([backtest.errors(member) for member in members], 2)
    weights = backtest.weights(errors, np.array(odds), rng)
    blended = errors @ torch.from_numpy(weights)

    intervals = copy.deepcopy(_prior(task.horizon, task.seasons, task.seed)[1]).to(task.device)
    # In under two seasons the pattern passes for noise, so such origins say little of the later ones.
    if (ripe := backtest.origins.steps >= 2 * min(task.seasons, default=1)).any():
        share = float(ripe.double().mean())
        intervals.calibrate(panel, backtest.origins.take(ripe), blended[ripe], share * backtest.trials, rng)
    kept = np.flatnonzero(weights)
    for index in kept:
        members[index].fit(panel, rng, None)

    trials = [
        Trial(member.label, weight, backtest.relative(own))
        for member, weight, own in zip(members, weights.tolist(), errors.unbind(2), strict=True)
    ]
    trials.append(Trial("their blend", 1.0, backtest.relative(blended)))
    blend = Blend([members[index] for index in kept], weights[kept].tolist())
    return Selection(blend, intervals, trials, backtest.origins.size)


def candidates(panel: Panel, backtest: "_Backtest") -> list[tuple[Member, float]]:
    """The members worth trying on this much data, each with its odds before the backtest."""
    task, robust = backtest.task, backtest.robust
    horizon, seasons = task.horizon, task.seasons

    def smoother(log: bool, tuned: bool) -> Smoother:
        member = Smoother(horizon, seasons, log, robust, tuned)
        member.prior.copy_(_prior(horizon, seasons, task.seed)[0])
        return member.to(task.device)

    log = bool(has_logarithm(backtest.recent).double().mean() > 0.5)
    smoothers = [smoother(option, tuned=False) for option in {False, log}]
    found: list[tuple[Member, float]] = [(member, 1 / len(smoothers)) for member in smoothers]
    found += [(Repeat(horizon, seasons, drift), 0.03) for drift in (False, True)]
    found += [
        (Line(horizon, seasons), _LINE_ODDS),
        (Average(horizon, seasons, robust), 0.03 if robust else 1.0),
    ]
    if log:
        plain, logged = (backtest.loss(backtest.errors(member)) for member in smoothers)
        log = bool(logged < 1.05 * plain)
    if backtest.training.lengths.sum() >= _HORIZONS_TO_TUNE * max(horizon, 10):
        found.append((smoother(log, tuned=True), _TUNED_ODDS))
    first, longest = min(seasons, default=1), max(seasons, default=1)
    wanted = min(720, max(32, 2 * horizon, (4 if first < 24 else 15) * first, 2 * longest + first))
    # Fitted on few windows, a reservoir learns one series by heart, so the backtest must then speak for it.
    values = int(backtest.training.lengths.sum())
    odds = _ECHO_ODDS * values / (values + _ECHO_VALUES)
    if echo := _echo(backtest, wanted, log):
        found.append((echo, odds))
        # A short window leaves the reservoir more of the work, which suits nonlinear dynamics.
        if echo.steps > 64 or not seasons:
            short = _echo(backtest, min(32, echo.steps // 3), log)
            found += [(short, odds / 2)] if short else []
    return found


def _echo(backtest: "_Backtest", wanted: int, log: bool) -> Echo | None:
    """An echo state network on up to `wanted` values, sized to the data, if there is enough to fit one."""
    task, season = backtest.task, min(backtest.task.seasons, default=1)
    spare = (backtest.training.lengths - task.horizon).clamp_min(0)
    steps = min(wanted, int(spare.sum()) // 4, int(spare.max()) // 2)
    windows = int((spare - (spare // 2).clamp(4, max(steps, 4))).clamp_min(0).sum())
    if steps < 2 or windows < 16:
        return None
    # The reservoir reads a season a step if that gives it a few steps; otherwise 16 steps in all.
    patch = season if season > 1 and 3 <= steps / season <= 32 else math.ceil(steps / 16)
    units = int(np.clip(windows // 4, 16, 256)) if task.hidden_size is None else task.hidden_size
    steps -= steps % patch
    return Echo(task.horizon, task.seasons, steps, log, backtest.robust, patch, units, task.seed)


@lru_cache(maxsize=32)
def _prior(horizon: int, seasons: tuple[int, ...], seed: int) -> tuple[Tensor, Intervals]:
    """A smoother's weights and its intervals, from generated series alone."""
    rng, steps = np.random.default_rng([seed, 1]), window_steps(horizon, seasons)
    count = int(np.clip(3_000_000 // steps, 400, _PRIOR_WINDOWS))
    smoother = Smoother(horizon, seasons, log=False, robust=True, tuned=True)
    panel, origins = generate(count, steps, horizon, seasons, rng, calm=True)
    for share in (8, 1):
        smoother.learn(panel, origins.take(slice(count // share)), rng, _PRIOR_PENALTY)
    panel, origins = generate(count // 5, steps, horizon, seasons, rng, calm=False)
    errors = Blend([smoother], [1.0])(panel, origins) - panel.future(origins, horizon)
    intervals = Intervals(horizon, seasons)
    intervals.calibrate(panel, origins, errors, 10 * origins.size, rng)
    return smoother.readout.weight[0].detach(), intervals


class _Backtest:
    """Origins near the ends of the series, and the loss by which forecasts from them are judged.

    Attributes:
        training: The series before those origins.
        trials: About how many independent forecasts the origins amount to.
        robust: Whether the loss is absolute. It is squared for rare events, whose median is always zero.
    """

    def __init__(self, panel: Panel, task: Task, rng: np.random.Generator) -> None:
        self.task, self._panel = task, panel
        horizon, steps, lengths = task.horizon, window_steps(task.horizon, task.seasons), panel.lengths
        most = int(np.clip(2_000_000 // steps, 200, 4000))
        self.recent = panel.past(panel.ends().take(slice(None, None, -(-len(panel) // most))), steps)
        self.robust = bool((self.recent == 0).sum() < 5 + 0.3 * self.recent.isfinite().sum())

        held = (lengths // 3).clamp_max(horizon * math.ceil(1000 / len(panel)))
        self.training = panel.cut(lengths - held)
        last = lengths - (held.clamp_max(horizon) // 2).clamp_min(1)
        origins = panel.sample(self.training.lengths.clamp_min(3), last, most, rng)
        window = Scaled(
            panel.past(origins, steps), min(task.seasons, default=1), False, torch.empty(0).double()
        )
        units, truth = window.unit() * window.scale, panel.future(origins, horizon)
        usable = (units[:, 0] > 0) & truth.isfinite().any(1)
        self.origins: Origins = origins.take(usable)
        self._units, self._truth = units[usable], truth[usable]
        self.trials = min(float(held.sum()) / horizon, self.origins.size)
        # Each step of the horizon counts alike, though fewer origins reach the later ones.
        known = self._truth.isfinite()
        self._shares = known / known.sum(0).clamp_min(0.2 * len(known))
        self._errors: dict[Member, Tensor] = {}
        self._naive = self.loss(self.errors(Repeat(horizon, task.seasons[:1], drift=False)))

    def errors(self, member: Member) -> Tensor:
        """(origins, horizon), NaN where the truth is unknown."""
        if member not in self._errors:
            self._errors[member] = Blend([member], [1.0])(self._panel, self.origins) - self._truth
        return self._errors[member]

    def loss(self, errors: Tensor) -> float:
        return float(self._losses(errors[..., None], np.ones((1, 1)))[0])

    def _losses(self, errors: Tensor, blends: np.ndarray) -> np.ndarray:
        """The mean scaled error of each of `blends` (blends, members), or its root mean square."""
        known, power = self._shares > 0, 1 if self.robust else 2
        # The cap keeps one series that leaps out of a flat stretch from deciding for all.
        scaled, shares = (errors / self._units[..., None])[known].clamp(-30, 30), self._shares[known]
        stride = len(scaled) // 40_000 * 2 + 1
        scaled, shares = scaled[::stride], shares[::stride].double()
        totals = [
            shares @ (scaled @ part.T).abs_().pow_(power) for part in torch.from_numpy(blends).split(16)
        ]
        return (torch.cat(totals) / shares.sum()).numpy() ** (1 / power)

    def relative(self, errors: Tensor) -> float | None:
        return self.loss(errors) / self._naive if self._naive > 0 else None

    def weights(self, errors: Tensor, odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The mean of random blends around `odds`, each counted by how well it did.

        A short backtest thus leaves the weights near the odds, and a long one picks the best blend.
        """
        weights = odds / odds.sum()
        if self.origins.size:
            blends = np.r_[
                rng.dirichlet(_CONCENTRATION * weights, 400),
                rng.dirichlet(0.3 + 0 * odds, 40),
                np.eye(len(odds)),
            ]
            losses = self._losses(errors, blends) + 1e-12
            chances = (losses.min() / losses) ** min(_POWER * (1 + self.trials), _MOST_POWER)
            weights = chances @ blends / chances.sum()
        weights = np.where(weights < 0.04, 0, weights)
        return weights / weights.sum()
